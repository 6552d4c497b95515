"""From a table's numbers, or from arrays, to measurements."""

import csv
import math
import statistics

import numpy as np
import pytest
from stated_problems import (
    CSV,
    MODEL,
    PARAMETERS,
    POINTS,
    nearly,
    notes,
    points,
    with_data,
    with_table,
)

from mfabc_hpc.api.simulated import Simulated
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.run_file.problem import make_problem

OF_CELLS = [(1, "X", 3, 7, 3), (2, "X", 5, 2, 2)]
BOTH = {"X": "X", "Y": "Y"}


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("time,value\n2,4\n1,1\n1,2\n2,6\n1,6\n2,NA", None),
        ("cell,time,X\n#1,1,1\n#2,1,2\n#3,1,6\n#4,2,4\n#5,2,6", None),
        ("Time (h),Count\n1,1\n1,2\n1,6\n2,4\n2,6", None),
        ("time,Rep 1,Rep 2,Rep 3,mean,sd\n1,1,2,6,3,2.6\n2,4,,6,5,1.4", None),
        ("time,X_rep1,X_rep2,X_rep3\n1,1,2,6\n2,4,6", None),
        ("Plate 7\ntime,1,2,3\n1,1,2,6\n2,4,6,", {"value": ["1", "2", "3"]}),
        ("time,n,mean\n1,1,1\n1,2,2\n1,3,6\n2,1,4\n2,2,6", {"value": "mean"}),
    ],
)
def test_cells_and_replicates_give_their_moments(tmp_path, text, columns):
    assert points(with_table(tmp_path, text, columns=columns)) == OF_CELLS


def test_moments_of_cells_are_exact_in_any_order():
    values = np.random.default_rng(1).normal(1e9, 1, 1000).tolist()
    first, second = (points(with_data(time=[1], value=[each])) for each in (values, values[::-1]))
    expected = (1, "X", statistics.mean(values), statistics.variance(values), 1000)
    assert first == second == nearly([expected], rel=1e-12)


def test_equal_cells_have_no_variance_at_all():
    assert points(with_data(time=[1], value=[[0.1] * 3])) == [(1, "X", 0.1, None, 3)]


def test_lacz_cells_give_the_printed_moments(external_data):
    folder = external_data / "wang2019_lacz"
    computed = points(with_data(file=folder / "lacz_cells.csv"))
    printed = list(csv.reader((folder / "lacz.csv").read_text().splitlines()))[1:]
    assert len(printed) == 16
    assert [[float(f"{x:.5g}") for x in (t, m, v, n)] for t, _, m, v, n in computed] == [
        list(map(float, row)) for row in printed
    ]


@pytest.mark.parametrize(
    "text",
    [
        "time,observable,mean,variance,n\n1,Y,4,2,2\n1,X,2,2,2",
        "time,X mean,X variance,Mean of Y,Y_var,n\n1,2,2,4,2,2",
        "time,mean (X),mean (Y),var (X),var (Y),n (X),n (Y)\n1,2,4,2,2,2,2",
        "time,X,Y\n1,1,3\n1,3,5",
        "time,species,value\n1,X,1\n1,y,3\n1,X.,3\n1,Y,5\n1,Z,9",
    ],
)
def test_several_observables(tmp_path, text):
    expected = [(1, "X", 2, 2, 2), (1, "Y", 4, 2, 2)]
    assert points(with_table(tmp_path, text, observe=BOTH)) == expected
    assert points(with_table(tmp_path, text, observe=None)) == expected


def test_a_species_is_not_taken_for_a_misspelling(tmp_path):
    (tmp_path / "t.csv").write_text("time,observable,mean,n\n1,X,2,9\n2,x,3,9")
    model = MODEL | {"species": {"X": 1, "Y": 1, "x": 1}}
    data = {"file": tmp_path / "t.csv", "observe": "X"}
    problem = make_problem(model=model, parameters=PARAMETERS, data=data)
    assert points(problem) == [(1, "X", 2, None, 9)]
    assert "the rows of 'x' are left out" in notes(problem)


def test_an_observable_may_be_called_n(tmp_path):
    cells = with_table(tmp_path, "time,N\n1,1\n1,3", observe={"N": "X"})
    stated = with_table(tmp_path, "time,mean,variance,N\n1,2,2,2", observe={"N": "X"})
    assert points(cells) == points(stated) == [(1, "N", 2, 2, 2)]


def test_an_observable_with_no_data_is_dropped(tmp_path):
    problem = with_table(tmp_path, "time,X\n1,1\n1,3", observe=BOTH)
    assert list(problem.experiment.observables) == ["X"]
    assert "has nothing to fit for 'Y'" in notes(problem)


def test_what_simulate_writes_is_a_table(tmp_path):
    names = ("-IPTG", 'a, "b"', "X + Y")
    mean, variance = np.array([[5, 0, 5], [1e-7, 2, 3]]), np.array([[0, 0, 0], [4, 5, 6e20]])
    text = Simulated(np.array([0, 1.125]), names, mean, variance, 10, 0, ()).to_csv()
    problem = with_table(tmp_path, text, observe=dict.fromkeys(names, "X"))
    assert points(problem) == [
        (0, "-IPTG", 5, None, 10),
        (0, "X + Y", 5, None, 10),
        (1.125, "-IPTG", 1e-7, 4, 10),
        (1.125, "X + Y", 3, 6e20, 10),
        (1.125, 'a, "b"', 2, 5, 10),
    ]
    assert "row 3: the mean is 0" in notes(problem)
    assert "rows 2, 3, 4: the variance is 0" in notes(problem)


def test_missing_moments_are_left_out(tmp_path):
    problem = with_table(tmp_path, "time,mean,variance,n\n1,NA,2,5\n2,3,,6")
    assert points(problem) == [(1, "X", None, 2, 5), (2, "X", 3, None, 6)]
    assert "row 2: the mean is missing" in notes(problem)
    assert "row 3: the variance is missing" in notes(problem)


@pytest.mark.parametrize(
    ("text", "n", "sizes", "is_known", "note"),
    [
        ("time,mean\n1,2", None, [100], False, "n is unknown, so 100 samples"),
        ("time,mean\n1,2", 30, [30], True, "data.n = 30 samples are simulated"),
        ("time,mean,n\n1,2,7\n2,2,", None, [7, 100], False, "row 3: n is unknown"),
        ("time,mean,n\n1,2,7\n2,2,", 30, [7, 30], True, "row 3: n is not given"),
        ("time,mean,n\n1,2,7", 30, [7], True, "data.n is not used"),
    ],
)
def test_unknown_n(tmp_path, text, n, sizes, is_known, note):
    problem = with_table(tmp_path, text, n=n)
    assert [point.n for point in problem.experiment.points] == sizes
    assert problem.experiment.n_is_known == is_known
    assert note in notes(problem)


def test_the_likelihood_refuses_an_unknown_n():
    data = {"observe": "X", "time": [1], "mean": [2], "variance": [1]}
    with pytest.raises(InputError, match="the likelihood needs the number of samples"):
        make_problem(
            model=MODEL, parameters=PARAMETERS, data=data, sampler={"method": "likelihood"}
        )


def test_the_time_range_includes_its_ends(tmp_path):
    problem = with_table(tmp_path, CSV + "-1,1,1,1\n10,1,-1,5", time_range=[2, 9])
    assert points(problem) == POINTS
    assert "leaves out 2 of 4 rows" in notes(problem)


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (CSV.replace("16", "-16"), {}, "row 3: the variance is -16, but cannot be negative"),
        ("time,mean,sd\n1,2,−1", {}, "row 2: the sd is -1"),
        (CSV.replace(",4", ",1"), {}, "row 2: n is 1, but"),
        (CSV.replace(",4", ",4.5"), {}, "row 2: n is 4.5, but"),
        (CSV + "2,2.5,0.3,4", {}, "rows 2, 4: give different values for 'X' at time 2"),
        (CSV + "-3,1,1,4", {}, "row 4: time -3 is before the model starts"),
        ("time,mean,sem\n1,2,3", {}, "row 2: a sem gives a variance only with n"),
        ("time,value\n1,2\n1,3\n2,4", {}, "row 4: time 2 has only one value"),
        ("time,mean,variance\n1,0,NA", {}, "has nothing to fit"),
        (CSV, {"time_range": [3, 4]}, "whose times run from 2 to 9"),
        (CSV, {"time_range": [4, 3]}, "is after the last"),
        (CSV, {"cells_per_sample": 10**6}, "row 3: 25 samples take 25,000,000 cells"),
        (CSV, {"observe": BOTH}, "does not say which of 'X', 'Y'"),
        (CSV, {"observe": None}, "data.observe: is missing"),
        ("time,X,Y,sd\n1,2,3,4", {"observe": BOTH}, "'sd' may belong to 'X' or to 'Y'"),
        ("time,observable,mean\n1,GFP,2", {}, "has 'GFP', but data.observe has 'X'"),
        ("time,observable,mean\n1,X,2\n2,,2", {}, "row 3: the observable is missing"),
    ],
)
def test_impossible_data_name_their_row(tmp_path, text, data, message):
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, text, **data)


def test_arrays_of_moments():
    time, mean = np.array([9, 2, 5]), np.array([8, 2.5, math.nan], np.float32)
    assert points(with_data(time=time, mean=mean, sd=(4, 0.5, None), n=[25, 4, 0])) == POINTS
    problem = with_data(time=range(1, 2), mean=[3], sem=[0.5], n=np.int64(8), observable="X")
    assert (points(problem), problem.notes) == ([(1, "X", 3, 2, 8)], ())


@pytest.mark.parametrize(
    ("time", "value"),
    [
        ([1, 1, 1, 2, 2], [1, 2, 6, 4, 6]),
        ([1, 2], [np.array([1, 2, 6]), [4, 6]]),
        ([1, 2], np.ma.masked_equal([[1, 2, 6], [4, 6, -1]], -1)),
    ],
)
def test_arrays_of_cells(time, value):
    assert points(with_data(time=time, value=value)) == OF_CELLS


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({}, "data.file: is missing"),
        ({"mean": [1]}, "data.time: is missing"),
        ({"time": [1]}, "give mean and variance"),
        ({"time": [], "mean": []}, "the lists are empty"),
        ({"time": [1, 2], "mean": [1]}, "data.mean: has 1 items, but data.time has 2"),
        ({"time": [1, None], "mean": [1, 2]}, "index 1: the time is missing"),
        ({"time": [1], "mean": [True]}, "index 0, column 'mean': 'True' is not a number"),
        ({"time": [1], "mean": [1], "variance": [-1]}, "index 0: the variance is -1"),
        ({"time": [1], "sd": [1], "variance": [1]}, "either variance or sd"),
        ({"time": [1], "value": [[1, 2]], "mean": [1]}, "cannot be given with data.value"),
        ({"time": [1], "mean": [1], "sheet": 1}, "applies only together with data.file"),
    ],
)
def test_wrong_arrays_are_refused(data, message):
    with pytest.raises(InputError, match=message):
        with_data(**data)
