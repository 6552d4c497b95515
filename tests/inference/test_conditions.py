"""Each condition has its own values, times and sample sizes, in both engines."""

from dataclasses import replace

import numpy as np
import pytest
from posterior_harness import mismatches, sample
from scipy import stats

import mfabc_hpc as mfabc
from mfabc_hpc.data.experiment import Point, Statistic
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.runtime.mpi.ranks import Ranks

CONDITIONS = Condition("low", {"dose": 1, "x0": 30}), Condition("high", {"dose": 5, "x0": 2})
# The second condition begins before the first ends, and also goes on for longer.
POINTS = [
    Point(1.0, "X", 40, "low"),
    Point(2.0, "X", 20, "low"),
    Point(0.5, "X", 30, "high"),
    Point(2.0, "X", 90, "high"),
    Point(2.5, "X", 60, "high"),
]
K, DECAY, REPLICATES = 2.0, 0.5, 2_000


def exact(point, k=K):
    """The mean and variance of binomial survivors plus Poisson arrivals."""
    (values,) = (each.values for each in CONDITIONS if each.name == point.condition)
    left = np.exp(-DECAY * point.time)
    arrivals, survivors = k * values["dose"] / DECAY * (1 - left), values["x0"] * left
    return arrivals + survivors, arrivals + survivors * (1 - left)


def two_conditions(design, **sampler):
    """A run file cannot state conditions, so their names begin as inferred parameters."""
    reactions = [{"equation": "-> X", "rate": "k * dose"}, {"equation": "X ->", "rate": DECAY}]
    problem = mfabc.make_problem(
        model={"species": {"X": "x0"}, "reactions": reactions},
        parameters={n: {"prior": "uniform", "lower": 0, "upper": 9} for n in ("k", "dose", "x0")},
        data={"time": [1], "mean": [1], "variance": [1], "n": 2, "design": design},
        sampler=sampler,
    )
    statistics = tuple(
        Statistic(point, kind, float(value))
        for point in POINTS
        for kind, value in zip(("mean", "variance"), exact(point), strict=True)
    )
    experiment = replace(problem.experiment, statistics=statistics, conditions=CONDITIONS)
    return replace(problem, parameters=problem.parameters[:1], experiment=experiment)


def experiments(problem, count):
    with open_target(Ranks(), problem) as target:
        return target.statistics(np.full((count, 1), K), np.arange(count))


@pytest.mark.parametrize("design", ["tracked", "snapshot"])
def test_the_moment_equations_give_each_conditions_statistics(design):
    (found,) = experiments(two_conditions(design, method="likelihood"), 1)
    np.testing.assert_allclose(found, np.ravel([exact(point) for point in POINTS]), rtol=1e-10)


@pytest.mark.parametrize("design", ["tracked", "snapshot"])
def test_simulation_gives_each_conditions_statistics_from_its_own_cells(design):
    found = experiments(two_conditions(design), REPLICATES)
    expected = np.array([exact(point) for point in POINTS])
    np.testing.assert_array_less(abs(found.mean(axis=0) - expected.ravel()), 5 * stats.sem(found))

    means, sizes = found[:, ::2], np.array([point.n for point in POINTS])
    np.testing.assert_allclose(means.var(axis=0), expected[:, 1] / sizes, rtol=0.16)
    is_linked = abs(np.corrcoef(means.T)) > 5 / np.sqrt(REPLICATES)
    same_cells = [[a.condition == b.condition for a in POINTS] for b in POINTS]
    np.testing.assert_array_equal(is_linked, same_cells if design == "tracked" else np.eye(5))


def test_a_run_fits_all_the_conditions_at_once_and_stores_them(tmp_path):
    problem = two_conditions("snapshot", method="likelihood", steps=1_000)
    run = sample(problem, tmp_path)
    assert run.problem == problem

    k, density = np.linspace(1, 3, 2_001), 1
    for point in POINTS:
        (mean, variance), (mu, sigma2), n = exact(point), exact(point, k), point.n
        density *= stats.norm.pdf(mean, mu, np.sqrt(sigma2 / n))
        density *= stats.chi2.pdf(variance, n - 1, scale=sigma2 / (n - 1))
    centre = np.average(k, weights=density)
    sd = np.sqrt(np.average((k - centre) ** 2, weights=density))
    assert mismatches(run, {"k": {"mean": centre, "sd": sd}}) == []
