"""A pandas frame as the data, or as an input."""

import numpy as np
import pandas as pd
import pytest

import mfabc_hpc as mfabc

MODEL = {"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k * dose"}]}
PARAMETERS = {"k": {"prior": "uniform", "lower": 0, "upper": 9, "reference": 2}, "dose": 1}
TIMES = np.repeat([0.1, 2.0, 4.0], 20)
CELLS = pd.DataFrame({"time": TIMES, "X": np.random.default_rng(1).poisson(5 + TIMES)})


def problem(data, **others):
    return mfabc.make_problem(**{"model": MODEL, "parameters": PARAMETERS, "data": data} | others)


def assert_moments_are_those_of(found, cells):
    expected = cells.dropna().groupby("time")["X"].agg(["mean", "var", "count"])
    rows = [[p.time, *own.values(), p.n] for p, own in found.experiment.points.items()]
    np.testing.assert_allclose(rows, expected.reset_index().to_numpy(float), rtol=1e-12)


FORMS = {
    "plain": lambda f: f,
    "shuffled": lambda f: f.sample(frac=1, random_state=1),
    "text index": lambda f: f.set_axis([f"c{i % 7}" for i in f.index]),
    "time index": lambda f: f.set_index("time"),
    "index and column": lambda f: f.set_index("time", drop=False),
    "two levels": lambda f: f.rename_axis("cell").set_index("time", append=True),
    "categorical": lambda f: f.astype("category"),
    "nullable": lambda f: f.convert_dtypes(),
    "single precision": lambda f: f.astype("float32"),
    "nullable single": lambda f: f.astype("Float32"),
    "objects": lambda f: f.astype(object),
    "text": lambda f: f.astype("string"),
    "extra columns": lambda f: f.assign(date=pd.Timestamp("2020-01-02"), ok=True, remark=None),
    "numbered column": lambda f: pd.concat([f, f["X"].rename(0) * 0.5], axis=1),
    "summary": lambda f: f.groupby("time")["X"].agg(["mean", "var", "count"]),
    "two rows of titles": lambda f: f.groupby("time").agg({"X": ["mean", "std", "count"]}),
    "times across": lambda f: f.assign(cell=f.index % 20).pivot(index="cell", columns="time")["X"],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_is_taken_as_it_is(form):
    frame = FORMS[form](CELLS)
    before = frame.copy()
    assert_moments_are_those_of(problem(frame), CELLS)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("dtype", ["float64", "float32", "Int64", "Float32", "category", object])
def test_missing_cells_are_left_out(dtype):
    gaps = CELLS.assign(X=CELLS["X"].mask(CELLS.index % 7 == 0))
    assert_moments_are_those_of(problem(gaps.astype({"X": dtype})), gaps)


def test_durations_are_converted_to_the_stated_unit():
    frame = CELLS.assign(time=pd.to_timedelta(CELLS["time"], unit="h"))
    assert_moments_are_those_of(problem({"table": frame, "time_unit": "h"}), CELLS)


def test_a_frame_and_its_file_give_one_problem(tmp_path):
    frame = CELLS.rename(columns={"X": "spots"}).assign(dex=[1, 10] * 30, good=CELLS.index != 3)
    frame.to_csv(tmp_path / "cells.csv", index=False)
    keys = {
        "observe": {"spots": "X"},
        "design": "snapshot",
        "statistics": ["mean", "variance", "histogram"],
        "where": {"good": np.True_},
        "conditions": {"dose": "dex"},
    }
    expected = problem({"file": tmp_path / "cells.csv", **keys})
    assert len(expected.experiment.conditions) == 2
    for key in "table", "file":
        assert problem({key: frame, **keys}).experiment == expected.experiment
    assert problem({"table": frame.to_dict("list"), **keys}).experiment == expected.experiment


def test_an_override_swaps_the_table_and_a_later_edit_of_the_frame_is_not_seen(tmp_path):
    frame, doubled = CELLS.copy(), CELLS.assign(X=2 * CELLS["X"])
    first = problem(frame)
    frame["X"] = 0
    assert_moments_are_those_of(mfabc.load_problem(first, {"seed": 2}), CELLS)
    doubled.to_csv(tmp_path / "doubled.csv", index=False)
    for change in {"data": doubled}, {"data.file": tmp_path / "doubled.csv"}:
        second = mfabc.load_problem(first, change)
        assert_moments_are_those_of(second, doubled)
        assert_moments_are_those_of(mfabc.load_problem(second, {"data": {"table": CELLS}}), CELLS)


def test_an_input_may_be_a_frame():
    course = pd.DataFrame({"level": [1.0, 3.0], "other": 7}, index=pd.Index([0, 9], name="t"))
    parameters = {"k": PARAMETERS["k"]}
    for entry in {"table": course, "value": "level"}, course[["level"]].set_axis(["dose"], axis=1):
        found = problem(CELLS, parameters=parameters, inputs={"dose": entry})
        given = found.experiment.conditions[0].inputs["dose"]
        assert (given.times, given.values) == ((0, 9), (1, 3))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CELLS.astype(object).replace({"time": {4.0: "late"}}), r"data\.table, row 40\b"),
        (CELLS.assign(time=CELLS["time"].mask(CELLS.index == 5)), "row 5: the time is missing"),
        (CELLS[["X"]], r"data\.table: found no column of times"),
        (CELLS[:0], r"data\.table: there are no numbers"),
        (pd.DataFrame(), r"data\.table: is empty"),
        ({"table": {"time": [1, 2], "X": [1]}}, "'X' has 1 items, but 'time' has 2"),
        ({"table": CELLS, "sheet": 1}, r"data\.sheet: cannot be given together with data\.table"),
        ({"table": CELLS, "time": [1]}, r"data\.time: cannot be given together with data\.table"),
    ],
)
def test_a_fault_is_placed_as_iloc_counts(data, message):
    with pytest.raises(mfabc.InputError, match=message):
        problem(data)


def test_the_data_may_be_a_path(tmp_path):
    CELLS.to_csv(tmp_path / "cells.csv", index=False)
    assert_moments_are_those_of(problem(tmp_path / "cells.csv"), CELLS)


def test_the_synthetic_likelihood_says_which_design_it_assumed():
    def is_noted(data, method="synthetic-likelihood"):
        return "data.design is not stated" in str(problem(data, sampler={"method": method}).notes)

    assert is_noted(CELLS) and is_noted(CELLS, "Synthetic_Likelihood")
    assert not is_noted({"table": CELLS, "design": "tracked"})
    assert not is_noted(CELLS[TIMES == 2])
    assert not is_noted(CELLS, "abc-smc")


def test_cells_that_are_nearly_all_0_are_fitted_without_their_histogram():
    rare = CELLS.assign(X=(CELLS.index % 20 == 0).astype(int))
    found = problem({"table": rare, "statistics": ["mean", "histogram"]})
    assert {each.kind for each in found.experiment.statistics} == {"mean"}
    assert "too few cells differ for a histogram" in found.notes[-1]
    with pytest.raises(mfabc.InputError, match="too few cells differ for a histogram"):
        problem({"table": rare, "statistics": ["histogram"]})
    with pytest.raises(mfabc.InputError, match="with a row for each cell"):
        problem({"table": FORMS["summary"](CELLS), "statistics": ["mean", "histogram"]})
