"""Regressions of the statistics on the parameters: their mean function, and the noise about it.

The mean function is a polynomial. Where it is added to what the moment equations expect, it only
has to describe what they miss. That follows a curved ridge, or a posterior that spans decades, as
no polynomial alone could.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfabc_hpc.inference.synthetic.normals import Correlations
from mfabc_hpc.inference.synthetic.scale import Scale
from mfabc_hpc.inference.tuning import TUNING

_RIDGE = 1e-4  # keeps terms that repeat one another, as an integer's powers can, solvable
_SINGULAR = 1e-6  # a variance that is only rounding, in a matrix of correlations
_SCORING_STEPS = 6


class Features(NamedTuple):
    """What a mean function is given, with a row for each point."""

    whitened: np.ndarray
    expected: np.ndarray | None  # by the moment equations, with 0 for what they do not give


@dataclass(frozen=True)
class MeanFunction:
    """The expected statistics within one region."""

    degree: int
    # Principal components of what the moment equations expect, as further terms for the statistics
    # that they lack. None if it does not use those equations.
    components: np.ndarray | None
    expected_centre: np.ndarray
    coefficients: np.ndarray
    inverse_root: np.ndarray  # of the terms' sums of products

    @property
    def uses_moments(self) -> bool:
        return self.components is not None

    def predict(self, features: Features) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and its leverage: its own variance, in units of one design point's."""
        terms, offset = _terms(features, self.degree, self.components, self.expected_centre)
        return offset + terms @ self.coefficients, _squared_lengths(terms @ self.inverse_root)


class FittedMean(NamedTuple):
    """A mean function, with its errors and leverages at the design's own points."""

    function: MeanFunction
    errors: np.ndarray
    leverage: np.ndarray


@dataclass(frozen=True)
class Noise:
    """The scatter about a mean function: sds that vary smoothly, and correlations."""

    coefficients: np.ndarray  # of the log variances
    bounds: np.ndarray  # (2, statistic): the least and the greatest that the design showed
    correlations: Correlations
    lack_of_fit: float  # what the mean function's errors add to a variance, at worst, as a share

    def sd(self, terms: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(terms @ self.coefficients, *self.bounds) / 2)


def fit_means(
    features: Features, targets: np.ndarray, degrees: Sequence[int], component_count: int
) -> Iterator[FittedMean]:
    """A least-squares fit for each degree. Lower terms come first, so one factorisation serves."""
    components, centre, size = None, np.zeros(0), features.whitened.shape[1]
    if features.expected is not None:
        centre = features.expected.mean(axis=0)
        components = _principal_axes(features.expected - centre, component_count)
    terms, offset = _terms(features, max(degrees), components, centre)
    products = terms.T @ terms + _RIDGE * np.eye(terms.shape[1])
    inverse_root = np.linalg.inv(np.linalg.cholesky(products)).T
    orthonormal, rest = terms @ inverse_root, targets - offset
    projections = orthonormal.T @ rest
    for degree in degrees:
        used = len(products) - term_count(size, max(degrees)) + term_count(size, degree)
        # A view would be laid out anew on its way to another rank, and give other last digits.
        root, basis = inverse_root[:used, :used].copy(), orthonormal[:, :used]
        function = MeanFunction(degree, components, centre, root @ projections[:used], root)
        yield FittedMean(function, rest - basis @ projections[:used], _squared_lengths(basis))


def fit_noise(
    terms: np.ndarray, residuals: np.ndarray, scale: Scale, discrepancy: np.ndarray
) -> Noise:
    """The noise that these residuals show, which are (pair, 2, statistic).

    `discrepancy` is a covariance that is added later in any case, and so hides a lack of fit.
    """
    coefficients = _log_variances(terms, np.square(residuals).mean(axis=1) + scale.floor**2)
    fitted = terms @ coefficients
    sd = np.exp(fitted / 2)
    standard = residuals / sd[:, None]
    floors, added = np.square(scale.floor / sd).mean(axis=0), standardised(discrepancy, sd)
    matrix, lacks = np.zeros((len(floors), len(floors))), []
    for block in scale.blocks:
        own = standard[..., block]
        finds_curves = not scale.has_quantiles[block].all()  # whose floors cover any curve
        matrix[block, block] = _correlation(
            own.reshape(-1, own.shape[2]), floors[block], finds_curves
        )
        lacks.append(_lack_of_fit(own, matrix[block, block] + added[block, block]))
    bounds = np.array([fitted.min(axis=0), fitted.max(axis=0)])
    return Noise(coefficients, bounds, Correlations(matrix, scale.blocks), max(lacks))


def average_noise(noises: Sequence[Noise], weights: Sequence[float]) -> Noise:
    """The noise of several regions together, where that of each is constant."""
    sds = np.array([each.sd(np.ones((1, 1)))[0] for each in noises])
    sd = np.sqrt(np.average(np.square(sds), axis=0, weights=weights))
    parts = [
        each.correlations.matrix * np.outer(own, own)
        for each, own in zip(noises, sds / sd, strict=True)
    ]
    correlations = Correlations(
        np.average(parts, axis=0, weights=weights), noises[0].correlations.blocks
    )
    logs = 2 * np.log(sd)
    return Noise(logs[None], np.array([logs, logs]), correlations, 0.0)


def standardised(covariance: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """A covariance in units of the usual values of these sds, which are (row, statistic)."""
    inverse = (1 / sd).mean(axis=0)
    return covariance * np.outer(inverse, inverse)


def term_count(parameters: int, degree: int) -> int:
    return math.comb(parameters + degree, degree)


def polynomial(points: np.ndarray, degree: int) -> np.ndarray:
    """Every product of the columns up to this degree, as (row, term), in order of degree."""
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


def _terms(
    features: Features, degree: int, components: np.ndarray | None, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray | float]:
    """The regression's terms, and the offset that it is added to."""
    terms = polynomial(features.whitened, degree)
    if components is None or features.expected is None:
        return terms, 0.0
    further = components.T @ (features.expected - centre).T
    return np.vstack([further, terms.T]).T, features.expected


def _principal_axes(offsets: np.ndarray, most: int) -> np.ndarray:
    """The leading axes of a cloud, scaled so that it has unit variance along each."""
    variances, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
    kept = np.flatnonzero(variances > 1e-8 * variances[-1])[::-1][:most]
    return axes[:, kept] / np.sqrt(variances[kept])


def _squared_lengths(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


def _log_variances(terms: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """A gamma regression, by Fisher's scoring. Slopes that could be chance shrink to 0."""
    project = np.linalg.pinv(terms.T @ terms, rcond=1e-12, hermitian=True) @ terms.T
    coefficients = project @ np.log(squares + 0.05 * np.median(squares, axis=0))
    for _ in range(_SCORING_STEPS):
        ratios = squares / np.exp(terms @ coefficients)
        level = ratios.mean(axis=0)
        ratios /= level
        coefficients[0] += np.log(level)
        # Damped and clipped, so that one wild residual cannot make the steps diverge.
        coefficients += 0.7 * (project @ np.minimum(ratios - 1, 20))
    chance = (terms.shape[1] - 1) * ratios.var(axis=0) / len(terms)
    seen = (terms[:, 1:] @ coefficients[1:]).var(axis=0)
    coefficients[1:] *= np.maximum(0, 1 - chance / (seen + 1e-300))
    coefficients[0] += np.log((squares / np.exp(terms @ coefficients)).mean(axis=0))
    return coefficients


def _correlation(standard: np.ndarray, floors: np.ndarray, finds_curves: bool) -> np.ndarray:
    """The correlations of one block's standardised residuals.

    Statistics that fix one another lie on a curve, across which they carry no information.
    """
    count, size = standard.shape
    values, axes = np.linalg.eigh(standard.T @ standard / count)
    along = standard @ (axes / np.sqrt(np.maximum(values, _SINGULAR)))
    skewness = np.einsum("ij,ij,ij->j", along, along, along) / count
    is_thin = np.maximum(values, np.square(axes).T @ floors) < TUNING.thin_variance
    is_curve = (
        finds_curves & is_thin & ((values < _SINGULAR) | (abs(skewness) > TUNING.most_skewness))
    )
    estimate = (axes * np.where(is_curve, 1.0, np.maximum(values, 0))) @ axes.T + np.diag(floors)
    # Without this factor its inverse would be too large (Hartlap and others, A&A 464:399, 2007).
    return estimate * count / (count - size - 1) + 1e-9 * np.eye(size)


def _lack_of_fit(standard: np.ndarray, covariance: np.ndarray) -> float:
    """The mean function's errors: a pair shares those and nothing else, so its products tell."""
    pairs, _, size = standard.shape
    first, second = np.moveaxis(standard @ np.linalg.inv(np.linalg.cholesky(covariance)).T, 1, 0)
    shared = np.linalg.eigvalsh(first.T @ second + second.T @ first) / (2 * pairs)
    # Chance alone spreads these evenly about 0.
    return float(shared[-1] - max(-shared[0], np.sqrt(2 * size / pairs)))
