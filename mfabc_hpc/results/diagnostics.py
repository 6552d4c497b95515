"""Rank-normalised split R-hat and bulk effective sample size (ESS).

These follow Vehtari, Gelman, Simpson, Carpenter and Bürkner, Bayesian Analysis 16:667 (2021).
Each chain is cut in two, and each of the S draws becomes z = Φ⁻¹((rank − 3/8) / (S + 1/4)).
R-hat is the larger of the classical statistic on z, and on the same scores of |draw − median|.
ESS is S / τ, where τ sums the autocorrelations of z by Geyer's initial monotone sequence.
"""

import math

import numpy as np

FEWEST_DRAWS_PER_CHAIN = 50


def diagnose(draws: np.ndarray) -> tuple[float | None, float | None]:
    """The ESS and R-hat of (chain, draw) values; None where too short or constant to judge."""
    half = draws.shape[1] // 2
    if draws.shape[1] < FEWEST_DRAWS_PER_CHAIN:
        return None, None
    halves = np.concatenate([draws[:, :half], draws[:, -half:]]).ravel()

    # A chain repeats its state until it accepts, so only the stretches are ranked.
    starts, lengths = _stretches(halves)
    if len(starts) == 1:
        return None, None
    values, median = halves[starts], np.median(halves)
    del halves, starts

    bulk = _normal_scores(values, lengths).reshape(-1, half)
    ess, bulk_r_hat = _effective_size(bulk), _r_hat(bulk)
    del bulk
    if bulk_r_hat is None:
        return ess, None
    folded = _normal_scores(np.abs(values - median), lengths).reshape(-1, half)
    return ess, max(bulk_r_hat, _r_hat(folded) or 0.0)


def _normal_scores(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The scores of the sequence that repeats each value. Ties share their mean rank."""
    from scipy.special import ndtri

    order = np.argsort(values)
    firsts, ties = _stretches(values[order])
    counts = np.add.reduceat(lengths[order], firsts)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    del firsts, counts
    scores = np.empty(len(values))
    scores[order] = np.repeat(ndtri((ranks - 3 / 8) / (lengths.sum() + 1 / 4), out=ranks), ties)
    return np.repeat(scores, lengths)


def _stretches(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each stretch of equal values starts, and its length."""
    starts = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1]]))
    return starts, np.diff(starts, append=len(values))


def _r_hat(chains: np.ndarray) -> float | None:
    if np.array_equal(chains.min(axis=1), chains.max(axis=1)):
        return None
    within = chains.var(axis=1, ddof=1).mean()
    between = chains.mean(axis=1).var(ddof=1)
    return math.sqrt(between / within + 1 - 1 / chains.shape[1])


def _effective_size(chains: np.ndarray) -> float:
    length = chains.shape[1]
    autocovariance = _mean_autocovariance(chains)
    within = autocovariance[0] * length / (length - 1)
    total = autocovariance[0] + chains.mean(axis=1).var(ddof=1)
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1

    pairs = correlation[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    kept = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    next_even_lag = max(correlation[2 * kept], 0)
    time = 2 * np.minimum.accumulate(pairs[:kept]).sum() - 1 + next_even_lag
    return float(chains.size / max(time, 1 / math.log10(chains.size)))


def _mean_autocovariance(chains: np.ndarray) -> np.ndarray:
    """Averaged over chains as power spectra, so that one inverse transform serves them all."""
    length = chains.shape[1]
    padded = min(odd << math.ceil(math.log2(2 * length / odd)) for odd in (1, 3, 5, 9, 15))
    power = np.zeros(padded // 2 + 1)
    for chain in chains:
        spectrum = np.fft.rfft(chain - chain.mean(), padded)
        power += spectrum.real**2 + spectrum.imag**2
    return np.fft.irfft(power, padded)[:length] / chains.size
