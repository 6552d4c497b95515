"""`run`, `reduce`, `predict` and `compare` say the same of a fit."""

import json

import numpy as np
import pytest
from poisson_models import load, write_run_file
from results.known_runs import known_problem, store_draws

import mfabc_hpc as mfabc
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.misfit import variance_offset, wrong_cells
from mfabc_hpc.results.model_comparison import extrinsic_variation

QUICK = "sampler.method=likelihood", "sampler.chains=4", "sampler.steps=3000"
PATTERN = Finding("residual-pattern", "warning", "X", "The residuals have a pattern in time.")


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("mfabc_hpc.api.reduce.save_figures", lambda *_: {})


def reduced(*runs):
    return json.loads((mfabc.reduce(runs, quiet=True).out / "reduction.json").read_text())


def stored(folder, seed=1, size=0.0, **summary):
    """Draws about the values that made the known data, with these entries in their summary."""
    problem = known_problem(method="synthetic-likelihood", seed=seed, discrepancy=size)
    draws = {"k": np.random.default_rng(seed).normal(5, 0.05, 2000), "x0": np.full(2000, 20)}
    path = store_draws(folder, problem, draws) / "summary.json"
    evidence = {"log_evidence": -3.0 * seed, "log_evidence_error": 0.1}
    path.write_text(json.dumps(json.loads(path.read_text()) | evidence | summary))
    return mfabc.load_run(folder)


def own_test(tail, *findings):
    return {"fit": {"tail_probability": tail}, "findings": [each.to_json() for each in findings]}


@pytest.mark.parametrize(("scatter", "code"), [(0, "predictive-fit"), (0.3, "predictive-misfit")])
def test_run_and_reduce_make_one_test(tmp_path, scatter, code):
    run = mfabc.run(load(tmp_path, *QUICK, scatter=scatter), tmp_path / "run", quiet=True)
    (finding,) = (each for each in run.findings if each.code == code)
    assert [each for each in reduced(run)["findings"] if each["code"] == code] == [
        finding.to_json()
    ]
    assert (finding in mfabc.predict(run, draws=20, quiet=True).findings) == bool(scatter)


def test_the_same_cells_fitted_as_snapshots_are_too_good(tmp_path):
    """They hardly decay, so they keep what they made at first."""
    path, times = write_run_file(tmp_path), np.arange(100, 120) / 10
    cells = np.random.default_rng(0).poisson(8 * np.diff(times, prepend=0), (60, 20)).cumsum(axis=1)
    rows = [f"{time},{count}" for own in cells for time, count in zip(times, own, strict=True)]
    (tmp_path / "cells.csv").write_text("\n".join(["time,value", *rows]))
    run = mfabc.run(path, tmp_path / "run", overrides=[*QUICK, "parameters.g=1e-9"], quiet=True)
    assert any('data.design = "tracked"' in warning for warning in run.warnings)
    fit = reduced(run)["fit"]
    assert (fit["fits"], fit["outcome"]) == (False, "too good")


def test_a_run_that_simulated_nothing_leaves_a_slow_test_to_reduce(tmp_path, monkeypatch):
    monkeypatch.setattr("mfabc_hpc.results.predictive_check._MOST_EVENTS", 100)
    run = mfabc.run(load(tmp_path, *QUICK), tmp_path / "run", quiet=True)
    assert "fit-not-tested" in [each.code for each in run.findings]
    assert "could not" not in (said := " ".join(reduced(run)["verdict"]))
    assert "not checked" not in said


@pytest.mark.parametrize(("findings", "outcome"), [([], "fits"), ([PATTERN], "does not fit")])
def test_reduce_keeps_to_a_methods_own_test(tmp_path, findings, outcome):
    found = reduced(stored(tmp_path, **own_test(0.123, *findings)))
    assert (found["fit"]["outcome"], found["fit"]["tail_probability"]) == (outcome, 0.123)
    assert ("The model fits" in " ".join(found["verdict"])) == (not findings)
    assert found["verdict"].count(PATTERN.message) == len(findings)


def test_a_tail_probability_near_1_is_never_said_to_fit(tmp_path):
    found = reduced(stored(tmp_path, **own_test(0.9998)))
    assert (found["fit"]["fits"], found["fit"]["outcome"]) == (False, "inconclusive")
    assert "The model fits" not in " ".join(found["verdict"])


def test_a_discrepancy_of_the_earlier_release_is_warned_of_and_not_pooled(tmp_path):
    sizes = {"mean": {"mean": 0.1, "sd": 0.0}}
    old = stored(tmp_path / "old", 1, 0.1, discrepancy=sizes)
    new = stored(tmp_path / "new", 2, 0.1, discrepancy=sizes, batch_effects=[], **own_test(0.5))
    assert "earlier-discrepancy" in [each["code"] for each in reduced(old)["findings"]]
    assert "earlier-discrepancy" not in [each["code"] for each in reduced(new)["findings"]]
    assert any("Run it again" in each for each in old.predict(draws=20, quiet=True).warnings)
    assert "(release 1.1.0): Release 1.1.0 made" in " ".join(reduced(old, new)["verdict"])


@pytest.mark.parametrize(
    ("winner", "codes"),
    [
        (own_test(0.4), []),
        (own_test(0.4, wrong_cells("", "row 3", count=1, share=0.01)), ["other-cells-left-out"]),
        (own_test(0.4, variance_offset("X", ratio=2)), ["best-model-misfits", "cells-may-differ"]),
        (own_test(0.4, variance_offset("X", ratio=0.5)), ["best-model-misfits"]),
        (own_test(0.4, PATTERN), ["best-model-misfits"]),
        (
            {"discrepancy": {"variance": {"mean": 0.3, "sd": 0.1}}, "batch_effects": []},
            ["best-model-misfits", "cells-may-differ"],
        ),
    ],
)
def test_compare_says_when_the_winner_misfits_too(tmp_path, winner, codes):
    runs = stored(tmp_path / "a", 1, **winner), stored(tmp_path / "b", 2, **own_test(0.2))
    ranking = mfabc.compare(runs)
    assert [each.code for each in ranking.findings] == codes
    assert "fits (0.2)" in ranking.table


def test_compare_needs_the_data_in_one_form(tmp_path):
    first = stored(tmp_path / "a", 1, data_form="each replicate")
    with pytest.raises(mfabc.InputError, match="a fitted each replicate and b fitted cells"):
        mfabc.compare([first, stored(tmp_path / "b", 2, data_form="cells")])
    with pytest.raises(mfabc.InputError, match="c fitted statistics of pooled replicates"):
        mfabc.compare([first, earlier := stored(tmp_path / "c", 3)])
    pooled = stored(tmp_path / "d", 4, data_form="statistics of pooled replicates")
    assert len(mfabc.compare([earlier, pooled]).rows) == 2


@pytest.mark.parametrize(("variation", "burst"), [(0.15, 1), (0, 1), (0, 6)])
def test_cells_that_differ_are_told_from_bursts(variation, burst):
    random, means = np.random.default_rng(0), np.array([10, 25, 50, 80, 120, 150])
    factors = 1 + variation * random.standard_normal((500, len(means)))
    cells = burst * random.poisson(factors * means / burst)
    problem = mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": {"prior": "uniform", "lower": 1, "upper": 40}},
        data={"time": means, "mean": cells.mean(0), "variance": cells.var(0, ddof=1), "n": 500},
    )
    expected = pytest.approx(variation, abs=0.025) if variation else None
    assert extrinsic_variation(problem.experiment) == expected
