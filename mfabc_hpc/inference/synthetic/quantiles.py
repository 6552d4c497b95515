"""A histogram as smoothed quantiles, which is how it is fitted where batches differ.

A batch can move by more than its histogram's width. The share of its cells below a fixed edge then
saturates, while the logarithm of a quantile goes on moving in proportion to those of the rates. So
with quantiles, each batch's effects can be integrated out as if they were linear.

A smoothed quantile averages the sorted cells under a triangle, which peaks at its own level and
ends at its neighbours'. That makes it smooth for counts too. Where many cells hold 0, their share
is a statistic of its own, and the quantiles are those of the other cells.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np


class Quantiles(NamedTuple):
    """The statistics that stand for one histogram: the zeros' if any, and one for each level."""

    levels: np.ndarray
    zero_edge: float | None  # cells at or below it count as zeros

    @classmethod
    def at_edges(cls, cells: np.ndarray, edges: np.ndarray) -> "Quantiles":
        """Those whose levels are the shares of these sorted cells below a histogram's edges."""
        below = np.searchsorted(cells, edges, side="right")
        if cells[0] == 0 == cells[below[0] - 1]:
            return cls((below[1:] - below[0]) / (len(cells) - below[0]), edges[0])
        return cls(below / len(cells), None)

    @property
    def size(self) -> int:
        return len(self.levels) + (self.zero_edge is not None)

    def of(self, cells: np.ndarray) -> np.ndarray:
        """The statistics of each row of sorted cells."""
        rows, n = cells.shape
        zeros = self._zeros(cells)
        first = np.minimum(zeros, n - 1)[:, None]
        knots = first + np.r_[0, self.levels, 1] * (n - first)
        # A triangle's average is a second difference of the twice integrated quantile function.
        whole = np.minimum(knots.astype(int), n - 1)
        sums = cells.cumsum(axis=1)
        own, once, twice = (
            each[np.arange(rows)[:, None], whole] for each in (cells, sums, sums.cumsum(axis=1))
        )
        back = whole + 1 - knots
        integrals = twice - once / 2 - once * back + own * back**2 / 2
        means = np.diff(integrals) / np.diff(knots)
        quantiles = 2 * np.diff(means) / (knots[:, 2:] - knots[:, :-2])
        if self.zero_edge is None:
            return quantiles
        # The mean of a Poisson distribution with this many zeros, which also moves with the rates.
        return np.column_stack([-np.log((zeros + 0.5) / (n + 1)), quantiles])

    def standard_errors(self, cells: np.ndarray) -> np.ndarray:
        """Those of one sorted sample's statistics, from the influence of each of its cells."""
        n, zeros = len(cells), int(self._zeros(cells[None])[0])
        gaps = np.diff(cells[zeros:])
        places, knots = np.arange(1, len(gaps) + 1) / (len(gaps) + 1), np.r_[0, self.levels, 1]
        errors = [] if self.zero_edge is None else [np.sqrt(1 / (zeros + 0.5) - 1 / (n + 1))]
        for first in range(len(self.levels)):
            own = knots[first : first + 3]
            triangle = np.interp(places, own, [0, 2 / (own[2] - own[0]), 0])
            errors.append(np.r_[0, np.cumsum(triangle * gaps)].std() / np.sqrt(len(gaps) + 1))
        return np.array(errors)

    def expected(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """A rough and smooth guess from the moments, for a regression to correct.

        The zeros are those of a negative binomial distribution, and the other cells log-normal.
        """
        fano = variance / mean + 1e-9
        of_zeros = mean * np.log(fano) / (fano - 1)
        others = 1.0 if self.zero_edge is None else -np.expm1(-of_zeros)
        log_variance = np.log((1 + fano / mean) * others).clip(1e-12)[:, None]
        normals = np.array([NormalDist().inv_cdf(level) for level in self.levels])
        factors = np.exp(normals * np.sqrt(log_variance) - log_variance / 2)
        quantiles = (mean / others)[:, None] * factors
        return quantiles if self.zero_edge is None else np.column_stack([of_zeros, quantiles])

    def _zeros(self, cells: np.ndarray) -> np.ndarray:
        if self.zero_edge is None:
            return np.zeros(len(cells), int)
        return np.count_nonzero(cells <= self.zero_edge, axis=1)
