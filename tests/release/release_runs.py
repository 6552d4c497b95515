"""The runs that each release stored, and what they hold according to h5py and json alone.

A folder's name begins with its release, as in `1.1.0/finished/gene`. All share `problems`.
"""

import csv
import json
import math
import re
import runpy
import shutil
import tarfile
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path
from unittest.mock import patch

import h5py
import numpy as np
import pytest
from arithmetic import arithmetic_digest

import mfabc_hpc as mfabc

FILES, INDEXES, RUNS = {}, {}, {}
for release in "1.0.0", "1.1.0":
    with tarfile.open(Path(__file__).with_name(f"runs-{release}.tar.xz")) as archive:
        for entry in archive:
            name = entry.name if entry.name.startswith("problems/") else f"{release}/{entry.name}"
            FILES[name] = archive.extractfile(entry).read()
    INDEXES[release] = json.loads(FILES[f"{release}/runs.json"])
    for folder, recipe in INDEXES[release]["runs"].items():
        RUNS[f"{release}/{folder}"] = recipe | INDEXES[release]["problems"][recipe["problem"]]
FINISHED = [folder for folder in RUNS if "/finished/" in folder]
INTERRUPTED = [folder for folder in RUNS if "/interrupted/" in folder]

# Once the synthetic likelihood is retuned, a run of it that goes on can only reach the same
# posterior, within Monte Carlo error. This then becomes False, and nothing else need change.
SYNTHETIC_DRAWS_ARE_AS_RELEASED = True
EMULATOR_ERROR = 0.1  # of a posterior mean, in sds: a run goes on until it is about this small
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


def release_of(folder):
    return Path(folder).parts[0]


def statement(folder, is_longer=False):
    """The run file and the overrides that made a run, or that lengthen it."""
    recipe = RUNS[folder]
    longer = [recipe["longer"]] if is_longer or recipe["is_longer"] else []
    return recipe["file"], recipe["overrides"] + longer


def undisturbed(folder, is_longer=False):
    """The folder in which the release took the same problem to its end."""
    kind = "longer" if is_longer or RUNS[folder]["is_longer"] else "finished"
    return f"{release_of(folder)}/{kind}/{RUNS[folder]['problem']}"


def has_chains(folder):
    return f"{folder}/chains.h5" in FILES


def has_discrepancy(summary):
    """A run with none stores sizes of zero."""
    return any(size["mean"] > 0 for size in (summary.get("discrepancy") or {}).values())


def stored_json(folder, name):
    content = FILES.get(f"{folder}/{name}")
    return content and json.loads(content)


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


class Stored:
    """A run in the archive, read as docs/file-format.md describes it."""

    def __init__(self, folder):
        self.release = release_of(folder)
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
    """A run that went on has ended where the release's did."""
    is_retuned = (
        stored.summary["method"] == "synthetic-likelihood" and not SYNTHETIC_DRAWS_ARE_AS_RELEASED
    )
    if is_retuned or has_discrepancy(stored.summary):
        assert_same_posterior(folder, stored)
    else:
        assert_same_draws(folder, stored)


def assert_same_posterior(folder, stored):
    """Two runs of the synthetic likelihood agree to within four standard errors.

    Under a discrepancy the release had another error model, so the two need only overlap.
    """
    run = mfabc.load_run(folder)
    assert run.finished
    assert run.rows_written == stored.rows
    ours, theirs = run.summary, stored.summary
    if has_discrepancy(theirs):
        assert ours["discrepancy"].keys() >= theirs["discrepancy"].keys()
        for name, then in theirs["parameters"].items():
            now = ours["parameters"][name]
            assert now["q05"] < then["q95"] and then["q05"] < now["q95"], name
        return
    assert not has_discrepancy(ours)
    error = math.sqrt(sum(EMULATOR_ERROR**2 + 1 / own["effective_draws"] for own in (ours, theirs)))
    for name, then in theirs["parameters"].items():
        now = ours["parameters"][name]
        assert abs(now["mean"] - then["mean"]) <= 4 * error * then["sd"], name
        assert abs(now["sd"] - then["sd"]) <= 4 * error / math.sqrt(2) * then["sd"], name
    error = math.hypot(ours["log_evidence_error"], theirs["log_evidence_error"])
    assert abs(ours["log_evidence"] - theirs["log_evidence"]) <= 4 * error


def assert_same_draws(folder, stored):
    """The run holds what the release's does: whole numbers exactly, and reals nearly.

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
    with unless_arithmetic_differs(stored.release):
        for name, column in stored.columns.items():
            tolerance = RELATIVE_TOLERANCE if column.dtype.kind == "f" else 0
            np.testing.assert_allclose(run.read(name), column, rtol=tolerance, err_msg=name)
        assert_includes(run.summary, summary, "summary")
        assert len(run.summary["warnings"]) >= len(stored.summary["warnings"])


@contextmanager
def unless_arithmetic_differs(release):
    try:
        yield
    except AssertionError:
        if arithmetic_digest() == INDEXES[release]["arithmetic"]:
            raise
        pytest.xfail("the chains differ, on a machine whose arithmetic is not the archive's")
