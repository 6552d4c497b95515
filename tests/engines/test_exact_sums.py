"""Sums come out the same however their terms are ordered and shared."""

import math

import numpy as np
import pytest
from simulated_models import model

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.common.limits import LARGEST_TERM
from mfabc_hpc.engines.codegen.native import Bound
from mfabc_hpc.engines.gillespie.exact_sums import add_up, place_values, total_of

RANDOM = np.random.default_rng(1)
TERMS = {
    "counts": (RANDOM.integers(0, 2**31, 1000).astype(float) ** 2, True),
    "the largest squares": (np.full(1000, LARGEST_TERM**2), True),
    "reals": (RANDOM.normal(size=1000) * 10 ** RANDOM.uniform(-12, 12, 1000), False),
    "cancellation": (np.array([1e16, 1.0, -1e16, 1e-9] * 250), False),
    "ties": (np.array([0.5, 1.5, -0.5, 2.0**37, 2.0**-39] * 200), False),
}


def _add_up(terms, largest, places, digits, _):
    add_up(terms, largest, places, digits)
    return 0


def digits_of(terms, places):
    digits = np.zeros(len(places), np.int64)
    Bound(_add_up, terms.copy(), np.abs(terms).max(initial=0), places, digits)()
    return digits


@pytest.mark.parametrize("kind", TERMS)
def test_any_order_and_any_shares_give_the_same_digits(kind):
    terms, whole = TERMS[kind]
    places, random = place_values(whole), np.random.default_rng(2)
    digits = digits_of(terms, places)
    assert total_of(digits, places) == pytest.approx(math.fsum(terms), rel=1e-15)
    # Sorting leaves some shares with only small terms, for which the high places are skipped.
    for order in (np.argsort(abs(terms)), random.permutation(len(terms))):
        for ranks in (2, 7, 1500):
            shares = np.array_split(terms[order], ranks)
            assert np.array_equal(sum(digits_of(share, places) for share in shares), digits)


def test_equal_samples_have_no_variance():
    observe = "data.observe = { third = 'X / 3', tiny = 'X * 1e-9', huge = 'X * 1e7 / 7' }"
    simulated = simulate(model("X = 1000003", {"X ->": 0}, observe), [1], n=1001)
    assert simulated.mean[0] == pytest.approx(1000003 * np.array([1 / 3, 1e-9, 1e7 / 7]), rel=1e-14)
    assert not simulated.variance.any()


@pytest.mark.parametrize("count", [1e7, 1e8, 2**31 - 100])
@pytest.mark.parametrize("data", ["observe = 'X'", "observe = 'X / 4'", "cells_per_sample = 3"])
def test_a_large_count_does_not_hide_a_small_variance(count, data):
    tables = f"data.{data}" + ("" if "observe" in data else "\ndata.observe = 'X'")
    large, small = (
        simulate(model(f"X = {start:.0f}", {"-> X": 1}, tables), [1], n=500) for start in (count, 0)
    )
    assert large.variance == pytest.approx(small.variance, rel=1e-9)
