"""The sampling noise of the fitted statistics, as simulated experiments show it."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.problem import Problem

LEAST_SPREAD = 1e-3  # a statistic with no noise is still only measured to a few digits
_STEP_OF_ONE_CELL = 0.3  # over n: the noise of a statistic that only a rare cell changes
_FEWEST_POSITIVE = 20
_LEAST_SHRINKAGE = 0.02  # so that statistics which fix one another leave room for rounding


class FittedStatistics:
    """The entries of the data that are fitted, on the scale of the distance."""

    def __init__(self, problem: Problem) -> None:
        experiment, self.distance = problem.experiment, distance_of(problem)
        self.places = np.flatnonzero(self.distance.weights)
        self.measured = self.distance.scaled(experiment.measured)[self.places]
        points = [experiment.statistics[place].point for place in self.places]
        self.is_mean = np.array([experiment.statistics[p].kind == "mean" for p in self.places])
        n = np.array([point.n for point in points])
        self._least_spreads = np.maximum(LEAST_SPREAD, _STEP_OF_ONE_CELL / n)
        is_snapshot = experiment.design == "snapshot"
        cells = [(point.condition, point.time * is_snapshot) for point in points]
        ends = np.cumsum([0, *(len(list(own)) for _, own in groupby(cells))]).tolist()
        self.blocks = tuple(map(slice, ends, ends[1:]))  # each comes from cells of its own

    def scaled(self, experiments: np.ndarray) -> np.ndarray:
        """As (experiment, statistic). A zero stands at half the least value, the data's included.

        A failed experiment is NaN throughout.
        """
        scaled = self.distance.scaled(experiments)[:, self.places]
        scaled[np.isnan(experiments[:, self.places]).any(axis=1)] = np.nan
        least = np.where(np.isfinite(scaled), scaled, np.inf).min(axis=0)
        return np.maximum(scaled, np.minimum(least, self.measured) - np.log(2))

    def replicates(self, experiments: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The same for experiments at one position, as they would have been fitted if measured."""
        experiments = experiments[~np.isnan(experiments[:, self.places]).any(axis=1)]
        if not len(experiments):
            return np.zeros((0, len(self.places)))
        scaled = self.scaled(experiments)
        # A measured zero is left out of the data, so a simulated one gives way to the value before.
        is_positive = np.isfinite(self.distance.scaled(experiments)[:, self.places])
        is_kept = is_positive | (is_positive.sum(axis=0) < min(_FEWEST_POSITIVE, len(scaled) / 5))
        rows = np.where(is_kept, np.arange(len(scaled))[:, None], is_kept.argmax(axis=0))
        scaled = np.take_along_axis(scaled, np.maximum.accumulate(rows), axis=0)
        is_tied = np.ptp(np.quantile(scaled, [0.25, 0.75], axis=0), axis=0) < 1e-12
        return scaled + is_tied * self._least_spreads * random.standard_normal(scaled.shape)

    def in_place(self, values: np.ndarray) -> np.ndarray:
        """As a vector of all the statistics, with NaN for those that are not fitted."""
        whole = np.full(len(self.distance.weights), np.nan)
        whole[self.places] = values
        return whole


@dataclass(frozen=True)
class SamplingNoise:
    """Arrays have a last axis for the fitted statistics."""

    centre: np.ndarray
    sd: np.ndarray
    reach: np.ndarray  # the largest gap between a replicate and the centre
    roots: tuple[tuple[slice, np.ndarray], ...]  # correlations to the power −½, for some blocks

    def is_far(self, values: np.ndarray, errors: float) -> bool:
        """Whether any lies over so many standard errors off, and well beyond all the replicates."""
        limits = np.maximum(errors * self.sd, 1.5 * self.reach)
        return bool((np.abs(values - self.centre) > limits).any())

    def decorrelated(self, scores: np.ndarray) -> np.ndarray:
        result = scores.copy()
        for block, root in self.roots:
            result[..., block] = scores[..., block] @ root
        return result

    def whitened(self, gaps: np.ndarray) -> np.ndarray:
        """In units where noise is uncorrelated, and has an sd of about 1."""
        return self.decorrelated(gaps / self.sd)


def estimate_noise(replicates: np.ndarray, blocks: tuple[slice, ...]) -> SamplingNoise:
    """Correlations shrink as their number grows beside the replicates', and at last to none."""
    centre, sd, roots = replicates.mean(axis=0), replicates.std(axis=0), []
    for block in blocks:
        size = block.stop - block.start
        shrinkage = _LEAST_SHRINKAGE + 2 * size / len(replicates)
        if size > 1 and shrinkage < 1:
            scores = (replicates[:, block] - centre[block]) / sd[block]
            values, axes = np.linalg.eigh(scores.T @ scores / len(scores))
            roots.append((block, axes / np.sqrt((1 - shrinkage) * values + shrinkage) @ axes.T))
    return SamplingNoise(centre, sd, np.abs(replicates - centre).max(axis=0), tuple(roots))
