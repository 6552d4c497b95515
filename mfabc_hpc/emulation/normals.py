"""A normal law of the statistics for each of many parameter values."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Errors(NamedTuple):
    """Errors beyond sampling noise. Those of one group of statistics are correlated."""

    sd: np.ndarray  # (row, statistic)
    correlation: np.ndarray  # (row,)
    groups: np.ndarray  # (statistic,)

    def draw(self, random: np.random.Generator) -> np.ndarray:
        own, common = random.standard_normal((2, *self.sd.shape))
        share = self.correlation[:, None]
        return self.sd * (np.sqrt(1 - share) * own + np.sqrt(share) * common[:, self.groups])

    def covariance(self, block: slice, units: np.ndarray) -> np.ndarray:
        sd, groups = self.sd[:, block] / units[:, block], self.groups[block]
        together = self.correlation[:, None, None] * (groups[:, None] == groups)
        return np.maximum(together, np.eye(len(groups))) * sd[:, :, None] * sd[:, None]


@dataclass(frozen=True)
class Normals:
    """The covariance is sd·R·sd plus the discrepancy's, where the correlations R come in blocks."""

    mean: np.ndarray  # (row, statistic), as is the next
    sd: np.ndarray
    discrepancy: Errors | None
    blocks: tuple[slice, ...]
    correlations: tuple[np.ndarray, ...]

    def whitened(self, statistics: np.ndarray) -> np.ndarray:
        """Independent standard normal numbers, if the statistics follow these laws."""
        residuals = (statistics - self.mean) / self.sd
        for block, factor in zip(self.blocks, self._factors, strict=True):
            residuals[:, block] = _solve(factor, residuals[:, block])
        return residuals

    def log_density(self, statistics: np.ndarray) -> np.ndarray:
        diagonals = (np.diagonal(factor, axis1=-2, axis2=-1) for factor in self._factors)
        log_volume = np.log(self.sd).sum(axis=1) + sum(
            np.log(own).sum(axis=-1) for own in diagonals
        )
        squares = np.square(self.whitened(statistics)).sum(axis=1)
        return -log_volume - (squares + self.mean.shape[1] * np.log(2 * np.pi)) / 2

    @cached_property
    def _factors(self) -> list[np.ndarray]:
        """Cholesky's, of each block in units of `sd`. With a discrepancy, each row has its own."""
        if self.discrepancy is None:
            return [np.linalg.cholesky(correlation) for correlation in self.correlations]
        return [
            np.linalg.cholesky(correlation + self.discrepancy.covariance(block, self.sd))
            for block, correlation in zip(self.blocks, self.correlations, strict=True)
        ]


def _solve(factor: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if factor.ndim == 2:
        return rows @ np.linalg.inv(factor).T
    solved = np.empty_like(rows)
    for i in range(rows.shape[1]):
        known = np.einsum("nj,nj->n", factor[:, i, :i], solved[:, :i])
        solved[:, i] = (rows[:, i] - known) / factor[:, i, i]
    return solved
