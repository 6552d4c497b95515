"""The predictive check, and the warnings about priors and convergence."""

import math
from dataclasses import replace

import numpy as np
import pytest
from results.known_runs import known_problem, pools_of, store_run

from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.results.conclusion import conclude, summarise_group
from mfabc_hpc.results.goodness_of_fit import check_fit
from mfabc_hpc.results.identifiability import Identifiability
from mfabc_hpc.results.predictive_check import FitVerdict, verdict_of
from mfabc_hpc.results.prior_check import findings_of_prior

PROBLEM = known_problem()
SECOND_VARIANCE = 3
RATE = Parameter("k", "uniform", 0, 10)
SCALE = Parameter("k", "log-uniform", 1e-6, 1)
COUNT = Parameter("k", "integer", 1, 100)


def experiments(count, seed=1):
    """Of the known problem at its reference values: 20 plus a Poisson count."""
    cells = 20 + np.random.default_rng(seed).poisson([5, 10, 20], (count, 100, 3))
    return np.stack([cells.mean(axis=1), cells.var(axis=1, ddof=1)], axis=-1).reshape(count, -1)


def with_data(data, problem=PROBLEM):
    statistics = tuple(
        replace(statistic, measured=measured)
        for statistic, measured in zip(problem.experiment.statistics, data, strict=True)
    )
    return replace(problem, experiment=replace(problem.experiment, statistics=statistics))


def test_tail_probability_is_uniform_where_the_model_is_true():
    replicates = experiments(300)
    tails = [
        check_fit(with_data(data), replicates).tail_probability for data in experiments(200, 2)
    ]
    assert np.quantile(tails, [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.1)


def test_a_misfit_is_flagged_and_named():
    data = PROBLEM.experiment.measured
    data[SECOND_VARIANCE] *= 3
    check = check_fit(with_data(data), experiments(500))
    assert not check.fits
    assert check.misfit_shares.sum() == pytest.approx(1)
    assert check.misfit_shares[SECOND_VARIANCE] > 0.9
    assert check.noise_distance == pytest.approx(2.37 * 2 / 99, rel=0.2)  # the median of χ²₃
    sentence = verdict_of(with_data(data), None, check).findings[0].message
    assert "variance of X at time 2 is furthest out: 27.3," in sentence


def test_moments_that_were_not_fitted_do_not_count():
    data = [25, 500, 30, None, 40, 500]
    assert not check_fit(with_data(data), experiments(500)).fits
    assert check_fit(with_data(data, known_problem(variance_weight=0)), experiments(500)).fits


def test_declines_where_most_simulations_failed():
    replicates = experiments(500)
    replicates[50:, :2] = np.nan
    assert check_fit(PROBLEM, replicates) is None


def test_a_model_without_noise_does_not_fit_noisy_data():
    check = check_fit(PROBLEM, experiments(500) * np.tile([1, 0], 3))
    assert not check.fits
    assert math.isfinite(check.distance)


@pytest.mark.parametrize(
    ("parameter", "draw", "expected"),
    [
        (RATE, lambda r: r.normal(5, 1, 4000), None),
        (RATE, lambda r: r.normal(0.01, 0.001, 4000), None),
        (RATE, lambda r: r.lognormal(-2, 0.75, 4000), None),
        (RATE, lambda r: r.uniform(0, 10, 4000), "only repeats its prior"),
        (RATE, lambda r: 10 - abs(r.normal(0, 1, 4000)), "upper bound, 10"),
        (RATE, lambda r: r.exponential(0.1, 4000), "lower bound, 0"),
        (SCALE, lambda r: r.lognormal(-8, 1.2, 4000), None),
        (SCALE, lambda r: 10 ** r.uniform(-6, 0, 4000), "only repeats its prior"),
        (SCALE, lambda r: 10 ** r.uniform(-6, -4, 4000), "lower bound, 1e-06"),
        (COUNT, lambda r: np.full(4000, 2), None),
        (COUNT, lambda r: r.integers(1, 101, 4000), "only repeats its prior"),
        (COUNT, lambda r: r.geometric(0.5, 4000), "lower bound, 1"),
        (Parameter("k", "gamma", 0, math.inf, (2, 3)), lambda r: r.gamma(2, 3, 4000), "repeats"),
    ],
)
def test_prior_warnings(parameter, draw, expected):
    warnings = findings_of_prior(parameter, draw(np.random.default_rng(1)))
    assert [expected in each.message for each in warnings] == ([True] if expected else [])


def findings(*folders):
    groups = [summarise_group(pool, {}) for pool in pools_of(*folders)]
    return conclude(groups[0], groups, Identifiability(), FitVerdict(()), {}).findings


def test_repeats_that_disagree_are_named_by_their_group(tmp_path):
    passed, warning, *_ = findings(
        store_run(tmp_path / "a"),
        store_run(tmp_path / "b", seed=2, mean=6),
        store_run(tmp_path / "c", epsilon=1),
    )
    assert "passes its checks for 1 of the 2" in passed.message
    assert warning.severity == "distrust"
    assert warning.message.startswith("Mean-first ABC, ε = 0.5: The chains have not converged")


def test_warnings_of_runs_come_once_unless_pooling_answers_them(tmp_path):
    folders = [
        store_run(tmp_path / str(seed), seed=seed, rows=170, warnings=[f"It missed {seed}.5%."])
        for seed in range(1, 9)
    ]
    assert any("imprecise" in finding.message for finding in findings(folders[0]))
    warnings = [finding.message for finding in findings(*folders) if finding.severity != "note"]
    assert warnings == ["It missed 1.5%."]
