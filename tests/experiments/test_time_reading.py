"""The clock and `[inputs]` in a run file."""

import json
from dataclasses import replace

import pytest
from time_models import run_file

from mfabc_hpc.data.experiment import Point
from mfabc_hpc.data.record import differences, from_record, to_record
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.moments.engine import MomentEngine
from mfabc_hpc.engines.schedule import model_for, plan
from mfabc_hpc.errors import InputError
from mfabc_hpc.inference.feasibility import check_feasible
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.inputs import Input
from mfabc_hpc.readers.run_file.problem import load_problem
from mfabc_hpc.readers.run_file.simulation import load_model
from mfabc_hpc.readers.tables.inputs import with_inputs
from mfabc_hpc.report.problem_tables import problem_tables
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks

FITTED = """
[parameters]
k = { prior = "uniform", lower = 0, upper = 9 }
[data]
time = [1, 5]
mean = [2, 3]
variance = [2, 3]
n = 50
"""
LISTS = "[inputs]\nu = { time = [0, 2, 5], value = [1, 3, 0.5] }"


def from_table(folder, text, keys=""):
    (folder / "u.csv").write_text(text)
    path = run_file(folder, "u", rest=f"[inputs]\nu = {{ file = 'u.csv'{keys} }}")
    return load_model(path).experiment.conditions[0].inputs["u"]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("time,value\n0,1\n2,3\n5,0.5\n", ""),
        ("time,u\n0,1\n2,3\n5,0.5\n", ""),
        ("time,mean,sd\n0,1,9\n2,3,9\n5,0.5,9\n", ""),
        ("Kinase\n\nlevel;x;Zeit\n1;7;0\n3;7;2\n0,5;7;5\n", ", time = 'Zeit', value = 'level'"),
    ],
)
def test_a_table_gives_its_values_however_it_is_saved(tmp_path, text, keys):
    assert from_table(tmp_path, text, keys) == Input((0, 2, 5), (1, 3, 0.5))


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("time,value\n0,1\n2,NA\n5,1\n", "", "u.csv, row 3: the input's value is missing"),
        ("time,value\n0,1\n2,\n5,1\n", "", "u.csv, row 3: the input's value is missing"),
        ("time,value\n0,1\n5,1\n2,1\n", "", "u.csv, rows 3.* 4: the input's time 2 comes after 5"),
        ("time,value\n0,1\n2,1\n2,3\n", "", "u.csv, rows 3.* 4: the input's time 2 is repeated"),
        ("time,value\n0,1\n2,high\n", "", "row 3, column 'value': 'high' is not a number"),
        ("time,value\n0,1\n2,inf\n", "", "row 3.* too large"),
        ("time,level\n0,1\n2,1\n", ", value = 'levl'", r"inputs\.u\.value: .* no column"),
        ("time,a,b\n0,1,2\n2,1,2\n", "", r"inputs\.u\.value"),
        ("time,rep1,rep2\n0,1,2\n2,1,2\n", "", r"inputs\.u\.value"),
        ("time,value\n0,1\n", ", time = [0]", r"inputs\.u\.time: .* title"),
    ],
)
def test_a_faulty_table_is_refused_at_its_place(tmp_path, text, keys, message):
    with pytest.raises(InputError, match=message):
        from_table(tmp_path, text, keys)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("inputs.u.value=[1, 2]", "inputs.u.value: has 2 items, but inputs.u.time has 3"),
        ("inputs.u.time=[0, 3, 3]", "inputs.u, indices 1.* 2: the input's time 3 is repeated"),
        ("inputs.u.time=[0, nan, 3]", "inputs.u, index 1: the input's time is missing"),
        ("inputs.u.time=[]", "inputs.u.time: give a list"),
        ("inputs.u.interpolation='cubic'", "is not a choice"),
        ("parameters.u=1", "inputs.u: is also the name"),
        ("model.events=[{ time = 1, set = { u = 2 } }]", "cannot set 'u', which follows the clock"),
        ("model.events=[{ time = 'u', set = { X = 2 } }]", "the time of event .* varies with time"),
        ("model.division.period='time'", "model.division.period varies with time"),
        ("model.events=[{ time = 1, set = { d = 2 } }]", "parameters.d varies with time"),
        ("parameters.d='exp(-t)'", 'the clock is called "time"'),
    ],
)
def test_a_faulty_statement_is_refused_by_name(tmp_path, override, message):
    path = run_file(tmp_path, "u", "d", LISTS + "\n[parameters]\nd = 'exp(-time)'")
    with pytest.raises(InputError, match=message):
        load_model(path, [override])


def test_too_many_rows_are_refused(tmp_path):
    with pytest.raises(InputError, match="u: has more than the limit of 100,000 rows"):
        from_table(tmp_path, "time,value\n" + "1,1\n" * 100_001)


def test_a_file_that_defines_time_keeps_its_meaning(tmp_path):
    network = load_model(run_file(tmp_path, "2 * time", rest="[parameters]\ntime = 4")).network
    assert network.reactions[0].law.value == 8
    assert not network.reads_time


def test_an_input_is_stored_compared_and_shown(tmp_path):
    path = run_file(tmp_path, "k * u * time", rest=FITTED + LISTS)
    problem = load_problem(path)
    assert from_record(json.loads(json.dumps(to_record(problem)))) == problem
    changed = load_problem(path, ["inputs.u.value=[1, 4, 0.5]"])
    assert list(differences(problem, changed)) == ["inputs.u"]
    assert changed.network == problem.network  # so the same compiled code serves both
    rows = [row for table in problem_tables(problem) for row in table.rows]
    assert ["-> X", "propensity k * u * time"] in rows
    assert ["u", "linear, through 3 values from time 0 to 5"] in rows


def test_times_that_an_input_does_not_cover_are_named(tmp_path):
    path = run_file(tmp_path, "k * u", rest=FITTED + LISTS)
    assert "cover" not in str(load_problem(path).warnings)
    assert (
        "inputs.u does not cover the times: its first value, 1, holds from time 0 to 1, and its "
        "last value, 0.5, holds from time 4 to 5."
    ) in str(load_problem(path, ["inputs.u.time=[1, 2, 4]"]).warnings)


def test_a_rate_that_starts_from_zero_can_still_fit(tmp_path):
    problem = load_problem(run_file(tmp_path, "k * time", rest=FITTED))
    check_feasible(problem, model_for(problem.network, problem.names, problem.experiment))
    stuck = load_problem(run_file(tmp_path, "k * time * X", rest=FITTED))
    with pytest.raises(InputError, match="always 0"):
        check_feasible(stuck, model_for(stuck.network, stuck.names, stuck.experiment))


@pytest.mark.parametrize(
    "data", [{}, {"conditions": {"salt": "salt_M"}}], ids=["by name", "by column"]
)
def test_each_condition_follows_its_own_rows_in_both_engines(tmp_path, data):
    """With no death, X is Poisson about the area under the input."""
    column, low, high = ("salt_M", 0.2, 0.4) if data else ("condition", "low", "high")
    rows = f"{low},0,1\n{high},0,0\n{low},4,1\n{high},4,10\n"
    (tmp_path / "u.csv").write_text(f"{column},time,u\n{rows}")
    problem = load_model(run_file(tmp_path, "u", "0", LISTS))
    tables = {"inputs": {"u": {"file": "u.csv"}}, "data": data}

    def under(**salts):
        conditions = tuple(
            Condition(name, labels={column: salt} if data else {}) for name, salt in salts.items()
        )
        experiment = replace(problem.experiment, conditions=conditions)
        experiment = experiment.at([Point(4, "X", 10_000, name) for name in salts], ["mean"])
        return with_inputs(experiment, problem.network, tables, tmp_path, [], are_all=False)

    planned = plan(problem.network, (), under(low=0.2, high=0.4))
    for engine in MomentEngine(*planned, keep_all, False), SharedEnsembles(Ranks(), *planned, 999):
        engine.evaluate(1)
        assert engine.batch.statistics[0] == pytest.approx([4, 20], rel=0.02)
    with pytest.raises(InputError, match="has no rows for the condition 'higher'"):
        under(low=0.2, higher=0.8)
