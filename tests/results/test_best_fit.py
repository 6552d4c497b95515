"""The best fit in units of the noise, and its verdict, on experiments from exact laws."""

from functools import partial

import numpy as np
import pytest
from results.known_runs import known_problem

from mfabc_hpc.data.experiment import Experiment, Point, Statistic
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.results.best_fit import BestFitTest, SearchBox
from mfabc_hpc.results.predictive_check import verdict_of

TIMES, N = np.array([1e-4, 1, 2, 4, 8]), 20_000
BOX = SearchBox(
    np.array([-5, -0.5]), np.array([5, 50.4]), np.array([False, True]), np.array([3, 17])
)


def moments(positions):
    """A fixed count, and immigration with deaths at the rate ½. The position is (log k, count)."""
    variance = np.exp(positions[:, :1]) * 2 * -np.expm1(-TIMES / 2)
    return variance + positions[:, 1:], variance


def simulate(random, positions):
    """The sum is Poisson, and the variance scatters about the mean with the sd λ√(2/n)."""
    poisson = moments(positions)[1]
    mean = random.poisson(N * poisson) / N
    variance = mean + poisson * np.sqrt(2 / N) * random.standard_normal(mean.shape)
    return np.dstack([mean + positions[:, 1:], variance]).reshape(len(mean), -1)


def judge(data, k=(6, 0.2), count=(0,)):
    random, known = np.random.default_rng(1), known_problem()
    labels = [(Point(time, "X", N), kind) for time in TIMES for kind in ("mean", "variance")]
    statistics = tuple(Statistic(*label, x) for label, x in zip(labels, data, strict=True))
    experiment = Experiment(known.experiment.observables, statistics, "snapshot")
    problem = Problem(known.network, known.parameters, experiment, known.settings, 1)
    draws = np.column_stack([random.normal(np.log(k[0]), k[1], 200), random.choice(count, 200)])
    tested = BestFitTest(problem, partial(simulate, random), BOX, draws).run(600, lambda: draws[1])
    return tested, verdict_of(problem, *tested).findings[-1]


def exact(k=6, count=0):
    return np.dstack(moments(np.array([[np.log(k), count]]))).ravel()


def test_a_noisy_point_hides_no_misfit():
    data = exact()
    data[6:8] = 8.3
    verdict, finding = judge(data)
    assert not verdict.check.fits
    assert "The mean of X at time 4 is furthest out: 8.3," in finding.message
    assert np.argmin(verdict.check.z_scores) == 6


def test_a_noisy_point_does_not_drag_the_best_fit():
    data = exact()
    data[:2] *= 1.5  # 18 molecules where 12 are expected
    verdict, _ = judge(data)
    assert np.exp(verdict.position[0]) == pytest.approx(6, rel=1e-3)
    assert verdict.check.fits
    assert not verdict.misses_best_fit


def test_an_integer_is_found_from_draws_that_mostly_miss_it():
    verdict, _ = judge(exact(count=7), k=(5, 0.2), count=(7, 9, 10, 11, 12))
    assert verdict.check.fits
    assert verdict.position[1] == 7


def test_a_small_but_certain_misfit_is_given_in_percent():
    data = exact()
    data[4] *= 1.03
    sentence = judge(data)[1].message
    assert sentence.startswith("The model does not fit")
    assert "The misfit is small" in sentence
    assert "off by more than 2." in sentence


def test_a_posterior_away_from_the_fit_is_astray():
    verdict, _ = judge(exact(), k=(5, 0.01))
    assert verdict.check.fits
    assert verdict.misses_best_fit


def test_data_with_no_noise_are_too_good():
    assert judge(exact())[1].code == "predictive-too-good"


def test_true_models_pass():
    datasets = simulate(np.random.default_rng(2), np.tile([np.log(6), 0], (12, 1)))
    tested, findings = zip(*map(judge, datasets), strict=True)
    tails = [each.check.tail_probability for each in tested]
    assert sum(each.code == "predictive-fit" for each in findings) >= 11
    assert sum(tail < 0.01 for tail in tails) <= 1
    assert 0.2 < np.mean(tails) < 0.8


@pytest.mark.parametrize(("factor", "replicates"), [(1, 600), (1.05, 200), (1.018, 600)])
def test_only_a_close_call_takes_every_replicate(factor, replicates):
    """The mean at time 2 has a standard error of 0.26%. A tail probability shows its count."""
    data = exact()
    data[4] *= factor
    tail = judge(data)[0].check.tail_probability
    assert tail * (replicates + 1) == pytest.approx(round(tail * (replicates + 1)))
    assert (tail < 0.01) == (factor > 1)
