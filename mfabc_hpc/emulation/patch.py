"""The emulator of one region: the trend that predicts best, and the noise about it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfabc_hpc.emulation.noise import Noise, fit_noise
from mfabc_hpc.emulation.normals import Errors, Normals
from mfabc_hpc.emulation.regions import covariance_of
from mfabc_hpc.emulation.scale import Scale
from mfabc_hpc.emulation.trend import Features, Trend, fit_trend, polynomial, term_count

_PAIRS_FOR_A_TERM = 3
_PRICE_OF_GUIDE = 0.15  # in log density: solving the equations is slow


class Design(NamedTuple):
    """Two experiments at each point. They differ by noise alone, which tells that from misfit."""

    points: np.ndarray  # (pair, parameter)
    guide: np.ndarray  # (pair, statistic), or (pair, 0) if there is none
    scaled: np.ndarray  # (pair, 2, statistic)

    def rows(self, index: np.ndarray | slice) -> "Design":
        return Design(*(column[index] for column in self))


class Space(NamedTuple):
    """What every patch of one emulator shares."""

    scale: Scale
    widths: np.ndarray  # of the priors
    least_sd: np.ndarray  # of a cloud of points
    allowance: np.ndarray  # the discrepancy that is likely, for each statistic
    guide_is_whole: bool  # whether it gives every statistic exactly


@dataclass(frozen=True)
class Patch:
    centre: np.ndarray
    whitening: np.ndarray
    trend: Trend
    noise: Noise
    blocks: tuple[slice, ...]
    merit: float  # the log density of its design, less what chance would add

    @property
    def is_guided(self) -> bool:
        return self.trend.summaries is not None

    def predict(
        self, points: np.ndarray, guide: np.ndarray | None, discrepancy: Errors | None
    ) -> tuple[Normals, np.ndarray]:
        """With the leverages. They widen the noise, so that nothing is sure far from the design."""
        whitened = (points - self.centre) @ self.whitening
        mean, leverage = self.trend.predict(Features(whitened, guide))
        sd = self.noise.sd(polynomial(whitened, 1)) * np.sqrt(1 + leverage / 2)[:, None]
        return Normals(mean, sd, discrepancy, self.blocks, self.noise.correlations), leverage


def fewest_pairs(parameters: int, scale: Scale) -> int:
    largest_block = max(block.stop - block.start for block in scale.blocks)
    return max(40, 3 * _PAIRS_FOR_A_TERM * (parameters + 1), 3 * largest_block)


def fit_patch(design: Design, space: Space) -> Patch:
    centre, blocks = design.points.mean(axis=0), space.scale.blocks
    whitening = np.linalg.inv(np.linalg.cholesky(covariance_of(design.points, space.least_sd))).T
    whitened = (design.points - centre) @ whitening
    candidates = [_try_trend(design, space, *form) for form in _forms(design, whitened)]
    _, trend, residuals = max(candidates, key=lambda candidate: candidate[0])
    terms = polynomial(whitened, 1)
    noise = fit_noise(terms, residuals, space.scale, space.allowance)

    errors = Errors(
        np.tile(space.allowance, (len(terms), 1)), np.zeros(len(terms)), space.scale.groups
    )
    allowance = errors if space.allowance.any() else None
    normals = Normals(
        np.zeros(residuals[:, 0].shape), noise.sd(terms), allowance, blocks, noise.correlations
    )
    density = sum(normals.log_density(residuals[:, copy]).sum() for copy in range(2))
    unknowns = noise.coefficients.size + sum(own.size for own in noise.correlations) / 2
    return Patch(centre, whitening, trend, noise, blocks, float(density - 2 * unknowns))


def _forms(design: Design, whitened: np.ndarray) -> list[tuple[Features, int]]:
    pairs, size = whitened.shape
    degrees = [d for d in range(4) if d < 2 or _PAIRS_FOR_A_TERM * term_count(size, d) <= pairs]
    forms = [(Features(whitened, None), degree) for degree in degrees[1:]]
    if design.guide.size and np.isfinite(design.guide).all():
        forms += [(Features(whitened, design.guide), degree) for degree in degrees[:3]]
    return forms


def _try_trend(
    design: Design, space: Space, features: Features, degree: int
) -> tuple[float, Trend, np.ndarray]:
    """Its merit, the trend, and the residuals. Each pair is judged as if it had been left out."""
    targets = design.scaled.mean(axis=1)
    trend = fit_trend(
        features, targets, degree, 0 if space.guide_is_whole else design.points.shape[1] + 1
    )
    mean, leverage = trend.predict(features)
    errors, apart = targets - mean, (design.scaled[:, 0] - design.scaled[:, 1]) / 2
    left = np.maximum(1 - leverage, 1e-3)[:, None]
    merit = -_PRICE_OF_GUIDE * (features.guide is not None)
    unseen, least = np.vstack([errors / left, apart]), space.scale.floor**2 + space.allowance**2
    for block in space.scale.blocks:
        covariance = unseen[:, block].T @ unseen[:, block] / len(errors) + np.diag(least[block])
        merit -= np.linalg.slogdet(covariance + np.diag(1e-6 * covariance.diagonal()))[1] / 2
    shared = errors / np.sqrt(left)
    return merit, trend, np.stack([shared + apart, shared - apart], axis=1)
