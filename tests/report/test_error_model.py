"""What is said of the error beyond sampling noise is what the run allowed for, and no more."""

import json
from dataclasses import replace

import numpy as np
import pytest
from results.known_runs import known_problem, store_draws

import mfabc_hpc as mfabc
from mfabc_hpc.report.descriptions import assumptions
from mfabc_hpc.report.error_model import error_assumption, error_methods, error_tables
from mfabc_hpc.results.discrepancy import batch_effect_findings
from mfabc_hpc.results.groups import Selection, group_runs

DISCREPANCY = {"mean": {"mean": 0.03, "sd": 0.01}, "variance": {"mean": 0.1, "sd": 0}}


def effect(name, median, *, kind="rate", between="batches", inferred=True, evident=True):
    sizes = {"mean": median, "sd": median / 3, "q05": median / 2, "q50": median, "q95": 2 * median}
    flags = {"inferred": inferred, "evident": evident}
    return {"name": name, "between": between, "kind": kind} | sizes | flags


def run_with(folder, stated="auto", design="snapshot", **entries):
    problem = known_problem(method="synthetic-likelihood", discrepancy=stated)
    problem = replace(problem, experiment=replace(problem.experiment, design=design))
    random = np.random.default_rng(1)
    draws = {"k": random.normal(5, 0.5, 500), "x0": random.binomial(40, 0.5, 500)}
    return with_entries(store_draws(folder, problem, draws), **entries)


def with_entries(folder, **entries):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | entries))
    return mfabc.load_run(folder)


def shown(run):
    return " ".join(repr(run).split())


def test_an_evident_effect_is_named_with_its_size(tmp_path):
    effects = [effect("X", 0.04, kind="gain"), effect("k", 0.12), effect("q", 0.01, evident=False)]
    run = run_with(tmp_path, discrepancy=DISCREPANCY, batch_effects=effects)
    found = (
        "k varies by 12% between dishes (90% interval 6% to 24%) and the gain of X by 4% "
        "(2% to 8%). The intervals allow for that."
    )
    assert found in shown(run)
    assert "independent errors of 3% for each mean and 10% for each variance (as" in shown(run)
    assert "has its own values of k and q, and gain of X" in error_assumption(run)
    assert "With one replicate" in error_assumption(run)
    methods = " ".join(error_methods(run))
    assert "Each of the 3 batches" in methods and "0.12 for k" in methods
    assert "exponential" not in methods
    assert error_tables(run)[0].rows[1] == ["k", "dishes", "0.120", "0.060 to 0.240"]


@pytest.mark.parametrize(
    ("effects", "design", "codes", "said"),
    [
        ([effect("k", 0.02, evident=False)], "snapshot", "no-batch-effect", "up to 4% for k"),
        ([effect("k", 0.1, inferred=False)], "snapshot", "stated-batch-effect", "vary by 10%"),
        ([], "tracked", "", "fitted as one batch"),
    ],
)
def test_what_was_not_found_is_not_claimed(tmp_path, effects, design, codes, said):
    run = run_with(tmp_path, design=design, discrepancy=DISCREPANCY, batch_effects=effects)
    assert [each.code for each in batch_effect_findings(run)] == [*codes.split(), "unreplicated"]
    assert said in shown(run) and "varies by" not in shown(run)


def test_a_run_of_release_1_1_0_is_not_said_to_allow_for_batch_effects(tmp_path):
    run = run_with(tmp_path, discrepancy=DISCREPANCY)
    assert batch_effect_findings(run) == []
    assert "They do not allow for batch effects." in shown(run)
    assert "Batch effects are not allowed for" in error_assumption(run)
    methods = " ".join(error_methods(run))
    assert "exponential prior" in methods and "Batch effects were not modelled." in methods
    assert [table.title for table in error_tables(run)] == ["Independent errors of the statistics"]


@pytest.mark.parametrize(
    ("entries", "said"),
    [
        ({"batch_effects": [effect("k", 0.2, between="replicates")]}, "Each of the 3 replicates"),
        ({}, "Each comes from 60 cells"),
    ],
)
def test_replicates_are_said_to_be_fitted_apart_only_where_they_were(tmp_path, entries, said):
    random = np.random.default_rng(1)
    cells = {"time": [1] * 60, "replicate": [*"ABC"] * 20, "value": random.poisson(5, 60)}
    problem = mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": {"prior": "uniform", "lower": 0, "upper": 9}},
        data={"table": cells, "observe": "X", "design": "snapshot"},
        sampler={"method": "synthetic-likelihood", "discrepancy": "auto"},
    )
    folder = store_draws(tmp_path, problem, {"k": random.normal(5, 0.5, 500)})
    run = with_entries(folder, discrepancy=DISCREPANCY, **entries)
    assert said in assumptions(group_runs(Selection([run]))[0])["Data"]
    assert ("varies by 20% between replicates" in shown(run)) == bool(entries)
    assert "one replicate" not in shown(run)


def test_a_run_with_no_discrepancy_says_so(tmp_path):
    run = run_with(tmp_path, 0.0, discrepancy={}, batch_effects=[])
    assert "sampling noise alone" in shown(run) and "sampling noise alone" in error_assumption(run)
    assert list(error_methods(run)) == ["No error beyond sampling noise was modelled."]
    assert batch_effect_findings(run) == error_tables(run) == []
