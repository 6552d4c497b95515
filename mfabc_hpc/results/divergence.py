"""The symmetrised Kullback-Leibler divergence between two sets of draws.

KL = ½ (D(P‖Q) + D(Q‖P)) = ½ Σ (pᵢ − qᵢ) log(pᵢ / qᵢ), in nats, over histograms on common bins.
By absolute discounting, a bin that only one side fills gets 10⁻⁷ on the other side, and that
side's filled bins pay for it in equal parts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mfabc_hpc.errors import InputError

BINS = 50
MOST_INTEGER_BINS = 200
TAIL = 0.0005
DISCOUNT = 1e-7


@dataclass(frozen=True)
class Marginal:
    """One parameter's draws. An integer dtype marks an integer parameter."""

    draws: np.ndarray
    weights: np.ndarray | None = None
    logarithmic: bool = False

    @property
    def is_integer(self) -> bool:
        return self.draws.dtype.kind in "iu"

    @cached_property
    def span(self) -> tuple[float, float]:
        """The range that holds all but the far tails."""
        lowest, highest = np.quantile(
            self.draws, [TAIL, 1 - TAIL], method="inverted_cdf", weights=self.weights
        )
        return float(lowest), float(highest)

    def part(self, index: slice | tuple[slice, slice]) -> Marginal:
        """Some of the draws, with their weights."""
        weights = None if self.weights is None else self.weights[index]
        return Marginal(self.draws[index], weights, self.logarithmic)

    def histogram(self, edges: np.ndarray) -> np.ndarray:
        """The weight in each bin, where the outermost bins take the tails too."""
        open_ended = np.concatenate([[-np.inf], edges[1:-1], [np.inf]])
        return np.histogram(self.draws, open_ended, weights=self.weights)[0]


def kl_divergence(
    p: ArrayLike,
    q: ArrayLike,
    *,
    p_weights: ArrayLike | None = None,
    q_weights: ArrayLike | None = None,
    bins: int = BINS,
    logarithmic: bool = False,
) -> float:
    """Measure how far apart two posteriors of one parameter are, from their draws.

    Args:
        p: The first set of draws, as an array of any shape.
        q: The second set. The order of the two does not matter.
        p_weights: A weight for each of the first draws. By default they count alike.
        q_weights: The same for the second.
        bins: How many bins cover the central 99.9% of both sets. Two integer arrays get a bin for
            each integer instead, up to 200.
        logarithmic: Whether the bins are of equal ratio, and not of equal width.

    Returns:
        The symmetrised Kullback-Leibler divergence between their histograms, in nats. Few draws
        inflate it, so compare it with that between two halves of one set.

    Raises:
        InputError: A set is empty or not finite, or is not positive for logarithmic bins; weights
            do not match their draws; or there are fewer than 2 bins.
    """
    if bins < 2:
        raise InputError(f"kl_divergence needs at least 2 bins, not {bins}.")
    first = _checked("p", p, p_weights, logarithmic)
    second = _checked("q", q, q_weights, logarithmic)
    edges = common_edges(first, second, bins=bins)
    return histogram_divergence(first.histogram(edges), second.histogram(edges))


def common_edges(*marginals: Marginal, bins: int = BINS) -> np.ndarray:
    """The edges of bins that suit all the marginals."""
    if all(marginal.is_integer for marginal in marginals):
        return integer_edges(
            min(int(marginal.draws.min()) for marginal in marginals),
            max(int(marginal.draws.max()) for marginal in marginals),
            bins,
            MOST_INTEGER_BINS,
        )
    lowest = min(marginal.span[0] for marginal in marginals)
    highest = max(marginal.span[1] for marginal in marginals)
    if math.isclose(lowest, highest, rel_tol=1e-12):
        margin = abs(lowest) / 100 or 1.0
        lowest, highest = lowest - margin, highest + margin
    spaced = np.geomspace if marginals[0].logarithmic else np.linspace
    return spaced(lowest, highest, bins + 1)


def integer_edges(lowest: int, highest: int, bins: int, most: int) -> np.ndarray:
    """A bin for each of up to `most` integers; or else about `bins` bins of whole width."""
    count = highest - lowest + 1
    width = 1 if count <= most else math.ceil(count / bins)
    return lowest - 0.5 + np.append(np.arange(0, count, width), count)


def histogram_divergence(first: np.ndarray, second: np.ndarray) -> float:
    """The symmetrised KL divergence between two histograms on the same bins, of any totals."""
    used = (first > 0) | (second > 0)
    p, q = _discounted(first[used]), _discounted(second[used])
    return float(np.sum((p - q) * np.log(p / q)) / 2)


def _discounted(histogram: np.ndarray) -> np.ndarray:
    filled = np.count_nonzero(histogram)
    payment = DISCOUNT * (len(histogram) - filled) / filled
    shares = np.maximum(histogram / histogram.sum() - payment, DISCOUNT)
    return shares / shares.sum()


def _checked(name: str, draws: ArrayLike, weights: ArrayLike | None, logarithmic: bool) -> Marginal:
    values = _numbers(draws)
    if not values.size or not np.isfinite(values).all():
        raise InputError(f"kl_divergence: {name} must be a non-empty array of finite numbers.")
    if logarithmic and values.min() <= 0:
        raise InputError(f"kl_divergence: {name} must be positive for logarithmic bins.")
    if weights is None:
        return Marginal(values, None, logarithmic)
    shares = _numbers(weights).astype(float)
    if shares.shape != values.shape or shares.min() < 0 or not 0 < shares.sum() < math.inf:
        raise InputError(
            f"kl_divergence: {name}_weights must have the shape of {name}, and be finite, "
            "not negative and not all zero."
        )
    return Marginal(values, shares, logarithmic)


def _numbers(given: ArrayLike) -> np.ndarray:
    """An empty array for anything but an array of numbers."""
    try:
        values = np.asarray(given)
    except ValueError:
        return np.empty(0)
    return values if values.dtype.kind in "iuf" else np.empty(0)
