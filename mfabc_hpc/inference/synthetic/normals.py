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

    @property
    def own_sd(self) -> np.ndarray:
        """The part that a statistic does not share with its group."""
        return self.sd * np.sqrt(1 - self.correlation)[:, None]

    def draw(self, random: np.random.Generator) -> np.ndarray:
        own, common = random.standard_normal((2, *self.sd.shape))
        share = self.correlation[:, None]
        return self.sd * (np.sqrt(1 - share) * own + np.sqrt(share) * common[:, self.groups])

    def covariance(self, block: slice, units: np.ndarray) -> np.ndarray:
        """(statistic, statistic, row)"""
        sd, groups = (self.sd[:, block] / units[:, block]).T.copy(), self.groups[block]
        together = (groups[:, None] == groups)[..., None] * self.correlation
        together[np.diag_indices(len(groups))] = 1
        return together * sd[:, None] * sd


@dataclass(frozen=True)
class Correlations:
    """Statistics in different blocks come from different cells, and have none."""

    matrix: np.ndarray
    blocks: tuple[slice, ...]

    @cached_property
    def whitening(self) -> np.ndarray:
        return np.linalg.inv(np.linalg.cholesky(self.matrix)).T


@dataclass(frozen=True)
class Normals:
    """The covariance is sd·correlations·sd plus the discrepancy's."""

    mean: np.ndarray  # (row, statistic), as is the next
    sd: np.ndarray
    correlations: Correlations
    discrepancy: Errors | None

    def whitened(self, statistics: np.ndarray) -> np.ndarray:
        """Independent standard normal numbers, if the statistics follow these laws."""
        return self._whiten(statistics)[0]

    def log_density(self, statistics: np.ndarray) -> np.ndarray:
        whitened, log_volume = self._whiten(statistics)
        squares = np.einsum("ij,ij->i", whitened, whitened)
        return -log_volume - (squares + self.mean.shape[1] * np.log(2 * np.pi)) / 2

    def _whiten(self, statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the log of the volume that this takes away."""
        residuals, log_volume = (statistics - self.mean) / self.sd, np.log(self.sd).sum(axis=1)
        if self.discrepancy is None:
            whitening = self.correlations.whitening
            return residuals @ whitening, log_volume - np.log(whitening.diagonal()).sum()
        for block in self.correlations.blocks:
            covariances = self.discrepancy.covariance(block, self.sd)
            covariances += self.correlations.matrix[block, block, None]
            solved, pivots = _solve_by_cholesky(covariances, residuals[:, block].T)
            residuals[:, block] = solved.T
            log_volume += np.log(pivots).sum(axis=0)
        return residuals, log_volume


def _solve_by_cholesky(matrices: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L⁻¹·right and L's diagonal, for thousands of small matrices along the last axis.

    LAPACK would take them one by one, at several times the cost.
    """
    factor = np.concatenate([matrices, right[None]])
    for j in range(len(matrices)):
        column = factor[j:, j] - np.einsum("ikn,kn->in", factor[j:, :j], factor[j, :j])
        factor[j:, j] = column / np.sqrt(column[0])
    return factor[-1], factor.diagonal().T
