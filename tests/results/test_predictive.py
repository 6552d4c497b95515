"""Simulated batches and replicates, against closed forms for Poisson counts."""

from dataclasses import replace

import numpy as np
import pytest
from poisson_models import load
from scipy import stats

import mfabc_hpc as mfabc
from mfabc_hpc.data.batch_effects import Effect, batches_of, error_model
from mfabc_hpc.results.bands import fitted_bands
from mfabc_hpc.results.draws import Sample
from mfabc_hpc.results.mock_data import MockData
from mfabc_hpc.results.predictive import ExperimentSimulator, replicate_sizes

AUTO = "sampler.discrepancy=auto"
DRAWS, SIZE, TIMES = 1500, 0.2, (20, 30)  # by then the mean is 16
HISTOGRAMS = 'data.statistics=["mean", "variance", "histogram"]'


def draws_with(problem, *effects, value=8.0, size=SIZE):
    errors = replace(error_model(problem), effects=effects)
    return Sample(np.full((DRAWS, 1), value), np.full((DRAWS, len(effects)), size), errors)


def simulated(problem, draws):
    simulator = ExperimentSimulator(problem, draws.errors, replicate_sizes(problem))
    return simulator.simulate(draws, np.random.default_rng(1))


def assert_averages(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


@pytest.mark.parametrize(("between", "is_shared"), [("batches", False), ("replicates", True)])
def test_a_pool_of_replicates_has_their_scatter_in_its_mean_and_variance(
    tmp_path, between, is_shared
):
    """Three days of 50 cells, whose means are log-normal."""
    problem = load(tmp_path, AUTO, cells=50, days=3, times=TIMES)
    found = simulated(problem, draws_with(problem, Effect("k", "rate", between)))
    mean, variance = stats.lognorm(SIZE, scale=16).stats()
    first, second = found[:, 0] - mean, found[:, 2] - mean
    assert_averages(first, 0)
    assert_averages(first**2, variance / 3 + mean / 150)
    assert_averages(first * second, variance / 3 if is_shared else 0)
    assert_averages(found[:, 1], mean + variance * 100 / 149)


def test_a_gain_moves_all_the_statistics_of_a_batch(tmp_path):
    problem = load(tmp_path, AUTO, HISTOGRAMS, cells=50, times=TIMES)
    found = simulated(problem, draws_with(problem, Effect("X", "gain", "batches")))
    gains = stats.lognorm(SIZE).ppf((np.arange(2000) + 0.5) / 2000)
    for values, each in zip(found.T, problem.experiment.statistics, strict=True):
        if each.edge is None:
            assert_averages(values, 16 * np.mean(gains ** (1 if each.kind == "mean" else 2)))
        else:
            assert_averages(values, stats.poisson(16).cdf(each.edge / gains).mean())


def test_each_replicate_has_its_own_independent_error(tmp_path):
    problem = load(tmp_path, AUTO, cells=50, days=4, times=TIMES)
    found = simulated(problem, draws_with(problem, Effect("mean", "error", "statistics")))
    assert_averages(np.log(found[:, 0] / 16) ** 2, SIZE**2 / 4 + 1 / (16 * 200))
    assert_averages(found[:, 1], 16)


def test_a_batch_that_would_be_undefined_keeps_to_the_prior():
    """A burst's mean is at least 1, where the count is Poisson."""
    problem = mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": 9, "burst": "b"}]},
        parameters={"b": {"prior": "uniform", "lower": 1, "upper": 5}},
        data={"time": [1], "mean": [9], "variance": [9], "n": 50},
    )
    found = simulated(problem, draws_with(problem, Effect("b", "rate", "batches"), value=1.0))
    assert_averages(found[:, 0], 9 * (0.5 + np.exp(SIZE**2 / 2) * stats.norm.cdf(SIZE)))


@pytest.mark.parametrize("days", [1, 4])
def test_bands_pool_replicates_as_the_data_do(tmp_path, days):
    problem = load(tmp_path, AUTO, cells=100, days=days, times=TIMES)
    bands = fitted_bands(problem, draws_with(problem, Effect("k", "rate", "batches")))
    low, *_, high = bands.quantiles[:, -2]
    sd = np.sqrt((SIZE**2 + 1 / 1600) / days)
    assert np.log(high / low) == pytest.approx(2 * 1.645 * sd, rel=0.17)  # 3.5 standard errors
    assert "the variation between dishes" in bands.notes[0]
    assert ("pools up to 4 replicates" if days > 1 else "one dish") in bands.notes[0]


def test_mock_data_are_cells_by_batch_and_replicate(tmp_path):
    """The two times of a replicate differ by their batches' effects, and by sampling noise."""
    stated = f"sampler.discrepancy={SIZE}", HISTOGRAMS  # with which it is the batches' size too
    problem = load(tmp_path, *stated, cells=50, days=2, times=TIMES)
    mock, random, scores = MockData(problem), np.random.default_rng(1), []
    for _ in range(200):
        _, own = mock.draw(random)
        means = {(e.replicate, e.time): e.cells.moments("X") for e in own.experiment.snapshots}
        first, second = means["r0", 20], means["r0", 30]
        variance = 2 * SIZE**2 + 1 / (50 * first.mean) + 1 / (50 * second.mean)
        scores.append(np.log(first.mean / second.mean) ** 2 / variance)
    assert_averages(np.array(scores), 1)
    assert {each.n for each in means.values()} == {50}
    assert batches_of(own) == batches_of(problem)
    assert error_model(own) == error_model(problem)
    assert own.experiment.added_errors == {"mean": SIZE, "variance": SIZE, "histogram": SIZE}
