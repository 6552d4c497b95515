"""A Gaussian mixture that follows a cloud of particles through modes and along ridges.

It is fitted by cutting the cloud in two, again and again, for as long as that describes it better.
"""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np

from mfabc_hpc.inference.tuning import TUNING

_POINTS_PER_DIMENSION = 5  # with fewer, a component's covariance would be mostly noise


class GaussianMixture(NamedTuple):
    """Each array has a first axis for the components."""

    weights: np.ndarray
    centres: np.ndarray
    factors: np.ndarray  # Cholesky's, of each covariance

    @classmethod
    def empty(cls, size: int) -> GaussianMixture:
        """One with no components, for a state that has yet to fit any."""
        return cls(np.zeros(0), np.zeros((0, size)), np.zeros((0, size, size)))

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        chosen = random.choice(len(self.weights), count, p=self.weights)
        normals = random.standard_normal((count, self.centres.shape[1]))
        return self.centres[chosen] + self.offsets(chosen, normals)

    def mixed_with(self, other: GaussianMixture, share: float) -> GaussianMixture:
        """The mixture in which the other one has this share of the weight."""
        parts = (
            self._replace(weights=(1 - share) * self.weights),
            other._replace(weights=share * other.weights),
        )
        return GaussianMixture(*map(np.concatenate, zip(*parts, strict=True)))

    def offsets(self, chosen: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Standard normal rows, each given the covariance of its chosen component."""
        return np.einsum("nij,nj->ni", self.factors[chosen], normals)

    def log_terms(self, positions: np.ndarray) -> np.ndarray:
        """The log of each component's part of the density, as (component, position)."""
        whitening = np.linalg.inv(self.factors).transpose(0, 2, 1)
        whitened = (positions - self.centres[:, None]) @ whitening
        sds = np.diagonal(self.factors, axis1=1, axis2=2)
        log_volumes = np.log(sds * np.sqrt(2 * np.pi)).sum(axis=1)
        squares = np.einsum("kni,kni->kn", whitened, whitened)
        return (np.log(self.weights) - log_volumes)[:, None] - squares / 2

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        return log_sum_exp(self.log_terms(positions))


class Cut(NamedTuple):
    """A plane through a cloud. `gain` is what two normals add to its log-likelihood, beyond one."""

    direction: np.ndarray
    level: float
    gain: float

    def is_above(self, points: np.ndarray) -> np.ndarray:
        return points @ self.direction > self.level


def fit_mixture(positions: np.ndarray, widths: np.ndarray, least_sd: np.ndarray) -> GaussianMixture:
    """A proposal for this cloud, whose lengths are judged in units of `widths`."""
    parts = _parts(positions, widths, least_sd)
    even = TUNING.even_share * len(positions) / len(parts)
    counts = np.array([len(part) for part in parts]) + even
    centres = np.array([part.mean(axis=0) for part in parts])
    factors = np.linalg.cholesky([covariance_of(part, least_sd) for part in parts])
    if len(parts) > 1:
        factors *= 1 + TUNING.cut_widening
    # In many dimensions, a much wider normal would hardly overlap the cloud.
    wide = 1 + TUNING.wide_excess * min(1.0, np.sqrt(3 / len(widths)))
    weights = np.concatenate([(1 - TUNING.wide_share) * counts, TUNING.wide_share * counts])
    return GaussianMixture(
        weights / counts.sum(),
        np.concatenate([centres, centres]),
        np.concatenate([factors, wide * factors]),
    )


def cuts_of(points: np.ndarray, widths: np.ndarray, least_sd: np.ndarray, fewest: int) -> list[Cut]:
    """A cut across each principal axis, the longest first, that leaves `fewest` on each side."""
    if len(points) < 2 * fewest:
        return []
    whole, offsets = covariance_of(points, least_sd), points - points.mean(axis=0)
    directions = np.linalg.eigh(whole / np.outer(widths, widths))[1].T[::-1] / widths
    heights = directions @ points.T
    levels = _best_levels(np.sort(heights), fewest)
    is_above = heights > levels[:, None]
    members = np.array([is_above, ~is_above], float)  # (side, cut, point)
    counts = members.sum(axis=2)
    shares = members / np.maximum(counts, 1)[..., None]
    centres = shares @ offsets
    covariances = (shares[:, :, None] * offsets.T) @ offsets + np.diag(least_sd**2)
    covariances -= centres[..., None] * centres[..., None, :]
    shrinkage = (np.linalg.slogdet(whole)[1] - np.linalg.slogdet(covariances)[1]) / 2
    gains = (counts * (np.log(np.maximum(counts, 1) / len(points)) + shrinkage)).sum(axis=0)
    cuts = map(Cut, directions, levels.tolist(), gains.tolist())
    return list(compress(cuts, counts.min(axis=0) >= fewest))


def covariance_of(points: np.ndarray, least_sd: np.ndarray) -> np.ndarray:
    """A cloud's covariance, which `least_sd` keeps from being singular."""
    offsets = points - points.mean(axis=0)
    return offsets.T @ offsets / len(points) + np.diag(least_sd**2)


def log_sum_exp(logs: np.ndarray) -> np.ndarray:
    """The log of a sum along the first axis. Importing scipy's would take longer than a fit."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def _parts(points: np.ndarray, widths: np.ndarray, least_sd: np.ndarray) -> list[np.ndarray]:
    size = len(widths)
    cuts = cuts_of(points, widths, least_sd, fewest=_POINTS_PER_DIMENSION * (size + 2))
    cut = max(cuts, key=lambda each: each.gain, default=None)
    least_gain = -TUNING.loss_of_a_cut * len(points) + TUNING.chance_gain * size * (size + 3)
    if cut is None or cut.gain < least_gain:
        return [points]
    is_above = cut.is_above(points)
    sides = points[~is_above], points[is_above]
    # Copies of a few particles look like a very sharp mode, whose covariance is singular.
    if min(len(np.unique(side[:, 0])) for side in sides) < 2 * (size + 1):
        return [points]
    return [part for side in sides for part in _parts(side, widths, least_sd)]


def _best_levels(ordered: np.ndarray, fewest: int) -> np.ndarray:
    """For each row, the level with the most variance between its two sides (Otsu's rule)."""
    rows, count = np.arange(len(ordered)), ordered.shape[1]
    below = np.arange(fewest, count - fewest + 1)
    sums = np.cumsum(ordered - ordered.mean(axis=1, keepdims=True), axis=1)[:, below - 1]
    best = below[np.argmax(sums**2 / (below * (count - below)), axis=1)]
    return (ordered[rows, best - 1] + ordered[rows, best]) / 2
