"""Priors that are not flat, against scipy's distributions and a rejection sampler in numpy."""

import math
from functools import cache

import numpy as np
import pytest
from posterior_harness import mismatches, moments_of, sample
from scipy import stats

import mfabc_hpc as mfabc

METHODS = ["abc-mcmc", "abc-rejection", "abc-smc"]
PRIORS = {
    "a": ({"prior": "log-uniform", "lower": 0.1, "upper": 3}, stats.loguniform(0.1, 3)),
    "b": ({"prior": "normal", "mean": 1, "sd": 0.8, "lower": 0.5}, stats.norm(1, 0.8)),
    "c": ({"prior": "log-normal", "mu": -1, "sigma": 0.4}, stats.lognorm(0.4, scale=math.exp(-1))),
    "d": ({"prior": "gamma", "shape": 3, "scale": 0.2, "upper": 1}, stats.gamma(3, scale=0.2)),
    "e": ({"prior": "exponential", "scale": 0.5, "upper": 2}, stats.expon(scale=0.5)),
    "f": ({"prior": "integer", "lower": 1, "upper": 3}, stats.randint(1, 4)),
}
GAMMA = {"prior": "gamma", "shape": 4, "scale": 0.5}
N, MEAN, VARIANCE, EPSILON = 6, 4.0, 3.0, 0.5


@pytest.mark.parametrize("method", METHODS)
def test_data_that_say_nothing_give_back_every_prior(tmp_path, method):
    problem = mfabc.make_problem(
        model={"species": {"X": 1}, "reactions": [{"equation": "-> X", "rate": "+".join(PRIORS)}]},
        parameters={name: table for name, (table, _) in PRIORS.items()},
        data={"time": [1], "mean": [5], "n": 2},
        sampler={"method": method, "steps": 12_000}
        | {"draws": 4_000, "mean_weight": 0.001, "epsilon": 0.1},
    )
    truth = {}
    for name, (table, distribution) in PRIORS.items():
        draws = distribution.rvs(200_000, random_state=1)
        truth[name] = moments_of(
            draws[(draws >= table.get("lower", 0)) & (draws <= table.get("upper", math.inf))]
        )
    assert mismatches(sample(problem, tmp_path), truth) == []


def poisson_problem(prior, **sampler):
    return mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": prior},
        data={"time": [1], "mean": [MEAN], "variance": [VARIANCE], "n": N},
        sampler={"epsilon": EPSILON, "steps": 6_000, "draws": 4_000} | sampler,
    )


@cache
def poisson_truth(screen_fraction=math.inf, variance_weight=1):
    random = np.random.default_rng(1)
    k = random.gamma(GAMMA["shape"], GAMMA["scale"], 300_000)
    counts = random.poisson(k, (N, len(k)))
    with np.errstate(divide="ignore"):
        distance = np.log(counts.mean(axis=0) / MEAN) ** 2
        distance += variance_weight * np.log(counts.var(axis=0, ddof=1) / VARIANCE) ** 2
    passes = np.log(k / MEAN) ** 2 <= screen_fraction * EPSILON
    return {"k": moments_of(k[passes & (distance <= EPSILON)])}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("settings", "truth"),
    [
        ({"mean_first": False}, {}),
        ({"screen_fraction": 0.2}, {"screen_fraction": 0.2}),
        ({"screen_fraction": 0.2, "screen_leak": 0.3}, {}),
        ({"mean_first": False, "variance_weight": 0.1}, {"variance_weight": 0.1}),
    ],
)
def test_a_poisson_rate_under_a_gamma_prior(tmp_path, method, settings, truth):
    run = sample(poisson_problem(GAMMA, method=method, **settings), tmp_path)
    assert mismatches(run, poisson_truth(**truth)) == []


@pytest.mark.parametrize("method", METHODS)
def test_a_sampler_that_ignored_the_prior_would_fail(tmp_path, method):
    flat = {"prior": "uniform", "lower": 0, "upper": 15}
    run = sample(poisson_problem(flat, method=method, mean_first=False), tmp_path)
    assert mismatches(run, poisson_truth())


def test_the_likelihood_under_a_gamma_prior(tmp_path):
    k = np.linspace(0.01, 20, 20_000)
    density = stats.gamma.pdf(k, GAMMA["shape"], scale=GAMMA["scale"])
    density *= stats.norm.pdf(MEAN, k, np.sqrt(k / N))
    density *= stats.chi2.pdf(VARIANCE, N - 1, scale=k / (N - 1))
    mean = np.average(k, weights=density)
    truth = {"k": {"mean": mean, "sd": math.sqrt(np.average((k - mean) ** 2, weights=density))}}
    assert mismatches(sample(poisson_problem(GAMMA, method="likelihood"), tmp_path), truth) == []
