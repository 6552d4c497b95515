"""Write runs-1.0.0.tar.xz, with release 1.0.0 (commit be4e800) and no other code:

    PYTHONPATH=<a checkout of be4e800> python tests/release/make_release_runs.py

It reaches into that release's internals, to stop each run at the right moment. The archive also
holds the run files, and `runs.json`, which says how each folder was made. A later release gets an
archive of its own: this one stands for what users have on their disks.
"""

import getpass
import io
import json
import re
import shutil
import signal
import socket
import subprocess
import sys
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

from arithmetic import arithmetic_digest

import mfabc_hpc as mfabc

COMMIT = "be4e800"
HERE = Path(__file__).resolve().parent
ARCHIVE = HERE / "runs-1.0.0.tar.xz"


def stated(file="birth_death", longer=None, **sampler):
    """`longer` is the override that lengthens the run."""
    overrides = [f"sampler.{key}={value}" for key, value in sampler.items()]
    return {"file": f"problems/{file}.toml", "overrides": overrides, "longer": longer}


PROBLEMS = {
    "mcmc": stated(longer="sampler.steps=400"),
    "bare": stated(mean_first="false", longer="sampler.steps=400"),
    "auto": stated(epsilon="auto"),
    "tight": stated(epsilon=0.03, steps=40),
    "prior": stated(start_up="prior"),
    "leaky": stated(thin=3, screen_leak=0.25, screen_fraction=0.5, longer="sampler.steps=400"),
    "isotropic": stated(proposal="isotropic", target_acceptance=0.9, longer="sampler.steps=400"),
    "likelihood": stated(method="likelihood", longer="sampler.steps=400"),
    "rejection": stated(
        method="abc-rejection", epsilon=2, screen_leak=0.05, longer="sampler.draws=100"
    ),
    "smc": stated(method="abc-smc", epsilon=1.5),
    "switch": stated("switch"),
    "every_key": stated("every_key", longer="sampler.steps=100"),
    "imported": stated("imported", longer="sampler.steps=100"),
}
IN_PARTS = ("mcmc", "bare", "likelihood", "rejection", "smc")
SWEEP = {"epsilons": [1, 2], "repeats": 2, "baselines": True}


# A moment is the name of a phase, and a test of its state after a block of work.
def at_step(step):
    return "chains", lambda chains: chains.step >= step


def at_the_end(phase):
    return phase, lambda state: state.finished


def partly_started(phase="start_up"):
    def has_come(search):
        return search.generation > 2 and search.standing.done > 1 and not search.finished

    return phase, has_come


def in_generation(generation, found, chunks=0):
    def has_come(population):
        whole_chunks, rest = divmod(population.proposals, population.target.chunk)
        is_mid_chunk = whole_chunks >= chunks and rest > 0
        is_midway = found <= population.found < population.wanted
        return population.generation == generation and is_midway and is_mid_chunk

    return "population", has_come


ANNEALING = "pilot", lambda fit: fit.search.generation >= 10 and not fit.search.finished
AFTER_REHEARSAL = "start_up", lambda search: not search.finished
STALLING = "start_up", lambda search: search.idle.max() > 20 and search.standing.done > 1
CLOUD = "pilot", lambda fit: len(fit.levels) == 2
BURN_IN, SAMPLING = at_step(50), at_step(140)  # within a window, and between two thinned rows
SET_UP, BEFORE_CHAINS, BEFORE_SUMMARY = "set-up", "before chains", "before summary"

# The folder's name begins with its problem's. `stop` is a signal, and `kill` leaves no checkpoint.
INTERRUPTED = {
    "mcmc-empty-checkpoint": {"kill": SET_UP},
    "mcmc-start-up": {"stop": partly_started()},
    "mcmc-start-up-done": {"stop": at_the_end("start_up")},
    "mcmc-burn-in": {"stop": BURN_IN},
    "mcmc-end-of-burn-in": {"stop": at_step(60)},
    "mcmc-sampling": {"stop": SAMPLING},
    "mcmc-killed-past-checkpoint": {"save": SAMPLING, "kill": at_step(180)},
    "mcmc-killed-before-summary": {"kill": BEFORE_SUMMARY},
    "mcmc-lengthening": {"stop": at_step(300), "is_longer": True},
    "bare-start-up": {"stop": partly_started()},
    "bare-sampling": {"stop": SAMPLING},
    "auto-pilot-annealing": {"stop": ANNEALING},
    "auto-pilot-cloud": {"stop": CLOUD},
    "auto-pilot-done": {"stop": at_the_end("pilot")},
    "auto-start-up": {"stop": partly_started()},
    "auto-sampling": {"stop": SAMPLING},
    "switch-rehearsal": {"stop": partly_started("rehearsal")},
    "switch-rehearsal-done": {"stop": at_the_end("rehearsal")},
    "switch-start-up": {"stop": AFTER_REHEARSAL},
    "tight-start-up-stalling": {"stop": STALLING},
    "prior-start-up": {"stop": partly_started()},
    "leaky-sampling": {"stop": SAMPLING},
    "isotropic-burn-in": {"stop": BURN_IN},
    "isotropic-sampling": {"stop": SAMPLING},
    "likelihood-start-up": {"stop": partly_started()},
    "likelihood-burn-in": {"stop": BURN_IN},
    "likelihood-sampling": {"stop": SAMPLING},
    "rejection-mid-chunk": {"stop": in_generation(0, found=40, chunks=1)},
    "rejection-killed-before-chains": {"kill": BEFORE_CHAINS},
    "smc-first-generation": {"stop": in_generation(0, found=20)},
    "smc-later-generation": {"stop": in_generation(2, found=20)},
    "every_key-sampling": {"stop": at_step(35)},
    "mcmc-burn-in-2-ranks": {"stop": BURN_IN, "ranks": 2},
    "mcmc-sampling-2-ranks": {"stop": SAMPLING, "ranks": 2, "team_size": 1},
    "bare-sampling-2-ranks": {"stop": SAMPLING, "ranks": 2},
    "leaky-sampling-2-ranks": {"stop": SAMPLING, "ranks": 2},
    "likelihood-sampling-2-ranks": {"stop": SAMPLING, "ranks": 2},
    "rejection-mid-chunk-2-ranks": {"stop": in_generation(0, found=10), "ranks": 2, "team_size": 1},
    "smc-later-generation-2-ranks": {"stop": in_generation(2, found=20), "ranks": 2},
}
RUNS = {
    **{f"finished/{name}": {} for name in PROBLEMS},
    **{f"finished/{name}-2-ranks": {"ranks": 2} for name in IN_PARTS},
    **{f"longer/{name}": {"is_longer": True} for name in PROBLEMS if PROBLEMS[name]["longer"]},
    **{f"interrupted/{name}": recipe for name, recipe in INTERRUPTED.items()},
}


class Killed(BaseException):
    pass


def problem_of(folder):
    return Path(folder).name.split("-")[0]


def interrupting(stop=None, save=None, kill=None, only_in=""):
    """Patch the release to work in blocks of a fixed size, and to end at the given moment."""
    from mfabc_hpc.runtime.job import Job

    if isinstance(kill, str):
        places = {
            SET_UP: "run.open_target",
            BEFORE_CHAINS: "sampling._writer",
            BEFORE_SUMMARY: "run.method_warnings",
        }
        return patch(f"mfabc_hpc.workflows.{places[kill]}", side_effect=Killed)
    drive = Job.drive

    def watched(job, name, phase, store=lambda _: 0):
        advance, saves = phase.advance, [save]

        def has_come(moment):
            return moment and moment[0] == name and only_in in job.folder.name and moment[1](phase)

        def advance_a_little(_):
            if has_come(kill):
                raise Killed
            if has_come(saves[-1]):
                job.save(name, phase, store(True))
                saves.append(None)
            spent = advance(37 if name == "population" else 1)
            if has_come(stop):
                signal.raise_signal(signal.SIGUSR1)
            return spent

        phase.advance = advance_a_little
        drive(job, name, phase, store)

    return patch.object(Job, "drive", watched)


def make_run(folder, ranks=1, team_size=None, is_longer=False, **moments):
    problem = PROBLEMS[problem_of(folder)]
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


def make_sweeps():
    file = PROBLEMS["mcmc"]["file"]
    mfabc.sweep(file, "sweeps/finished", **SWEEP, quiet=True)
    with interrupting(stop=SAMPLING, only_in="eps-2_1"), suppress(mfabc.Stopped):
        mfabc.sweep(file, "sweeps/interrupted", **SWEEP, quiet=True)
        raise AssertionError("the sweep's moment never came")


def make_index():
    runs = {
        folder: {
            "problem": problem_of(folder),
            "ranks": recipe.get("ranks", 1),
            "is_longer": recipe.get("is_longer", False),
        }
        for folder, recipe in RUNS.items()
    }
    index = {"problems": PROBLEMS, "runs": runs, "sweep": SWEEP, "arithmetic": arithmetic_digest()}
    return json.dumps(index, indent=2)


def pack(root):
    """With no owner, time, lock, host name or path of this machine."""
    places = root, HERE, Path(mfabc.__file__).parents[1], sys.prefix, Path.home()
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
    changes = ["git", "-C", checkout, "diff", "--quiet", COMMIT, "--", "mfabc_hpc"]
    if subprocess.run(changes).returncode:
        sys.exit(f"{checkout} is not commit {COMMIT}. Set PYTHONPATH to a checkout of it.")
    with tempfile.TemporaryDirectory() as scratch:
        root, mpirun = Path(scratch), Path(sys.executable).with_name("mpirun")
        shutil.copytree(HERE / "problems", root / "problems")
        for ranks, launcher in (("1", []), ("2", [mpirun, "-n", "2"])):
            command = [*launcher, sys.executable, "-m", "mpi4py", Path(__file__).resolve(), ranks]
            subprocess.run(command, cwd=root, check=True)
        (root / "runs.json").write_text(make_index())
        pack(root)


def work(ranks):
    for folder, recipe in RUNS.items():
        if recipe.get("ranks", 1) == ranks:
            make_run(folder, **recipe)
    if ranks == 1:
        make_sweeps()


if __name__ == "__main__":
    work(int(sys.argv[1])) if sys.argv[1:] else main()
