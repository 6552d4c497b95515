"""A log probability that is smooth in some value of a cell, from its values at a few knots.

Only the nearest knots are used, so a distant one that is lost in rounding does no harm.
"""

from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.master_equation.outcomes import Outcomes

# How many knots each cell takes. Those of an intensity are uneven, so it takes fewer.
_FOR_A_COLUMN, _FOR_AN_INTENSITY = 6, 4


def _lagrange(knots: np.ndarray, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of the knots about each value, and their weights, both as (count, value)."""
    count = min(count, len(knots))
    first = (knots.searchsorted(values) - count // 2).clip(0, len(knots) - count)
    places, weights = first + np.arange(count)[:, None], np.ones((count, len(values)))
    for own, other in np.argwhere(~np.eye(count, dtype=bool)):
        weights[own] *= (values - knots[places[other]]) / (
            knots[places[own]] - knots[places[other]]
        )
    return places, weights


def even_knots(measured: np.ndarray, count: int) -> np.ndarray:
    """Knots for a column of measured values, which are the values themselves if those are few."""
    distinct = np.unique(measured)
    if len(distinct) <= count:
        return distinct
    return (np.geomspace if distinct[0] > 0 else np.linspace)(distinct[0], distinct[-1], count)


def share_of_knots(knots: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Each knot's weight, as (knot, cell). Positive values are taken by their logarithms."""
    if knots[0] > 0:
        knots, measured = np.log(knots), np.log(measured)
    shares = np.zeros((len(knots), len(measured)))
    np.put_along_axis(shares, *_lagrange(knots, measured, _FOR_A_COLUMN), axis=0)
    return shares


class Intensities(NamedTuple):
    """A few outcomes of one intensity, from which those of a whole batch are interpolated."""

    knots: Outcomes
    places: np.ndarray
    weights: np.ndarray

    def spread(self, logs: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The batch's log densities and their relative errors, from the knots'."""
        terms = (
            logs[:, own] * weights for own, weights in zip(self.places, self.weights, strict=True)
        )
        nearest = np.take_along_axis(self.places, self.weights.argmax(axis=0)[None], 0)[0]
        return sum(terms, np.zeros(())), slack[:, nearest]


def few_intensities(outcomes: Outcomes, count: int) -> Intensities | None:
    """About `count` knots, if the outcomes are many more and differ in a single number.

    Half of the knots go by the cells' ranks and half by their values, so that no gap is wide in
    either.
    """
    if outcomes.values[0].size > 1 or outcomes.columns or len(outcomes.weights) <= 2 * count:
        return None
    values = outcomes.values.ravel()  # which are distinct, and rise
    position = (values - values[0]) / np.ptp(values) + np.linspace(0, 1, len(values))
    after = position.searchsorted(np.linspace(0, 2, count)).clip(1, len(values) - 1)
    is_in_gap = np.diff(position)[after - 1] > 2 / count
    chosen = np.unique([0, *after, *(after[is_in_gap] - 1)])
    knots = Outcomes(
        outcomes.times, outcomes.values[chosen], outcomes.weights[chosen], outcomes.rows[chosen], {}
    )
    return Intensities(knots, *_lagrange(values[chosen], values, _FOR_AN_INTENSITY))
