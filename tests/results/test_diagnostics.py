import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from mfabc_hpc.common.weights import kish_size
from mfabc_hpc.results.diagnostics import diagnose


def autoregressive(correlation, shape, seed=1):
    return lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=shape))


def sticky(draws, acceptance):
    moved = np.random.default_rng(2).random(draws.shape) < acceptance
    latest = np.maximum.accumulate(np.where(moved, np.arange(draws.shape[1]), 0), axis=1)
    return np.take_along_axis(draws, latest, axis=1)


CHAINS = {
    "independent": autoregressive(0, (4, 1000)),
    "odd length": autoregressive(0.9, (3, 1001)),
    "antithetic": autoregressive(-0.8, (4, 500)),
    "mostly rejecting": sticky(autoregressive(0.5, (8, 5000)), 0.04),
    "integer": np.round(autoregressive(0.9, (4, 2000)) / 4).astype("i4"),
    "apart": autoregressive(0.5, (4, 202)) + 5 * np.arange(4)[:, None],
    "unequal spread": autoregressive(0, (2, 1000)) * [[1], [4]],
    "shortest": autoregressive(0.99, (2, 50)),
}


@pytest.mark.parametrize("kind", CHAINS)
def test_agrees_with_arviz(kind):
    draws = CHAINS[kind]
    assert diagnose(draws) == pytest.approx((arviz.ess(draws), arviz.rhat(draws)), rel=1e-9)


def test_ess_of_an_autoregressive_process_is_its_closed_form():
    ess, _ = diagnose(autoregressive(0.8, (8, 20_000)))
    assert ess == pytest.approx(160_000 * (1 - 0.8) / (1 + 0.8), rel=0.1)


def test_declines_short_or_constant_chains():
    assert diagnose(autoregressive(0, (4, 49))) == (None, None)
    assert diagnose(np.full((4, 1000), 0.1)) == (None, None)


def test_chains_stuck_apart_have_no_r_hat_and_a_tiny_ess():
    ess, r_hat = diagnose(np.repeat([[0.1], [0.2], [0.7]], 1000, axis=1))
    assert r_hat is None
    assert ess < 4


def test_kish_size_ignores_the_scale_of_the_weights():
    assert kish_size(np.array([1e-200, 1e-200, 2e-200])) == pytest.approx(16 / 6)
