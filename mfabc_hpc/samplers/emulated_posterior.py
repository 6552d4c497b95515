"""The posterior that one emulator gives, and the tests of whether it can be believed."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.emulation.emulator import Emulator
from mfabc_hpc.emulation.patch import Design, Space
from mfabc_hpc.samplers.coordinates import Coordinates
from mfabc_hpc.scoring.synthetic import Synthetic

_MOST_LEVERAGE = 0.6


class Calibration(NamedTuple):
    """Fresh residuals along what decides each parameter, which should be standard normal."""

    bias: np.ndarray
    width: np.ndarray
    tail: np.ndarray  # the larger of the shares beyond each end of the central 90%
    count: int

    @property
    def failures(self) -> np.ndarray:
        """Beyond what matters little, by more than chance explains."""
        chance = 3 / math.sqrt(max(1, self.count))
        is_sound = (abs(self.bias) < 0.1 + chance) & (self.width < 1.08 + 0.8 * chance)
        return np.flatnonzero(~(is_sound & (self.tail < 0.08 + 0.25 * chance)))


@dataclass(frozen=True)
class EmulatedPosterior:
    score: Synthetic
    coordinates: Coordinates  # of the parameters, and then of the discrepancies
    emulator: Emulator

    def log_likelihood(self, positions: np.ndarray) -> np.ndarray:
        return self.score.log_likelihood(self.emulator, *self._inputs(positions))

    def shortfalls(self, positions: np.ndarray) -> tuple[float, float]:
        """Over these draws: the lack of fit, and the share that lie far from the design."""
        lack = strays = 0.0
        for patch, rows, _, leverage in self.score.predict(self.emulator, *self._inputs(positions)):
            lack += max(0.0, patch.noise.lack_of_fit) * len(rows)
            strays += (leverage > _MOST_LEVERAGE).sum()
        return lack / len(positions), strays / len(positions)

    def least_misfit(self, positions: np.ndarray) -> float:
        """The data's χ², at the draw that fits best."""
        predictions = self.score.predict(self.emulator, *self._inputs(positions))
        return min(np.square(n.whitened(self.score.measured)).sum(axis=1).min() for _, _, n, _ in predictions)

    def monte_carlo_errors(self, positions: np.ndarray, design: Design, space: Space) -> tuple[float, float]:
        """From each half of the design: the error of the worst mean or sd in sds, and of the evidence."""
        own, size, results = self.log_likelihood(positions), design.points.shape[1], []
        standard = (positions - positions.mean(axis=0))[:, :size] / positions.std(axis=0)[:size]
        for half in (slice(0, None, 2), slice(1, None, 2)):
            other = replace(self, emulator=self.emulator.refitted(design.rows(half), space))
            gaps = other.log_likelihood(positions) - own
            weights = np.exp(gaps - gaps.max())
            mean = np.average(standard, axis=0, weights=weights)
            sd = np.sqrt(np.average((standard - mean) ** 2, axis=0, weights=weights))
            results.append(np.array([*mean, *(1.5 * sd), gaps.max() + np.log(weights.mean())]))
        errors = abs(results[0] - results[1]) / 2
        return float(errors[:-1].max()), float(errors[-1])

    def calibration(self, positions: np.ndarray, fresh: Design, random: np.random.Generator) -> Calibration:
        """`fresh` was simulated at `positions`, which are posterior draws."""
        points, values = self._inputs(positions)
        parts = [np.zeros((0, points.shape[1]))]
        for _, rows, normals, _ in self.score.predict(self.emulator, points, values):
            directions = _deciding_directions(points[rows], normals.whitened(self.score.measured))
            for copy in range(2):
                scaled = fresh.scaled[rows, copy]
                if normals.discrepancy is not None:
                    scaled = scaled + normals.discrepancy * random.standard_normal(scaled.shape)
                parts.append(normals.whitened(scaled) @ directions)
        residuals = np.concatenate(parts)
        tail = np.maximum((residuals > 1.645).mean(axis=0), (residuals < -1.645).mean(axis=0))
        # A few wild experiments widen an sd without putting the posterior wrong.
        width = np.sqrt(np.minimum(residuals**2, 16).mean(axis=0))
        return Calibration(residuals.mean(axis=0), width, tail, len(residuals))

    def _inputs(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.score.problem.parameters)
        return self.coordinates.rounded(positions)[:, :size], self.coordinates.values(positions)


def _deciding_directions(points: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """(statistic, parameter): the unit vector along which noise would move each estimate."""
    offsets = points - points.mean(axis=0)
    directions = (misfits - misfits.mean(axis=0)).T @ offsets
    return directions / (np.linalg.norm(directions, axis=0) + 1e-300)
