"""A mixture of normals that follows a cloud of particles through modes and along ridges."""

from itertools import compress
from typing import NamedTuple

import numpy as np

# MERGED: Cutting a cloud of points in two, where that leaves the halves most compact.


class Cut(NamedTuple):
    """A plane. `gain` is what two normals add to the cloud's log-likelihood, beyond one."""

    direction: np.ndarray
    level: float
    gain: float

    def is_above(self, points: np.ndarray) -> np.ndarray:
        return points @ self.direction > self.level


def covariance_of(points: np.ndarray, least_sd: np.ndarray) -> np.ndarray:
    offsets = points - points.mean(axis=0)
    return offsets.T @ offsets / len(points) + np.diag(least_sd**2)


def cuts_of(points: np.ndarray, widths: np.ndarray, least_sd: np.ndarray, fewest: int) -> list[Cut]:
    """A cut across each principal axis, the longest first. Lengths are in units of `widths`."""
    if len(points) < 2 * fewest:
        return []
    whole, offsets = covariance_of(points, least_sd), points - points.mean(axis=0)
    directions = np.linalg.eigh(whole / np.outer(widths, widths))[1].T[::-1] / widths
    heights = directions @ points.T
    levels = _widest_gaps(np.sort(heights), fewest)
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


def _widest_gaps(ordered: np.ndarray, fewest: int) -> np.ndarray:
    """For each row, the level with the most variance between its two sides (Otsu's rule)."""
    rows, count = np.arange(len(ordered)), ordered.shape[1]
    below = np.arange(fewest, count - fewest + 1)
    sums = np.cumsum(ordered - ordered.mean(axis=1, keepdims=True), axis=1)[:, below - 1]
    best = below[np.argmax(sums**2 / (below * (count - below)), axis=1)]
    return (ordered[rows, best - 1] + ordered[rows, best]) / 2


_WIDENING = 1.15  # a cut leaves each side narrower than what it stands for
_WIDE_SHARE, _WIDE_SCALE = 0.15, 2.0  # a wider copy of each part tames the weights


class Clusters(NamedTuple):
    shares: np.ndarray
    centres: np.ndarray
    factors: np.ndarray  # Cholesky's, of each covariance

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        chosen = random.choice(len(self.shares), count, p=self.shares)
        normals = random.standard_normal((count, self.centres.shape[1]))
        return self.centres[chosen] + self.offsets(chosen, normals)

    def with_some(self, other: "Clusters", share: float) -> "Clusters":
        parts = (
            self._replace(shares=(1 - share) * self.shares),
            other._replace(shares=share * other.shares),
        )
        return Clusters(*map(np.concatenate, zip(*parts, strict=True)))

    def offsets(self, chosen: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self.factors[chosen], normals)

    def log_parts(self, positions: np.ndarray) -> np.ndarray:
        """(part, position): the log of each part's share of the density."""
        whitened = (positions - self.centres[:, None]) @ np.linalg.inv(self.factors).transpose(
            0, 2, 1
        )
        log_volumes = np.log(np.diagonal(self.factors, axis1=1, axis2=2) * np.sqrt(2 * np.pi)).sum(
            axis=1
        )
        return (np.log(self.shares) - log_volumes)[:, None] - np.einsum(
            "kni,kni->kn", whitened, whitened
        ) / 2

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        return log_sum(self.log_parts(positions))


def log_sum(logs: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def no_clusters(size: int) -> Clusters:
    return Clusters(np.zeros(0), np.zeros((0, size)), np.zeros((0, size, size)))


def fit_clusters(positions: np.ndarray, widths: np.ndarray, least_sd: np.ndarray) -> Clusters:
    parts = _parts(positions, widths, least_sd)
    # A small part gets more than its share, so that a minor mode is not lost by chance.
    shares = np.array([len(part) for part in parts]) + 0.1 * len(positions) / len(parts)
    centres = np.array([part.mean(axis=0) for part in parts])
    factors = np.linalg.cholesky([covariance_of(part, least_sd) for part in parts])
    factors *= _WIDENING if len(parts) > 1 else 1.0
    wide = 1 + (_WIDE_SCALE - 1) * min(1.0, np.sqrt(3 / len(widths)))
    return Clusters(
        np.concatenate([(1 - _WIDE_SHARE) * shares, _WIDE_SHARE * shares]) / shares.sum(),
        np.concatenate([centres, centres]),
        np.concatenate([factors, wide * factors]),
    )


def _parts(points: np.ndarray, widths: np.ndarray, least_sd: np.ndarray) -> list[np.ndarray]:
    size = len(widths)
    cuts = cuts_of(points, widths, least_sd, fewest=5 * (size + 2))
    cut = max(cuts, key=lambda each: each.gain, default=None)
    # Halving a normal cloud loses 0.19 for each point, and halving a flat one loses nothing.
    # Chance adds a gain for each number that is fitted, and more since particles come in copies.
    if cut is None or cut.gain < -0.08 * len(points) + 1.5 * size * (size + 3):
        return [points]
    is_above = cut.is_above(points)
    return _parts(points[~is_above], widths, least_sd) + _parts(points[is_above], widths, least_sd)
