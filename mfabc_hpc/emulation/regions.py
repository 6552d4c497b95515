"""Cutting a cloud of points in two, where that leaves the halves most compact."""

from typing import NamedTuple

import numpy as np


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
    axes = np.linalg.eigh(covariance_of(points, least_sd) / np.outer(widths, widths))[1]
    whole, cuts = _log_likelihood(points, least_sd, len(points)), []
    for direction in axes.T[::-1] / widths:
        heights = points @ direction
        level = _widest_gap(np.sort(heights), fewest)
        halves = points[heights > level], points[heights <= level]
        if min(map(len, halves)) >= fewest:
            parts = sum(_log_likelihood(half, least_sd, len(points)) for half in halves)
            cuts.append(Cut(direction, level, parts - whole))
    return cuts


def _widest_gap(ordered: np.ndarray, fewest: int) -> float:
    """The level with the most variance between its two sides (Otsu's rule)."""
    count = len(ordered)
    below = np.arange(fewest, count - fewest + 1)
    sums = np.cumsum(ordered - ordered.mean())[below - 1]
    best = below[np.argmax(sums**2 / (below * (count - below)))]
    return float(ordered[best - 1] + ordered[best]) / 2


def _log_likelihood(points: np.ndarray, least_sd: np.ndarray, among: int) -> float:
    log_volume = np.linalg.slogdet(covariance_of(points, least_sd))[1] / 2
    return len(points) * (np.log(len(points) / among) - log_volume)
