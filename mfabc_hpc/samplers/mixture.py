"""SMC's proposal: normals of one shape and three sizes, centred on earlier draws."""

from typing import NamedTuple

import numpy as np

from mfabc_hpc.samplers.coordinates import Coordinates
from mfabc_hpc.samplers.moves import cholesky_factor, scatter_about

_MOST_CENTRES = 400
_SCALES = np.array([2.8, 1.4, 0.7])  # each half of the one before
_SHARES = np.array([0.08, 0.42, 0.5])  # the wide parts tame the weights


class Mixture(NamedTuple):
    centres: np.ndarray
    factor: np.ndarray  # of the covariance

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        normals = random.standard_normal((count, len(self.factor)))
        scales = random.choice(_SCALES, (count, 1), p=_SHARES)
        centres = random.choice(self.centres, count)
        return centres + scales * np.einsum("ij,nj->ni", self.factor, normals)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        whiten, size = np.linalg.inv(self.factor), len(self.factor)
        points, centres = (np.einsum("ij,nj->in", whiten, x) for x in (positions, self.centres))
        sums, nearest = np.empty((len(_SCALES), len(positions))), np.empty(len(positions))
        for first in range(0, len(positions), 64):
            part = slice(first, first + 64)
            squares = np.square(points[:, part, None] - centres[:, None]).sum(axis=0)
            nearest[part] = squares.min(axis=1)
            terms = np.exp((nearest[part, None] - squares) / (2 * _SCALES[0] ** 2))
            for row in sums:
                row[part] = terms.sum(axis=1)
                terms = np.square(np.square(np.maximum(terms, 1e-50)))  # at half the scale
        scales = _SCALES[:, None]
        logs = np.log(sums) - size * np.log(scales) - nearest / (2 * scales**2)
        return np.logaddexp.reduce(logs + np.log(_SHARES[:, None]))


def fit_mixture(coordinates: Coordinates, positions: np.ndarray, weights: np.ndarray) -> Mixture:
    weights = weights / weights.sum()
    centre = np.average(positions, axis=0, weights=weights)
    floor = np.maximum(1e-6 * coordinates.prior_widths, 0.1 * coordinates.is_integer)
    covariance = scatter_about(centre, positions, weights) + np.diag(floor**2)
    marks = (np.arange(_MOST_CENTRES) + 0.5) / _MOST_CENTRES
    return Mixture(positions[np.searchsorted(weights.cumsum(), marks)], cholesky_factor(covariance))
