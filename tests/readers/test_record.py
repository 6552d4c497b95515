"""The stored form of a problem."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from stated_problems import from_run_file

from mfabc_hpc.data.cells import Cells, Snapshot
from mfabc_hpc.data.record import differences, from_record, to_record
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import Symbol, call
from mfabc_hpc.model.network import TriggeredEvent
from mfabc_hpc.readers.run_file.problem import load_problem

INPUTS = Path(__file__).parents[2] / "inputs"


def through_json(problem):
    return from_record(json.loads(json.dumps(to_record(problem), allow_nan=False)))


@pytest.mark.parametrize("name", ["birth_death", "induction", "lacz", "receptor"])
def test_examples_come_back_equal(name):
    problem = load_problem(INPUTS / f"{name}.toml")
    assert through_json(problem) == problem


def test_infinite_bounds_and_events_come_back_equal(tmp_path):
    overrides = [
        'parameters.k={prior="normal", mean=0.1, sd=1e-300}',
        'model.events=[{time="1 / 3", set={k="k / 3", X=0}}]',
    ]
    problem = from_run_file(tmp_path, overrides=overrides)
    event = TriggeredEvent("cap", call(">", Symbol("X"), 9), {"X": Symbol("k")}, persistent=False)
    problem = replace(problem, network=replace(problem.network, triggered_events=(event,)))
    assert through_json(problem) == problem


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 99}, "upgrade mfabc-hpc"), ({"network": []}, "is damaged")],
)
def test_newer_and_damaged_records_are_refused(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        from_record(to_record(from_run_file(tmp_path)) | change)


@pytest.mark.parametrize(
    ("override", "expected"),
    [
        ("seed=1", {}),
        ("sampler.epsilon=2", {"sampler.epsilon": "was auto, now 2"}),
        ("parameters.k.upper=2", {"parameters.k": "was upper = 1, now upper = 2"}),
        ("model.species.X=6", {"model.species": "was X = 5, now X = 6"}),
        ("data.time_range=[0, 2]", {"data": "was a list of 4 statistics, now of 2"}),
    ],
)
def test_differences_are_named_by_key(tmp_path, override, expected):
    new = from_run_file(tmp_path, overrides=[override])
    assert differences(through_json(from_run_file(tmp_path)), new) == expected


def test_the_sentences_of_an_earlier_format_become_findings(tmp_path):
    record = to_record(from_run_file(tmp_path))
    del record["findings"], record["derived"]
    old = record | {"format_version": 2, "notes": ["Assumed."], "warnings": ["Doubted."]}
    problem = from_record(old)
    assert (problem.notes, problem.warnings) == (("Assumed.",), ("Doubted.",))
    assert through_json(problem) == problem


def with_cells(problem, discrepancy, **by_replicate):
    snapshots = tuple(
        Snapshot(
            "", name, 1.0, Cells({"X": np.array(x, float)}, np.ones(len(x)), np.arange(len(x)))
        )
        for name, x in by_replicate.items()
    )
    return replace(
        problem,
        experiment=replace(problem.experiment, snapshots=snapshots),
        settings=replace(problem.settings, method="synthetic-likelihood", discrepancy=discrepancy),
    )


def test_changed_cells_are_a_difference_only_where_the_fit_uses_them(tmp_path):
    problem = from_run_file(tmp_path)
    old = through_json(with_cells(problem, "auto", a=[1, 2], b=[3, np.nan]))
    assert differences(old, with_cells(problem, "auto", b=[np.nan, 3], a=[2, 1])) == {}
    assert differences(old, with_cells(problem, "auto", a=[1, 3], b=[2, np.nan])) == {
        "data": "the measurements at time 1 in replicate a are not those that were fitted"
    }
    assert differences(with_cells(problem, "auto"), old) == {}
    assert differences(with_cells(problem, 0.0, a=[1]), with_cells(problem, 0.0, b=[1])) == {}
