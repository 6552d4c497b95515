"""The cells that a table holds are kept, and the statistics are a view of them."""

import json

import numpy as np
import pytest
from stated_problems import nearly, points, with_data, with_table

from mfabc_hpc.data.pooling import remeasured, statistics_of
from mfabc_hpc.data.record import from_record, to_record
from mfabc_hpc.errors import InputError

BOTH = {"X": "X", "Y": "Y"}
OF_REPLICATES = "time,day_of_work,X,Area\n1,A,1,10\n1,B,7,11\n1,A,3,12\n1,B,9,\n2,A,4,14\n2,A,6,15"


def of_cells(problem, part):
    return {(s.replicate, s.time): part(s.cells).tolist() for s in problem.experiment.snapshots}


def test_each_replicate_keeps_its_cells_rows_and_other_columns(tmp_path):
    stated = with_table(tmp_path, OF_REPLICATES, columns={"replicate": "day_of_work"})
    recognised = with_table(tmp_path, OF_REPLICATES.replace("day_of_work", "Replicate"))
    stored = from_record(json.loads(json.dumps(to_record(stated))))
    for problem in stated, recognised, stored:
        values = of_cells(problem, lambda cells: cells.values["X"])
        assert values == {("A", 1): [1, 3], ("B", 1): [7, 9], ("A", 2): [4, 6]}
        assert of_cells(problem, lambda cells: cells.rows)["B", 1] == [3, 5]
        areas = of_cells(problem, lambda cells: cells.columns["Area"])
        np.testing.assert_array_equal(areas["B", 1], [11, np.nan])
        assert points(problem) == nearly([(1, "X", 5, 40 / 3, 4), (2, "X", 5, 2, 2)])


def test_replicates_can_be_turned_off(tmp_path):
    text = OF_REPLICATES.replace("day_of_work", "replicate")
    problem = with_table(tmp_path, text, columns={"replicate": ""})
    assert [each.replicate for each in problem.experiment.snapshots] == ["", ""]


@pytest.mark.parametrize(
    "text",
    [
        "time,cell,X\n1,a,1\n1,b,2\n2,b,20\n2,a,10",
        "time,replicate,X\n1,a,1\n1,b,2\n2,b,20\n2,a,10",
        "id,time,well,cell,X\n1,1,A,1,1\n2,1,B,1,2\n3,2,B,1,20\n4,2,A,1,10",
        "time,cell,species,value\n1,a,X,1\n1,b,X,2\n2,b,X,20\n2,a,X,10\n1,a,Y,3\n1,b,Y,4",
        "time,cell 1,cell 2\n1,1,2\n2,10,20",
        "1 h,2 h\n1,10\n2,20",
    ],
)
def test_a_cell_is_followed_through_time(tmp_path, text):
    first, second = (each.cells for each in with_table(tmp_path, text).experiment.snapshots)
    later = dict(zip(second.identities, second.values["X"], strict=True))
    assert [later[each] for each in first.identities] == (10 * first.values["X"]).tolist()


def test_the_order_of_rows_is_not_taken_for_identity(tmp_path):
    problem = with_table(tmp_path, "time,X\n1,1\n1,2\n2,10\n2,20")
    assert problem.experiment.snapshots[0].cells.identities is None


def test_the_moments_of_replicates_are_pooled_as_their_cells_would_be(tmp_path):
    random = np.random.default_rng(1)
    cells = {"A": random.poisson(6, 50), "B": random.poisson(9, 40)}
    rows = [f"1,{name},{x.mean()},{x.var(ddof=1)},{len(x)}" for name, x in cells.items()]
    problem = with_table(tmp_path, "\n".join(["time,replicate,mean,variance,n", *rows]))
    every = np.concatenate(list(cells.values()))
    assert points(problem) == nearly([(1, "X", every.mean(), every.var(ddof=1), 90)], rel=1e-14)
    assert [each.moments["X"].n for each in problem.experiment.snapshots] == [50, 40]


def test_the_moments_of_replicates_need_n(tmp_path):
    with pytest.raises(InputError, match="rows 2, 3: the moments of replicates can be fitted only"):
        with_table(tmp_path, "time,replicate,mean\n1,A,2\n1,B,3")


def test_each_replicate_has_a_histogram_of_its_own(tmp_path):
    rows = "1,A,0,0.5,10\n1,A,1,0.5,10\n1,B,0,0.25,20\n1,B,1,0.75,20"
    problem = with_table(tmp_path, "time,replicate,value,fraction,n\n" + rows)
    assert of_cells(problem, lambda cells: cells.weights) == {("A", 1): [5, 5], ("B", 1): [5, 15]}


def test_statistics_follow_from_the_snapshots():
    x, y = np.random.default_rng(2).poisson(5, (2, 120))
    table = {"time": [1] * 120, "batch": ["A", "B"] * 60, "X": x, "Y": x + y}
    kinds = ["mean", "variance", "covariance", "histogram"]
    experiment = with_data(table=table, observe=BOTH, statistics=kinds).experiment
    assert statistics_of(experiment.snapshots, kinds, experiment.traits) == experiment.statistics
    assert remeasured(experiment.statistics, experiment.snapshots) == experiment.statistics
    of_first = remeasured(experiment.statistics, experiment.snapshots[:1])
    assert {each.point.n for each in of_first} == {60}
    for each in of_first:
        if each.kind == "covariance":
            assert each.measured == pytest.approx(np.cov(x[::2], (x + y)[::2])[0, 1])
        elif each.kind == "histogram" and each.point.observable == "X":
            assert each.measured == pytest.approx((x[::2] <= each.edge).mean())
    assert {each.measured for each in remeasured(experiment.statistics, [])} == {None}
