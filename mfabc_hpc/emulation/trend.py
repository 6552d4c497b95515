"""The expected statistics within one region, as a polynomial of the parameters.

Where moment equations guide it, the polynomial only has to describe what they miss. That follows a
curved ridge, or a posterior that spans decades, as no polynomial alone could.
"""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

_RIDGE = 1e-4


class Features(NamedTuple):
    """`guide` is (row, statistic), with 0 for a statistic that the moment equations do not give."""

    whitened: np.ndarray
    guide: np.ndarray | None


@dataclass(frozen=True)
class Trend:
    """`summaries` turn the guide into a few more terms, for the statistics that it lacks."""

    degree: int
    summaries: np.ndarray | None  # None if it is not guided
    guide_centre: np.ndarray
    coefficients: np.ndarray
    inverse_root: np.ndarray  # of the terms' sums of products

    def predict(self, features: Features) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and its leverage: its own variance, in units of one design point's."""
        terms, offset = _terms(features, self.degree, self.summaries, self.guide_centre)
        return offset + terms @ self.coefficients, np.square(terms @ self.inverse_root).sum(axis=1)


def term_count(parameters: int, degree: int) -> int:
    return math.comb(parameters + degree, degree)


def fit_trend(
    features: Features, targets: np.ndarray, degree: int, summary_count: int = 0
) -> Trend:
    summaries, centre = None, np.zeros(0)
    if features.guide is not None:
        centre = features.guide.mean(axis=0)
        _, sizes, axes = np.linalg.svd(features.guide - centre, full_matrices=False)
        kept = np.flatnonzero(sizes[:summary_count] > 1e-4 * sizes[0])
        summaries = axes[kept].T * math.sqrt(len(targets)) / sizes[kept]
    terms, offset = _terms(features, degree, summaries, centre)
    inverse_root = np.linalg.inv(
        np.linalg.cholesky(terms.T @ terms + _RIDGE * np.eye(terms.shape[1]))
    ).T
    coefficients = inverse_root @ (inverse_root.T @ (terms.T @ (targets - offset)))
    return Trend(degree, summaries, centre, coefficients, inverse_root)


def polynomial(points: np.ndarray, degree: int) -> np.ndarray:
    padded = np.column_stack([np.ones(len(points)), points])
    terms = np.ones((len(points), term_count(points.shape[1], degree)))
    for columns in _factors(points.shape[1], degree):
        terms *= padded[:, columns]
    return terms


@cache
def _factors(size: int, degree: int) -> np.ndarray:
    return np.array(list(combinations_with_replacement(range(size + 1), degree)), int).T


def _terms(
    features: Features, degree: int, summaries: np.ndarray | None, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray | float]:
    terms = polynomial(features.whitened, degree)
    if summaries is None or features.guide is None:
        return terms, 0.0
    return np.column_stack([terms, (features.guide - centre) @ summaries]), features.guide
