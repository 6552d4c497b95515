"""The expected statistics within one region, as a polynomial of the parameters.

Where moment equations guide it, the polynomial only has to describe what they miss. That follows a
curved ridge, or a posterior that spans decades, as no polynomial alone could.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfabc_hpc.inference.synthetic.normals import Correlations
from mfabc_hpc.inference.synthetic.scale import Scale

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
        return offset + terms @ self.coefficients, _squared_lengths(terms @ self.inverse_root)


class FittedTrend(NamedTuple):
    """With its errors and leverages at the design's own points."""

    trend: Trend
    errors: np.ndarray
    leverage: np.ndarray


def term_count(parameters: int, degree: int) -> int:
    return math.comb(parameters + degree, degree)


def fit_trends(
    features: Features, targets: np.ndarray, degrees: Sequence[int], summary_count: int
) -> Iterator[FittedTrend]:
    """One for each degree. A lower degree's terms come first, so one factorisation serves all."""
    summaries, centre, size = None, np.zeros(0), features.whitened.shape[1]
    if features.guide is not None:
        centre = features.guide.mean(axis=0)
        summaries = _principal_axes(features.guide - centre, summary_count)
    terms, offset = _terms(features, max(degrees), summaries, centre)
    products = terms.T @ terms + _RIDGE * np.eye(terms.shape[1])
    inverse_root = np.linalg.inv(np.linalg.cholesky(products)).T
    orthonormal, rest = terms @ inverse_root, targets - offset
    projections = orthonormal.T @ rest
    for degree in degrees:
        used = len(products) - term_count(size, max(degrees)) + term_count(size, degree)
        # A view would be laid out anew on its way to another rank, and give other last digits.
        root, basis = inverse_root[:used, :used].copy(), orthonormal[:, :used]
        trend = Trend(degree, summaries, centre, root @ projections[:used], root)
        yield FittedTrend(trend, rest - basis @ projections[:used], _squared_lengths(basis))


def polynomial(points: np.ndarray, degree: int) -> np.ndarray:
    """(row, term), in order of degree."""
    columns = np.ascontiguousarray(points.T)
    terms = np.ones((term_count(len(columns), degree), len(points)))
    # Each term of the last degree is multiplied by every column up to its own first.
    starts, end = [0] * len(columns), 1
    for _ in range(degree):
        last = end
        for index, column in enumerate(columns):
            lower, starts[index] = terms[starts[index] : last], end
            end += len(lower)
            np.multiply(lower, column, out=terms[starts[index] : end])
    return terms.T


def _principal_axes(offsets: np.ndarray, most: int) -> np.ndarray:
    """Scaled so that the offsets have unit variance along each."""
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[::-1][:most]
    return axes[:, kept] / np.sqrt(variances[kept])


def _squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


def _terms(
    features: Features, degree: int, summaries: np.ndarray | None, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray | float]:
    terms = polynomial(features.whitened, degree)
    if summaries is None or features.guide is None:
        return terms, 0.0
    return np.vstack([summaries.T @ (features.guide - centre).T, terms.T]).T, features.guide


# MERGED: The scatter of the statistics about their trend: sds that vary smoothly, and correlations.


_STEPS = 6
_THIN, _MOST_SKEW = 0.05, 0.8  # a thin direction with this skew is a curve's, not noise
_SINGULAR = 1e-6


@dataclass(frozen=True)
class Noise:
    coefficients: np.ndarray  # of the log variances
    bounds: np.ndarray  # (2, statistic): the least and the greatest that the design showed
    correlations: Correlations
    lack_of_fit: float  # what the trend's errors add to a variance, at worst, as a share of it

    def sd(self, terms: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(terms @ self.coefficients, *self.bounds) / 2)


def fit_noise(
    terms: np.ndarray, residuals: np.ndarray, scale: Scale, allowance: np.ndarray
) -> Noise:
    """`residuals` are (pair, 2, statistic). `allowance` is an sd that is added later anyway."""
    coefficients = _log_variances(terms, np.square(residuals).mean(axis=1) + scale.floor**2)
    fitted = terms @ coefficients
    sd = np.exp(fitted / 2)
    standard = residuals / sd[:, None]
    floors, allowances = (np.square(each / sd).mean(axis=0) for each in (scale.floor, allowance))
    matrix, lacks = np.zeros((len(floors), len(floors))), []
    for block in scale.blocks:
        own = standard[..., block]
        matrix[block, block] = _correlation(own.reshape(-1, own.shape[2]), floors[block])
        lacks.append(_lack_of_fit(own, matrix[block, block] + np.diag(allowances[block])))
    bounds = np.array([fitted.min(axis=0), fitted.max(axis=0)])
    return Noise(coefficients, bounds, Correlations(matrix, scale.blocks), max(lacks))


def _log_variances(terms: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """A gamma regression, by Fisher's scoring. Slopes that could be chance shrink to 0."""
    project = np.linalg.pinv(terms.T @ terms, rcond=1e-12, hermitian=True) @ terms.T
    coefficients = project @ np.log(squares + 0.05 * np.median(squares, axis=0))
    for _ in range(_STEPS):
        ratios = squares / np.exp(terms @ coefficients)
        ratios /= (level := ratios.mean(axis=0))
        coefficients[0] += np.log(level)
        coefficients += 0.7 * (project @ np.minimum(ratios - 1, 20))
    chance = (terms.shape[1] - 1) * ratios.var(axis=0) / len(terms)
    seen = (terms[:, 1:] @ coefficients[1:]).var(axis=0)
    coefficients[1:] *= np.maximum(0, 1 - chance / (seen + 1e-300))
    coefficients[0] += np.log((squares / np.exp(terms @ coefficients)).mean(axis=0))
    return coefficients


def _correlation(standard: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Statistics that fix one another lie on a curve, across which they carry no information."""
    count, size = standard.shape
    values, axes = np.linalg.eigh(standard.T @ standard / count)
    along = standard @ (axes / np.sqrt(np.maximum(values, _SINGULAR)))
    skews = np.einsum("ij,ij,ij->j", along, along, along) / count
    floor_shares = np.square(axes).T @ floors
    is_curve = (
        (values < _THIN)
        & (floor_shares < _THIN)
        & ((values < _SINGULAR) | (abs(skews) > _MOST_SKEW))
    )
    estimate = (axes * np.where(is_curve, 1.0, np.maximum(values, 0))) @ axes.T + np.diag(floors)
    # Without this factor its inverse would be too large (Hartlap and others, A&A 464:399, 2007).
    return estimate * count / (count - size - 1) + 1e-9 * np.eye(size)


def _lack_of_fit(standard: np.ndarray, covariance: np.ndarray) -> float:
    """A pair shares the trend's error and nothing else, so its products measure that."""
    pairs, _, size = standard.shape
    first, second = np.moveaxis(standard @ np.linalg.inv(np.linalg.cholesky(covariance)).T, 1, 0)
    shared = np.linalg.eigvalsh(first.T @ second + second.T @ first) / (2 * pairs)
    # Chance alone spreads these evenly about 0.
    return float(shared[-1] - max(-shared[0], np.sqrt(2 * size / pairs)))
