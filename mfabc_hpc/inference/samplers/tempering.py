"""Carrying particles from a density that can be drawn from to one that can only be evaluated.

They follow base¹⁻ʰ·targetʰ as the heat h rises to 1. Each step reweighs them, resamples, and
moves them by Metropolis–Hastings (Del Moral, Doucet and Jasra, J R Stat Soc B 68:411, 2006).
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.weights import kish_size, resample
from mfabc_hpc.inference.samplers.mixture import Clusters, fit_clusters, log_sum

_KEPT = 0.4  # the effective share of the particles that a step leaves
_ENOUGH_MOVES, _MOST_SWEEPS = 1.3, 12
_FROM_ANYWHERE = 0.3  # the share of proposals that are independent draws

LogDensity = Callable[[np.ndarray], np.ndarray]


@dataclass
class Particles:
    positions: np.ndarray
    log_base: np.ndarray
    log_target: np.ndarray
    heat: float = 0.0
    stride: float = 1.0

    @property
    def gaps(self) -> np.ndarray:
        """The log of the target over the base."""
        is_possible = np.isfinite(self.log_target)
        return np.subtract(
            self.log_target, self.log_base, out=self.log_target.copy(), where=is_possible
        )


class Path(NamedTuple):
    """`by_rows(function, *arrays)` applies a row-wise function, and may share it among ranks."""

    log_base: LogDensity
    log_target: LogDensity
    widths: np.ndarray
    least_sd: np.ndarray
    by_rows: Callable[..., np.ndarray] = operator.call

    def begin(self, positions: np.ndarray) -> Particles:
        return Particles(positions, *self.by_rows(self._log_ends, positions).T.copy())

    def clusters(self, positions: np.ndarray) -> Clusters:
        return fit_clusters(positions, self.widths, self.least_sd)

    def step(
        self, particles: Particles, random: np.random.Generator, last: float = 1.0
    ) -> Particles:
        """To a higher heat, which is `last` at most."""
        gaps = particles.gaps
        rise = _rise(gaps - gaps.max(), last - particles.heat)
        chosen = resample(np.exp(rise * (gaps - gaps.max())), len(gaps), random.random())
        heat = last if rise == last - particles.heat else particles.heat + rise
        log_base, log_target = particles.log_base[chosen], particles.log_target[chosen]
        new = Particles(particles.positions[chosen], log_base, log_target, heat, particles.stride)
        clusters, moves = self.clusters(new.positions), 0.0
        for _ in range(_MOST_SWEEPS):
            moves += self.sweep(new, clusters, random)
            if moves >= _ENOUGH_MOVES:
                break
        return new

    def sweep(self, particles: Particles, clusters: Clusters, random: np.random.Generator) -> float:
        """Proposals that keep the clusters' own density. Returns the share that moved."""
        old, count = particles.positions, len(particles.positions)
        is_free = random.random(count) < _FROM_ANYWHERE
        lots = random.gumbel(size=(len(clusters.shares), count)).T
        strides = np.minimum(1.0, particles.stride * 3 ** random.uniform(-1, 1, count))
        strides[is_free] = 1.0
        proposed = self.by_rows(
            partial(self._propose, clusters),
            *(old, is_free, lots, strides, random.standard_normal(old.shape)),
        )
        new, (log_base, log_target, log_odds) = proposed[:, :-3], proposed[:, -3:].T
        with np.errstate(invalid="ignore"):
            gain = (1 - particles.heat) * (log_base - particles.log_base)
            gain += particles.heat * (log_target - particles.log_target)
            moves = gain + log_odds > -random.exponential(size=count)
        old[moves] = new[moves]
        particles.log_base[moves], particles.log_target[moves] = log_base[moves], log_target[moves]
        growth = float(np.exp(2 * (moves[~is_free].mean() - 0.35)))
        particles.stride = min(2.0, particles.stride * growth)
        return float(moves.mean())

    def _propose(
        self,
        clusters: Clusters,
        old: np.ndarray,
        is_free: np.ndarray,
        lots: np.ndarray,
        strides: np.ndarray,
        normals: np.ndarray,
    ) -> np.ndarray:
        """A row holds the new position, both its log densities, and the proposal's log odds."""
        parts = clusters.log_parts(old)
        odds = np.where(is_free, np.log(clusters.shares)[:, None], parts)
        chosen, strides = np.argmax(odds + lots.T, axis=0), strides[:, None]
        centres = clusters.centres[chosen]
        kept = np.sqrt(1 - strides**2) * (old - centres)
        new = centres + kept + strides * clusters.offsets(chosen, normals)
        log_odds = log_sum(parts) - clusters.log_density(new)
        return np.column_stack([new, self._log_ends(new), log_odds])

    def _log_ends(self, positions: np.ndarray) -> np.ndarray:
        return np.column_stack([self.log_base(positions), self.log_target(positions)])


def _rise(gaps: np.ndarray, most: float) -> float:
    """The largest that leaves enough particles, by bisection of its logarithm."""
    gaps = gaps[np.isfinite(gaps)]
    low, high = np.log(most) - 50, np.log(most)
    if kish_size(np.exp(most * gaps)) >= _KEPT * len(gaps):
        return most
    for _ in range(16):
        middle = (low + high) / 2
        is_enough = kish_size(np.exp(np.exp(middle) * gaps)) >= _KEPT * len(gaps)
        low, high = (middle, high) if is_enough else (low, middle)
    return float(np.exp(low))
