"""Posteriors that are made to order, so that what they fix is known."""

import numpy as np
import pytest

from mfabc_hpc.model.priors import Parameter, quantile
from mfabc_hpc.results.identifiability import Identifiability, identify

WIDE = ("log-uniform", 0.01, 10.0)


def posterior(names, *measurements, prior=WIDE, seed=0):
    """By rejection from the prior. Each measurement is a function that is 1 to within 5%."""
    random = np.random.default_rng(seed)
    parameters = [Parameter(name, *prior) for name in names]
    draws = np.column_stack([quantile(each, random.random(300_000)) for each in parameters])
    misfit = sum(((each(*draws.T) - 1) / 0.05) ** 2 for each in measurements)
    return identify(parameters, draws[random.exponential(2, len(draws)) > misfit][:4000])


def fixed(found):
    return [[each.formula for each in ridge.fixed] for ridge in found.ridges]


def from_logs(names, logs):
    return identify([Parameter(name, *WIDE) for name in names], np.exp(np.column_stack(logs)))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("names", "function", "formula"),
    [
        ("ab", lambda a, b: a / b / 3, "a/b"),
        ("ab", lambda a, b: a / b, "a/b"),
        ("abc", lambda a, b, c: a * c, "a*c"),
        ("ab", lambda a, b: a * b**2, "a*b^2"),
        ("abc", lambda a, b, c: a * b / c, "a*b/c"),
        ("abcd", lambda a, b, c, d: a * b / c / d, "a*b/(c*d)"),
        ("ab", lambda a, b: a / (a + b) / 0.2, "a/b"),
        ("ab", lambda a, b: (a + b) / 3, "a + b"),
        ("ab", lambda a, b: (a + 2 * b) / 3, "a + 2*b"),
        ("ab", lambda a, b: a - b, "a - b"),
        ("abc", lambda a, b, c: (a + b + c) / 3, "a + b + c"),
    ],
)
def test_the_measured_combination_is_named(names, function, formula, seed):
    assert fixed(posterior(names, function, seed=seed)) == [[formula]]


def test_the_sentence_gives_what_is_fixed_and_what_is_free():
    found = posterior(["k_on", "k_off", "idle"], lambda on, off, _: on / off / 3)
    (ridge,) = found.ridges
    assert ridge.finding().message.startswith("Of k_on and k_off, only k_on/k_off is determined")
    assert (ridge.fixed[0].low, ridge.fixed[0].high) == pytest.approx((2.75, 3.25), rel=0.02)
    assert [each.formula for each in ridge.free] == ["k_on*k_off"]
    assert [each.formula for each in found.loose] == ["idle"]


@pytest.mark.parametrize(("function", "formula"), [(np.divide, "a/b"), (np.add, "a + b")])
def test_uniform_priors_from_zero(function, formula):
    assert fixed(posterior("ab", function, prior=("uniform", 0.0, 2.0))) == [[formula]]


def test_a_power_is_not_rounded_where_that_would_be_wide():
    (ridge,) = posterior("ab", lambda a, b: a * b**0.8).ridges
    assert ridge.fixed[0].formula == "a*b^0.8"


def test_two_ridges_and_a_chain_of_ratios():
    random = np.random.default_rng(0)
    (x, y), noise = random.uniform(-3, 1, (2, 3000)), random.normal(0, 0.03, (5, 3000))
    found = from_logs("abcde", np.array([x, x + 1, x - 1, y, -y - 2]) + noise)
    assert fixed(found) == [["a/b", "a/c"], ["d*e"]]
    assert [each.formula for each in found.ridges[0].free] == ["a*b*c"]


def test_nothing_is_said_of_narrow_parameters_however_correlated():
    random = np.random.default_rng(0)
    shared, own = random.normal(0, 0.1, 3000), random.normal(0, 0.005, (2, 3000))
    assert from_logs("ab", shared + own) == Identifiability([], [], [])


def test_a_prior_has_no_combinations():
    found = posterior("abcde", lambda *values: np.ones_like(values[0]))
    assert (found.ridges, found.modes, len(found.loose)) == ([], [], 5)


def test_two_modes_are_not_taken_for_the_line_through_them():
    random = np.random.default_rng(0)
    side, noise = np.where(random.random(3000) < 0.3, -2, 2), random.normal(0, 0.05, (2, 3000))
    found = from_logs("ab", np.array([side, -side]) + noise)
    assert (found.ridges, found.loose) == ([], [])
    assert [each.share_below for each in found.modes] == pytest.approx([0.3, 0.7], abs=0.03)


def test_neighbouring_integers_are_not_modes():
    random = np.random.default_rng(0)
    draws = np.column_stack([random.choice([5.0, 6.0], 2000), random.lognormal(0, 0.1, 2000)])
    found = identify([Parameter("n", "integer", 0, 20), Parameter("k", *WIDE)], draws)
    assert found == Identifiability([], [], [])


def test_a_few_distinct_draws_tell_nothing():
    line = np.repeat(np.linspace(-3, 1, 20), 100)
    assert from_logs("ab", [line, line]) == Identifiability()
