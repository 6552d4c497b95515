"""Histograms, selections of rows, and warnings of the columns that are not used."""

import numpy as np
import pytest
from stated_problems import nearly, notes, points, with_data, with_table

from mfabc_hpc.data.record import from_record, to_record
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables import body

BINS = [(1, 0, 10), (1, 1, 20), (1, 2, 40), (1, 3, 20), (1, 4, 10)]
BINS += [(4, 2, 25), (4, 4, 50), (4, 6, 25), (4, 7, 0)]
OF_BINS = nearly([(1, "X", 2, 120 / 99, 100), (4, "X", 4, 200 / 99, 100)])
DOSES = {1: [0, 1, 2, 1, 1], 10: [16, 14, 18, 10, 12]}


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def of_doses(title="dose"):
    return table(f"{title},time,value", [(dose, 1, x) for dose in DOSES for x in DOSES[dose]])


@pytest.mark.parametrize("value", ["value", "X"])
@pytest.mark.parametrize(
    "title", ["frequency", "Freq.", "cells", "Number of cells", "count", "weight", "n"]
)
def test_a_histogram(tmp_path, value, title):
    problem = with_table(tmp_path, table(f"time,{value},{title}", BINS))
    assert points(problem) == OF_BINS
    assert len(problem.warnings) == (title in ("count", "weight", "n"))


def test_a_histogram_that_is_stated(tmp_path):
    text = table("time,count,Zellen", BINS)
    problem = with_table(tmp_path, text, columns={"frequency": "Zellen"})
    assert (points(problem), problem.warnings) == (OF_BINS, ())
    time, value, frequency = zip(*BINS, strict=True)
    assert points(with_data(time=time, value=value, frequency=frequency)) == OF_BINS


@pytest.mark.parametrize(("title", "scale"), [("frequency", 0.01), ("fraction", 0.01), ("%", 1)])
def test_shares_need_the_number_of_cells(tmp_path, title, scale):
    rows = [(time, value, cells * scale) for time, value, cells in BINS]
    text = table(f"time,value,{title}", rows)
    expected = nearly([(1, "X", 2, 60 / 49, 50), (4, "X", 4, 100 / 49, 50)])
    assert points(with_table(tmp_path, text, n=50)) == expected
    with_n = table(f"time,value,{title},n", [(*row, 50) for row in rows])
    assert points(with_table(tmp_path, with_n)) == expected
    with pytest.raises(InputError, match="time 1 needs one number of cells"):
        with_table(tmp_path, text)


def test_a_negative_frequency_is_refused(tmp_path):
    with pytest.raises(InputError, match="row 3, column 'frequency': a frequency cannot be neg"):
        with_table(tmp_path, "time,value,frequency\n1,1,5\n1,2,-1")


@pytest.mark.parametrize(
    "text",
    [
        "time,X,weight\n1,1,0.4\n1,2,0.7\n1,3,0.9\n1,2,0.5",
        "time,X,count\n1,1,4\n1,2,7\n1,3,9\n1,2,5",
        "time,X,frequency\n1,1.37,1\n1,2.1,1\n1,2.63,5\n1,1.9,5",
    ],
)
def test_what_may_be_no_histogram_is_read_as_cells_with_a_warning(tmp_path, text):
    problem = with_table(tmp_path, text)
    assert points(problem)[0][2::2] == (pytest.approx(2), 4)
    assert "may belong to a histogram" in problem.warnings[0]


def test_values_under_an_unknown_title_beside_their_counts(tmp_path):
    assert (
        "'spots' may belong to a"
        in with_table(tmp_path, table("time,spots,count", BINS)).warnings[0]
    )


@pytest.mark.parametrize("title", ["dose", "plate"])
def test_groups_that_differ_are_pooled_with_a_warning(tmp_path, title):
    problem = with_table(tmp_path, of_doses(title))
    pooled = np.concatenate(list(DOSES.values()))
    assert points(problem) == nearly([(1, "X", 7.5, pooled.var(ddof=1), 10)])
    (warning,) = problem.warnings
    ratio = pooled.var(ddof=1) / np.mean([np.var(each, ddof=1) for each in DOSES.values()])
    assert f"'{title}' (1, 10) splits the cells into groups that differ" in warning
    assert f"{ratio:.2g} times" in warning and f"data.where = {{ {title} = 1 }}" in warning
    assert with_table(tmp_path, of_doses(title), ignore=[title[:2] + "*"]).warnings == ()


def test_a_condition_that_changes_with_the_time(tmp_path):
    text = "time,Treatment,mean,sd\n1,none,2,1\n2,dex,3,1"
    assert "may name different conditions" in with_table(tmp_path, text).warnings[0]


def test_groups_that_do_not_differ_are_seldom_warned_of(tmp_path):
    generator = np.random.default_rng(1)
    alarms = 0
    for _ in range(40):
        cells = enumerate(generator.negative_binomial(1, 0.2, 60))
        rows = [(i, "ABC"[i % 3], i // 30, x, generator.uniform(50, 90), 37) for i, x in cells]
        text = table("cell_id,replicate,time,value,Area,dose", rows)
        alarms += len(with_table(tmp_path, text).warnings)
    assert alarms <= 1  # 0.04 are expected


@pytest.mark.parametrize("title", ["Y", "protein"])
@pytest.mark.parametrize("most_cells", [10, 10**6])
def test_a_second_observable(tmp_path, monkeypatch, title, most_cells):
    monkeypatch.setattr(body, "_MOST_CELLS_KEPT_WHOLE", most_cells)
    monkeypatch.setattr(body, "MAX_GROUPS", 5)
    text = table(f"time,X,{title}", [(1, i % 7, i * i) for i in range(20)])
    (warning,) = with_table(tmp_path, text).warnings
    assert f"'{title}' are not fitted" in warning
    assert with_table(tmp_path, text, observe={"X": "X", title: "Y"}).warnings == ()


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("1 h,2 h\n4,5\n6,7\n5,6\n15,18", "row 5: is read as a cell, but equals the sum"),
        ("time,mean,cv\n1,4,25\n2,5,20", "If it is in percent"),
        ("time,value,\n1,1,5\n1,2,6", "untitled columns after 'value' are not used"),
        (",WT,,KO,\ntime,rep1,rep2,rep1,rep2\n1,1,2,8,9\n2,2,3,7,9", "'rep1' stands twice"),
    ],
)
def test_other_warnings(tmp_path, text, warning):
    assert warning in with_table(tmp_path, text).warnings[0]


def test_warnings_are_stored_and_may_be_absent(tmp_path):
    problem = with_table(tmp_path, of_doses())
    record = to_record(problem)
    assert from_record(record).warnings == problem.warnings != ()
    del record["findings"]
    assert from_record(record).warnings == ()


@pytest.mark.parametrize("where", [{"dose": 10}, {"Dose": "10.0"}, {"dose": [10], "time": 1}])
def test_where(tmp_path, where):
    problem = with_table(tmp_path, of_doses(), where=where)
    assert (points(problem), problem.warnings) == ([(1, "X", 14, 10, 5)], ())
    assert "data.where keeps 5 of 10 rows" in notes(problem)


def test_where_takes_text_and_truth_values_and_warns_of_gaps(tmp_path):
    text = "time,value,rep,ok\n1,1,A,TRUE\n1,3,b ,true\n1,9,C,TRUE\n1,9,A,FALSE\n1,9,,TRUE"
    problem = with_table(tmp_path, text, where={"rep": ["A", "B"], "ok": True})
    assert points(problem) == [(1, "X", 2, 2, 2)]
    assert "row 6: left out by data.where, since 'rep' is empty" in problem.warnings[0]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"dos": 1}, "has no column 'dos'; did you mean 'dose'"),
        ({"dose": [1, 5]}, "has no 5.*; expected one of '1', '10'"),
        ({"dose": 1, "value": 16}, "has all these values together"),
    ],
)
def test_a_wrong_where_is_refused(tmp_path, where, message):
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, of_doses(), where=where)


def test_files_are_told_apart_by_their_names(tmp_path):
    for dose, cells in DOSES.items():
        (tmp_path / f"{dose}nM_1h.csv").write_text(table("value", zip(cells)))
    assert "the column 'file'" in with_data(file=tmp_path / "*.csv").warnings[0]
    problem = with_data(file=tmp_path / "*.csv", where={"file": "10nM_1h.csv"})
    assert points(problem) == [(1, "X", 14, 10, 5)]


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("dose,time,X,Y\n1,2,1,5\n1,2,2,NA\n1,2,3,7\n9,2,8,8", [1, 1, 1]),
        (
            "dose,time,X,Y,frequency\n1,2,1,5,4\n1,2,2,,5\n1,2,3,7,6\n1,2,4,4,0\n9,2,8,8,1",
            [4, 5, 6],
        ),
        (
            "dose,time,cell,species,value\n1,2,a,X,1\n1,2,b,X,2\n1,2,c,X,3\n1,2,c,Y,7\n1,2,a,Y,5\n"
            "9,2,a,X,8",
            [1, 1, 1],
        ),
        ("dose,time,X_rep1,X_rep2,X_rep3,Y_rep1,Y_rep2,Y_rep3\n1,2,1,2,3,5,,7\n9,2,8", [1, 1, 1]),
    ],
)
def test_the_cells_of_a_selection_keep_their_observables_together(tmp_path, text, weights):
    problem = with_table(tmp_path, text, observe={"X": "X", "Y": "Y"}, where={"dose": 1})
    (cells,) = (each.cells for each in problem.experiment.snapshots)
    np.testing.assert_array_equal(list(cells.values.values()), [[1, 2, 3], [5, np.nan, 7]])
    assert cells.weights.tolist() == weights


def test_the_receptor_study_is_warned_of_until_a_dose_is_selected(external_data):
    path = external_data / "ron2026_gr" / "cells.csv"
    data = {"file": path, "observe": {"cytGR": "X", "nucGR": "Y"}}
    assert any("'dex_nM'" in warning for warning in with_data(**data).warnings)
    dose, time, nuclear = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1, 5)).T
    cells = nuclear[(dose == 100) & (time == time.max())]
    problem = with_data(**data, where={"dex_nM": 100})
    assert points(problem)[-1:] == nearly(
        [(time.max(), "nucGR", cells.mean(), cells.var(ddof=1), len(cells))], rel=1e-12
    )
    assert not any("'dex_nM'" in warning for warning in problem.warnings)
