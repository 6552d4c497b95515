"""A calibration of release 1.1.0 keeps its finished repeats, and goes on to the same result."""

import pytest
from release_runs import (
    INDEXES,
    RELATIVE_TOLERANCE,
    SYNTHETIC_DRAWS_ARE_AS_RELEASED,
    rows_of,
    unless_arithmetic_differs,
    unpack,
)

import mfabc_hpc as mfabc

STATED = INDEXES["1.1.0"]["calibration"]
FINISHED, INTERRUPTED = "1.1.0/calibrations/finished", "1.1.0/calibrations/interrupted"


@pytest.fixture(autouse=True)
def beside_the_run_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack("problems")


def resume(folder, repeats=STATED["repeats"], overrides=STATED["overrides"]):
    options = {"overrides": overrides, "resume": True, "quiet": True}
    return mfabc.calibrate(STATED["file"], unpack(folder), repeats, **options)


def assert_same_repeats(ours, theirs):
    for now, then in zip(ours, theirs, strict=True):
        for column in "repeat", "parameter", "state":
            assert now[column] == then[column]
        assert bool(now["reason"]) == bool(then["reason"])
        for column in "truth", "rank", "relative_width":
            assert float(now[column]) == pytest.approx(float(then[column]), rel=RELATIVE_TOLERANCE)


@pytest.mark.parametrize(
    ("folder", "kept", "repeats"), [(INTERRUPTED, 2, 4), (FINISHED, 4, 4), (FINISHED, 4, 5)]
)
def test_a_calibration_resumes(folder, kept, repeats):
    theirs = rows_of(unpack(FINISHED) / "repeats.csv")
    calibration = resume(folder, repeats)
    ours = rows_of(calibration.out / "repeats.csv")
    assert [(row.parameter, row.fitted) for row in calibration.rows] == [
        ("k", repeats),
        ("g", repeats),
    ]
    kept_rows = 2 * kept  # a row for each parameter
    assert {row["state"] for row in theirs[:kept_rows]} == {"trusted", "distrusted"}
    assert_same_repeats(ours[:kept_rows], theirs[:kept_rows])
    assert calibration.rows[0].distrusted == sum(row["state"] == "distrusted" for row in ours[::2])
    if SYNTHETIC_DRAWS_ARE_AS_RELEASED:
        with unless_arithmetic_differs("1.1.0"):
            assert_same_repeats(ours[: len(theirs)], theirs)


def test_a_changed_problem_is_refused():
    with pytest.raises(mfabc.InputError, match="seed"):
        resume(INTERRUPTED, overrides=[*STATED["overrides"], "seed=9"])
