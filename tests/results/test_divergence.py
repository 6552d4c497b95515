import math

import numpy as np
import pytest

from mfabc_hpc.errors import InputError
from mfabc_hpc.results.divergence import kl_divergence

DRAWS = 300_000


@pytest.fixture
def random():
    return np.random.default_rng(1)


@pytest.mark.parametrize(("shift", "sd"), [(0.3, 1), (1, 1), (0, 1.3), (0.5, 0.8)])
def test_two_normals_give_the_closed_form(random, shift, sd):
    exact = (sd**2 + sd**-2 - 2 + shift**2 * (1 + sd**-2)) / 4
    found = kl_divergence(random.normal(size=DRAWS), random.normal(shift, sd, DRAWS))
    assert found == pytest.approx(exact, rel=0.04)


def test_two_poissons_give_the_closed_form(random):
    found = kl_divergence(random.poisson(4, DRAWS), random.poisson(5, DRAWS))
    assert found == pytest.approx(math.log(5 / 4) / 2, rel=0.03)


def test_logarithmic_bins_resolve_draws_over_many_decades(random):
    p, q = random.lognormal(0, 5, DRAWS), random.lognormal(5, 5, DRAWS)
    assert kl_divergence(p, q, logarithmic=True) == pytest.approx(0.5, rel=0.03)


def test_weights_count_as_repeated_draws():
    found = kl_divergence([0, 1], [0, 1, 1, 1], p_weights=[3, 1])
    assert found == pytest.approx(math.log(3) / 2)


def test_an_empty_bin_is_discounted_by_one_in_ten_million():
    exact = (0.2 * math.log(1 / 0.8) + 0.2 * math.log(0.2 / 1e-7)) / 2
    assert kl_divergence([5] * 10, [5] * 8 + [6] * 2) == pytest.approx(exact, rel=1e-5)


def test_is_symmetric_and_ignores_units(random):
    p, q = random.gamma(3, size=(4, 500)), random.gamma(4, size=900)
    assert kl_divergence(p, q) == pytest.approx(kl_divergence(q * 1e-30, p * 1e-30))


@pytest.mark.parametrize("draws", [[0.0], [0.1] * 5, [7], [1.0, 2.5, 9.0], [0, 2**31 - 1]])
def test_equal_draws_give_zero(draws):
    assert kl_divergence(draws, draws) == 0


@pytest.mark.parametrize(
    ("p", "options", "message"),
    [
        ([], {}, "non-empty"),
        ([1, math.nan], {}, "finite"),
        (["a"], {}, "numbers"),
        ([[1], [1, 2]], {}, "numbers"),
        ([1, 2], {"p_weights": [1]}, "shape of p"),
        ([1, 2], {"p_weights": [0, 0]}, "not all zero"),
        ([1, 2], {"p_weights": [1, math.nan]}, "finite"),
        ([1, 2], {"p_weights": ["a", "b"]}, "p_weights"),
        ([0.0, 2.0], {"logarithmic": True}, "positive"),
        ([1, 2], {"bins": 1}, "at least 2 bins"),
    ],
)
def test_refuses_bad_input(p, options, message):
    with pytest.raises(InputError, match=message):
        kl_divergence(p, [1, 2], **options)
