"""The normal distribution of the statistics, at each of many parameter values."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.codegen.native import Bound, compiled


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


@dataclass(frozen=True)
class Normals:
    """A normal distribution for each row, whose covariance is sd·correlations·sd + discrepancy."""

    mean: np.ndarray  # (row, statistic), as is the next
    sd: np.ndarray
    correlations: Correlations
    discrepancy: Discrepancy | None = None

    def log_density(self, statistics: np.ndarray) -> np.ndarray:
        whitened, log_volume, loadings = self._whiten_blocks(statistics)
        squares = np.einsum("ij,ij->i", whitened, whitened)
        for own in self._replicates:
            # By Woodbury's identity, a replicate's effects need only a small matrix.
            solved, pivots = _solve_by_cholesky(*_normal_equations(loadings[own], whitened[:, own]))
            squares -= np.square(solved[0]).sum(axis=0)
            log_volume += np.log(pivots).sum(axis=0)
        return -log_volume - (squares + self.mean.shape[1] * np.log(2 * np.pi)) / 2

    def whitened(self, statistics: np.ndarray) -> np.ndarray:
        """Independent standard normal numbers, if the statistics follow these distributions."""
        whitened, _, loadings = self._whiten_blocks(statistics)
        for own in self._replicates:
            # The inverse square root of 1 + L·Lᵀ, by the eigenvectors of the small Lᵀ·L.
            values, axes = np.linalg.eigh(np.einsum("sen,sfn->nef", loadings[own], loadings[own]))
            along = np.einsum("sen,nef->nsf", loadings[own], axes)
            roots = np.sqrt(1 + np.maximum(values, 0))
            removed = np.einsum("nsf,ns->nf", along, whitened[:, own]) / (roots * (1 + roots))
            whitened[:, own] -= np.einsum("nsf,nf->ns", along, removed)
        return whitened

    def best_effects(self, statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest effects of each block's batch and of its replicate, in their own sds.

        Both are (block, effect, row).
        """
        assert self.discrepancy
        whitened, _, loadings = self._whiten_blocks(statistics, with_batches=True)
        shared, of_batches = np.split(loadings, [self.discrepancy.of_replicates.shape[1]], axis=1)
        starts = [block.start for block in self.correlations.blocks]
        of_replicates, left = np.zeros((len(starts), *shared.shape[1:])), whitened.T
        for own in self._replicates:
            products, sums = _normal_equations(shared[own], whitened[:, own])
            effects = np.linalg.solve(products.transpose(2, 0, 1), sums.T)[..., 0].T
            of_replicates[np.isin(starts, own)] = effects
            left[own] -= np.einsum("sen,en->sn", shared[own], effects)
        return np.add.reduceat(of_batches * left[:, None], starts), of_replicates

    @property
    def _replicates(self) -> list[np.ndarray]:
        """The places of each replicate's statistics, if replicates have effects."""
        if self.discrepancy is None or not self.discrepancy.of_replicates.shape[1]:
            return []
        numbers = self.discrepancy.replicates
        return [np.flatnonzero(numbers == number) for number in np.unique(numbers)]

    def _whiten_blocks(
        self, statistics: np.ndarray, with_batches: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take out all the covariance that lies within blocks.

        Returns:
            The whitened residuals; the log of the volume that this takes away; and the whitened
            loadings of the replicates' effects, with those of the batches after them on request.
        """
        residuals, log_volume = (statistics - self.mean) / self.sd, np.log(self.sd).sum(axis=1)
        if (added := self.discrepancy) is None:
            whitening = self.correlations.whitening
            log_volume -= np.log(whitening.diagonal()).sum()
            return residuals @ whitening, log_volume, np.zeros(0)
        sd = np.ascontiguousarray(self.sd.T)
        own_variances, of_batches = np.square(added.own_sd / sd), added.of_batches / sd[:, None]
        parts = [residuals.T[:, None], added.of_replicates / sd[:, None]]
        sides = np.concatenate([*parts, of_batches] if with_batches else parts, axis=1)
        sides = np.ascontiguousarray(sides)
        ends = np.array([block.stop for block in self.correlations.blocks])
        _whiten_in_place(
            self.correlations.matrix, ends, own_variances, of_batches, sides, log_volume
        )
        return sides[:, 0].T, log_volume, sides[:, 1:]


def _normal_equations(loadings: np.ndarray, whitened: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of standard normal effects with these loadings, for `_solve_by_cholesky`."""
    products = np.einsum("sen,sfn->efn", loadings, loadings) + np.eye(loadings.shape[1])[..., None]
    return products, np.einsum("sen,ns->en", loadings, whitened)[None]


def _solve_by_cholesky(matrices: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L⁻¹ times each of the `sides`, and L's diagonal, for small matrices along the last axis."""
    size, factor = len(matrices), np.concatenate([matrices, sides])
    for j in range(size):
        column = factor[j:, j] - np.einsum("ikn,kn->in", factor[j:, :j], factor[j, :j])
        factor[j:, j] = column / np.sqrt(column[0])
    return factor[size:], factor[np.diag_indices(size)]


def _whiten_in_place(
    correlations: np.ndarray,
    ends: np.ndarray,
    variances: np.ndarray,
    loadings: np.ndarray,
    sides: np.ndarray,
    log_volume: np.ndarray,
) -> None:
    """Divide `sides` by the Cholesky factor of each block's covariance, and add to `log_volume`.

    That covariance is the correlations, plus the `variances`, plus the `loadings` times their
    transpose. The rows lie along the last axis, so that the compiled loops run in vectors. LAPACK
    would take their small matrices one by one, at many times the cost.
    """
    size, rows = int(np.diff(ends, prepend=0).max()), sides.shape[2]
    given = map(np.ascontiguousarray, (correlations, ends, variances, loadings))
    pivots = np.empty(variances.shape)
    Bound(_factorise_and_solve, *given, sides, np.empty((size, size, rows)), pivots)()
    log_volume += np.log(pivots).sum(axis=0)


@compiled
def _factorise_and_solve(
    correlations: np.ndarray, ends: np.ndarray, variances: np.ndarray, loadings: np.ndarray,
    sides: np.ndarray, factor: np.ndarray, pivots: np.ndarray, _: int,
) -> int:  # fmt: skip
    first, rows = 0, sides.shape[2]
    for last in ends:
        for j in range(first, last):
            own, pivot = factor[j - first], pivots[j]
            for i in range(j, last):
                entry = factor[i - first, j - first]
                for row in range(rows):
                    entry[row] = correlations[i, j] + (variances[j, row] if i == j else 0.0)
                for effect in range(loadings.shape[1]):
                    _add_product(entry, 1.0, loadings[i, effect], loadings[j, effect])
                for k in range(j - first):
                    _add_product(entry, -1.0, factor[i - first, k], own[k])
                if i == j:
                    for row in range(rows):
                        pivot[row] = math.sqrt(entry[row])
                _divide(entry, pivot)
            for side in range(sides.shape[1]):
                for k in range(j - first):
                    _add_product(sides[j, side], -1.0, sides[first + k, side], own[k])
                _divide(sides[j, side], pivot)
        first = last
    return 0


@compiled
def _add_product(total: np.ndarray, sign: float, first: np.ndarray, second: np.ndarray) -> None:
    for row in range(len(total)):
        total[row] += sign * first[row] * second[row]


@compiled
def _divide(values: np.ndarray, by: np.ndarray) -> None:
    for row in range(len(values)):
        values[row] /= by[row]
