"""The Poisson and binomial counts of leaves, cell values and readings, against scipy's laws."""

import ctypes

import numpy as np
import pytest
from master_equation import p_value
from scipy import stats
from simulated_models import FALSE_ALARM, SEED

from mfabc_hpc.engines.codegen.counts import load_count_functions
from mfabc_hpc.engines.gillespie.layout import PADDING

CELLS = 400_000


def draw(function, counts, arguments, cells=CELLS, first_cell=0):
    counts, arguments = (np.resize(each, cells + PADDING) * 1.0 for each in (counts, arguments))
    beyond = counts[cells:].copy()
    prototype = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 6)
    call = prototype(getattr(load_count_functions(), function))
    assert not call(counts.ctypes.data, arguments.ctypes.data, cells, SEED, first_cell)
    np.testing.assert_array_equal(counts[cells:], beyond)
    return counts[:cells]


def fit_of(counts, law):
    edges = np.unique(np.floor(law.mean() + law.std() * np.linspace(-4, 4, 100)))
    observed = np.bincount(np.searchsorted(edges, counts), minlength=len(edges) + 1)
    return p_value(observed, np.diff(law.cdf(edges), prepend=0, append=1))


@pytest.mark.parametrize("mean", [0.01, 1, 20.5, 63.99, 64, 300.3, 1e5])
def test_poisson_counts(mean):
    assert fit_of(draw("add_poisson", 7, mean) - 7, stats.poisson(mean)) > FALSE_ALARM


@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (5, 0.5),
        (40, 0.93),
        (127, 0.5),
        (128, 0.5),
        (900, 0.8),
        (1000, 0.011),
        (10**6, 0.1),
    ],
)
def test_binomial_counts(n, p):
    counts = draw("thin", n, p)
    assert 0 <= counts.min() <= counts.max() <= n
    assert fit_of(counts, stats.binom(n, p)) > FALSE_ALARM


def test_huge_counts_have_their_limiting_laws():
    assert fit_of(draw("add_poisson", 0, 4e15), stats.norm(4e15, 4e15**0.5)) > FALSE_ALARM
    assert fit_of(draw("thin", 8e15, 0.5), stats.norm(4e15, 2e15**0.5)) > FALSE_ALARM
    assert fit_of(draw("thin", 4e15, 1e-15), stats.poisson(4)) > FALSE_ALARM
    assert fit_of(draw("thin", 4e15, 1e-13), stats.poisson(400)) > FALSE_ALARM


def test_the_check_notices_a_mean_that_is_slightly_wrong():
    assert fit_of(draw("add_poisson", 0, 100), stats.poisson(100.3)) < FALSE_ALARM


def test_what_is_certain():
    assert (draw("add_poisson", 3, 0, 99) == 3).all()
    assert (draw("thin", 0, 0.5, 99) == 0).all()
    assert (draw("thin", 500, [0, 1], 98) == np.resize([0, 500], 98)).all()


@pytest.mark.parametrize(("function", "largest"), [("thin", 1), ("add_poisson", 200)])
def test_a_cells_count_does_not_depend_on_its_neighbours(function, largest):
    arguments = largest * np.random.default_rng(SEED).random(200)
    alone = [draw(function, 400, each, 1, cell)[0] for cell, each in enumerate(arguments)]
    assert draw(function, 400, arguments, 200).tolist() == alone
