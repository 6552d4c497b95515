"""Write a release's archive, such as runs-1.1.0.tar.xz, with that release and no other code:

    PYTHONPATH=<a checkout of the release> python tests/release/make_release_runs.py

The release's module of recipes names its commit and its runs. A run's folder is named after its
problem. The archive also holds the run files, and `runs.json`, which says how each folder was made.
Each archive stands for what users have on their disks, so a later release gets one of its own.
"""

import getpass
import io
import json
import re
import shutil
import socket
import subprocess
import sys
import tarfile
import tempfile
from contextlib import chdir, suppress
from importlib import import_module
from pathlib import Path

from arithmetic import arithmetic_digest
from recipes import Killed, interrupting

import mfabc_hpc as mfabc

HERE = Path(__file__).resolve().parent
ARCHIVE = HERE / f"runs-{mfabc.__version__}.tar.xz"
RECIPES = import_module(f"recipes_{mfabc.__version__.replace('.', '_')}")


def problem_of(folder):
    return Path(folder).name.split("-")[0]


def make_run(folder, ranks=1, team_size=None, is_longer=False, **moments):
    problem = RECIPES.PROBLEMS[problem_of(folder)]
    options = {"hdf5": "serial", "team_size": team_size, "quiet": True, "resume": True}
    overrides = problem["overrides"]
    if is_longer:
        mfabc.run(problem["file"], folder, overrides=overrides, **options)
        overrides = [*overrides, problem["longer"]]
    if not moments:
        mfabc.run(problem["file"], folder, overrides=overrides, **options)
        return
    with interrupting(**moments), suppress(mfabc.Stopped, Killed):
        mfabc.run(problem["file"], folder, overrides=overrides, **options)
        raise AssertionError(f"{folder}: its moment never came")


def make_index():
    runs = {
        folder: {
            "problem": problem_of(folder),
            "ranks": recipe.get("ranks", 1),
            "is_longer": recipe.get("is_longer", False),
        }
        for folder, recipe in RECIPES.RUNS.items()
    }
    index = {"problems": RECIPES.PROBLEMS, "runs": runs, **RECIPES.INDEX}
    return json.dumps(index | {"arithmetic": arithmetic_digest()}, indent=2)


def pack(root):
    """With no owner, time, lock, host name or path of this machine, but for the scratch folder's.

    A problem of format 2 names the folder of any input's table or SBML file. The tests thus meet
    runs whose files have moved.
    """
    places = HERE, Path(mfabc.__file__).parents[1], sys.prefix, Path.home()
    names = socket.gethostname(), getpass.getuser(), *map(str, places)
    private = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, names))})(?!\w)".encode())
    with tarfile.open(ARCHIVE, "w:xz", preset=9) as archive:
        for path in sorted(root.rglob("*")):
            if path.is_file() and path.name != ".lock":
                content = path.read_bytes()
                texts = re.findall(rb"[ -~]{10,}", content)  # numbers can spell a short name
                assert not any(map(private.search, texts)), path
                entry = tarfile.TarInfo(path.relative_to(root).as_posix())
                entry.size = len(content)
                archive.addfile(entry, io.BytesIO(content))


def main():
    checkout = Path(mfabc.__file__).parents[1]
    changes = ["git", "-C", checkout, "diff", "--quiet", RECIPES.COMMIT, "--", "mfabc_hpc"]
    if subprocess.run(changes).returncode:
        sys.exit(f"{checkout} is not commit {RECIPES.COMMIT}. Set PYTHONPATH to a checkout of it.")
    with tempfile.TemporaryDirectory() as scratch:
        root, gforker = Path(scratch), Path(sys.executable).with_name("mpiexec.gforker")
        shutil.copytree(HERE / "problems", root / "problems")
        with chdir(root):
            RECIPES.write_tables()
        for ranks, launcher in (("1", []), ("2", [HERE.parent / "mpiexec", gforker, "-n", "2"])):
            command = [*launcher, sys.executable, "-m", "mpi4py", Path(__file__).resolve(), ranks]
            subprocess.run(command, cwd=root, check=True)
        (root / "runs.json").write_text(make_index())
        pack(root)


def work(ranks):
    for folder, recipe in RECIPES.RUNS.items():
        if recipe.get("ranks", 1) == ranks:
            make_run(folder, **recipe)
    if ranks == 1:
        RECIPES.make_others()


if __name__ == "__main__":
    work(int(sys.argv[1])) if sys.argv[1:] else main()
