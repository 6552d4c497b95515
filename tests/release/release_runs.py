"""The runs that release 1.0.0 stored, and what they hold according to h5py and json alone."""

import json
import re
import runpy
import shutil
import tarfile
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import pytest
from arithmetic import arithmetic_digest

import mfabc_hpc as mfabc

ARCHIVE = Path(__file__).with_name("runs-1.0.0.tar.xz")
with tarfile.open(ARCHIVE) as archive:
    FILES = {entry.name: archive.extractfile(entry).read() for entry in archive}
INDEX = json.loads(FILES["runs.json"])
RUNS, PROBLEMS, SWEEP = INDEX["runs"], INDEX["problems"], INDEX["sweep"]
FINISHED = [folder for folder in RUNS if folder.startswith("finished/")]
INTERRUPTED = [folder for folder in RUNS if folder.startswith("interrupted/")]
RELATIVE_TOLERANCE = 1e-9
FREE_TO_CHANGE = {"format_version", "cost", "warnings"}  # in the summary of a continued run


def unpack(folder):
    """A new copy, under the working folder, of a folder in the archive."""
    shutil.rmtree(folder, ignore_errors=True)
    for name, content in FILES.items():
        if name.startswith(f"{folder}/"):
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_bytes(content)
    return Path(folder)


def statement(folder, is_longer=False):
    """The run file and the overrides that made a run, or that lengthen it."""
    problem = PROBLEMS[RUNS[folder]["problem"]]
    longer = [problem["longer"]] if is_longer or RUNS[folder]["is_longer"] else []
    return problem["file"], problem["overrides"] + longer


def undisturbed(folder, is_longer=False):
    """The folder in which the release took the same problem to its end."""
    kind = "longer" if is_longer or RUNS[folder]["is_longer"] else "finished"
    return f"{kind}/{RUNS[folder]['problem']}"


def has_chains(folder):
    return f"{folder}/chains.h5" in FILES


def stored_json(folder, name):
    content = FILES.get(f"{folder}/{name}")
    return content and json.loads(content)


class Stored:
    """A run in the archive, read as docs/file-format.md describes format 1."""

    def __init__(self, folder):
        with h5py.File(unpack(folder) / "chains.h5", locking=False) as file:
            self.header, self.provenance = (
                json.loads(file[name][()]) for name in ("header", "provenance")
            )
            self.rows = int(file["rows_written"][()])
            self.columns = {
                f"{group}/{name}": column[:, : self.rows]
                for group in ("chains", "steps")
                for name, column in file[group].items()
            }
        self.summary = stored_json(folder, "summary.json")


def status(folder):
    """What `python -m mfabc_hpc status` prints, without the cost of a process."""
    with (
        patch("sys.argv", ["mfabc", "status", str(folder)]),
        patch.dict("os.environ"),
        redirect_stdout(StringIO()) as printed,
        pytest.raises(SystemExit) as ending,
    ):
        runpy.run_module("mfabc_hpc", run_name="__main__")
    assert not ending.value.code
    return printed.getvalue().replace(str(folder), "")


def progress(folder):
    """The count that `status` shows: 140 for "sampling, 140 of 240 steps"."""
    return int(re.search(r"Progress .*, (\d+) ", status(folder))[1])


def assert_includes(ours, theirs, place="the record"):
    """A later release may add keys, and reals may differ in their last digits."""
    if isinstance(theirs, dict):
        for key, value in theirs.items():
            assert key in ours, f"{place} lacks {key}"
            assert_includes(ours[key], value, f"{place}.{key}")
    elif isinstance(theirs, float):
        assert ours == pytest.approx(theirs, rel=RELATIVE_TOLERANCE), place
    else:
        assert ours == theirs, place


def assert_reaches(folder, stored):
    """The run has ended where the release's did: whole numbers exactly, and reals nearly.

    Other last digits could turn one decision, and other random draws would turn all. So on a
    machine whose arithmetic is not the archive's, and only there, different values are an expected
    failure. What no arithmetic can change is asserted first, on every machine.
    """
    run = mfabc.load_run(folder)
    assert run.finished
    assert run.rows_written == stored.rows
    for name, column in stored.columns.items():
        assert (run.read(name).shape, run.read(name).dtype) == (column.shape, column.dtype), name
        assert np.isfinite(run.read(name)).all(), name
    if "steps/distance" in stored.columns:
        assert run.read("steps/distance").max() <= run.summary["epsilon"]
    summary = {key: stored.summary[key] for key in stored.summary.keys() - FREE_TO_CHANGE}
    try:
        for name, column in stored.columns.items():
            tolerance = RELATIVE_TOLERANCE if column.dtype.kind == "f" else 0
            np.testing.assert_allclose(run.read(name), column, rtol=tolerance, err_msg=name)
        assert_includes(run.summary, summary, "summary")
        assert len(run.summary["warnings"]) >= len(stored.summary["warnings"])
    except AssertionError:
        if arithmetic_digest() == INDEX["arithmetic"]:
            raise
        pytest.xfail("the chains differ, on a machine whose arithmetic is not the archive's")
