"""The normal distribution of the statistics, at each of many parameter values."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Discrepancy(NamedTuple):
    """The error model's part of the covariance. The last axis of each array is for the rows.

    A loading is how far one sd of an effect moves a statistic.
    """

    own_sd: np.ndarray  # (statistic, row): of the independent errors
    of_batches: np.ndarray  # (statistic, effect, row): loadings, with other values in each block
    of_replicates: np.ndarray  # the same, with one value for all the blocks of a replicate
    replicates: np.ndarray  # (statistic,): the number of each one's replicate

    @property
    def variances(self) -> np.ndarray:
        """What all of it adds to each statistic's variance, as (statistic, row)."""
        loadings = np.concatenate([self.of_batches, self.of_replicates], axis=1)
        return np.square(self.own_sd) + np.square(loadings).sum(axis=1)

    def draw(self, blocks: tuple[slice, ...], random: np.random.Generator) -> np.ndarray:
        """Errors with this covariance, as (row, statistic)."""
        errors = self.own_sd * random.standard_normal(self.own_sd.shape)
        for loadings, owners in self.levels(blocks):
            effects = random.standard_normal((owners.max() + 1, *loadings.shape[1:]))
            errors += (loadings * effects[owners]).sum(axis=1)
        return errors.T

    def levels(self, blocks: tuple[slice, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Both kinds of loading, each with the number of what shares a value of its effects."""
        batches = np.repeat(range(len(blocks)), [block.stop - block.start for block in blocks])
        return [(self.of_batches, batches), (self.of_replicates, self.replicates)]


@dataclass(frozen=True)
class Correlations:
    """Those of the sampling noise. Different blocks come from different cells, and have none."""

    matrix: np.ndarray
    blocks: tuple[slice, ...]

    @cached_property
    def whitening(self) -> np.ndarray:
        return np.linalg.inv(np.linalg.cholesky(self.matrix)).T

    @cached_property
    def by_size(self) -> list[np.ndarray]:
        """The places of the blocks of each size, as (place in the block, block)."""
        places = defaultdict(list)
        for block in self.blocks:
            places[block.stop - block.start].append(np.arange(block.start, block.stop))
        return [np.transpose(own) for own in places.values()]


@dataclass(frozen=True)
class Normals:
    """A normal distribution for each row, whose covariance is sd·correlations·sd + discrepancy."""

    mean: np.ndarray  # (row, statistic), as is the next
    sd: np.ndarray
    correlations: Correlations
    discrepancy: Discrepancy | None = None

    def log_density(self, statistics: np.ndarray) -> np.ndarray:
        whitened, log_volume, shared = self._whiten_blocks(statistics)
        squares = np.einsum("ij,ij->i", whitened, whitened)
        for own, loadings in shared:
            # By Woodbury's identity, a replicate's effects need only a small matrix.
            size, projected = loadings.shape[1], np.einsum("sen,ns->en", loadings, whitened[:, own])
            products = np.einsum("sen,sfn->efn", loadings, loadings) + np.eye(size)[..., None]
            solved, pivots = _solve_by_cholesky(products, projected[None])
            squares -= np.square(solved[0]).sum(axis=0)
            log_volume += np.log(pivots).sum(axis=0)
        return -log_volume - (squares + self.mean.shape[1] * np.log(2 * np.pi)) / 2

    def whitened(self, statistics: np.ndarray) -> np.ndarray:
        """Independent standard normal numbers, if the statistics follow these distributions."""
        whitened, _, shared = self._whiten_blocks(statistics)
        for own, loadings in shared:
            # The inverse square root of 1 + L·Lᵀ, by the eigenvectors of the small Lᵀ·L.
            values, axes = np.linalg.eigh(np.einsum("sen,sfn->nef", loadings, loadings))
            along = np.einsum("sen,nef->nsf", loadings, axes)
            roots = np.sqrt(1 + np.maximum(values, 0))
            removed = np.einsum("nsf,ns->nf", along, whitened[:, own]) / (roots * (1 + roots))
            whitened[:, own] -= np.einsum("nsf,nf->ns", along, removed)
        return whitened

    def _whiten_blocks(
        self, statistics: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """Take out all the covariance that lies within blocks.

        Returns:
            The whitened residuals; the log of the volume that this takes away; and for each
            replicate with effects, the places of its statistics and its whitened loadings.
        """
        residuals, log_volume = (statistics - self.mean) / self.sd, np.log(self.sd).sum(axis=1)
        if (added := self.discrepancy) is None:
            whitening = self.correlations.whitening
            return residuals @ whitening, log_volume - np.log(whitening.diagonal()).sum(), []
        sd = self.sd.T
        own_variances, of_batches = np.square(added.own_sd / sd), added.of_batches / sd[:, None]
        sides = np.concatenate([residuals.T[:, None], added.of_replicates / sd[:, None]], axis=1)
        for places in self.correlations.by_size:
            loadings = of_batches[places]
            covariances = np.einsum("iben,jben->ijbn", loadings, loadings)
            covariances += self.correlations.matrix[places[:, None], places][..., None]
            covariances[np.diag_indices(len(places))] += own_variances[places]
            solved, pivots = _solve_by_cholesky(covariances, np.moveaxis(sides[places], 2, 0))
            sides[places] = np.moveaxis(solved, 0, 2)
            log_volume += np.log(pivots).sum(axis=(0, 1))
        shared = []
        if added.of_replicates.shape[1]:
            for replicate in range(added.replicates.max() + 1):
                own = np.flatnonzero(added.replicates == replicate)
                shared.append((own, sides[own, 1:]))
        return sides[:, 0].T, log_volume, shared


def _solve_by_cholesky(matrices: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L⁻¹ times each of the `sides`, and L's diagonal, for thousands of small matrices.

    The matrices lie along the axes after the second. LAPACK would take them one by one, at several
    times the cost.
    """
    size, factor = len(matrices), np.concatenate([matrices, sides])
    for j in range(size):
        column = factor[j:, j] - np.einsum("ik...,k...->i...", factor[j:, :j], factor[j, :j])
        factor[j:, j] = column / np.sqrt(column[0])
    return factor[size:], factor[np.diag_indices(size)]
