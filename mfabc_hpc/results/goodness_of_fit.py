"""The goodness-of-fit test: how often experiments at the best fit lie as far off as the data do.

The data are ranked among simulated replicates, and everything that is estimated is estimated from
both together. So the level holds whatever the noise is like, and the rest only gives the test its
power. Each statistic counts in units of its own noise, where ABC's distance counts them all alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import NormalDist

import numpy as np

from mfabc_hpc.common.streams import PredictiveStream, Purpose, generator
from mfabc_hpc.data.batch_effects import batch_of
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.problem import Problem

SIGNIFICANCE = 0.01
TOO_GOOD = 0.995  # a tail probability: half as rare, since it is the lesser fault
FEWEST_REPLICATES = 100  # with fewer, no tail probability could fall below SIGNIFICANCE
FAR = 8.0  # standard errors, beyond which the data need no ranking

_LEAST_SD = 1e-3  # a statistic with no noise is still only measured to a few digits
_STEP_OF_ONE_CELL = 0.3  # over n: the noise of a statistic that only a rare cell changes
_FEWEST_POSITIVE = 20  # replicates, for a statistic's zeros to be left out as the data's are
_LEAST_SHRINKAGE = 0.02  # so that statistics which fix one another leave room for rounding

_ABSORBED = 0.85  # of what a perfect fit would take up: the search is not perfect
_BAND_EDGES = (0.055, 0.275, 0.725, 0.945)  # between the knots of a normal score
_PLAIN_SHARE = 0.25  # of a normal score, which keeps it finite where values are tied
_HANDICAP = 0.35  # which leaves about two thirds of the level to the means, as the sharpest data


class FittedStatistics:
    """The entries of the data that are fitted, on the scale of the distance."""

    def __init__(self, problem: Problem) -> None:
        experiment, self.distance = problem.experiment, distance_of(problem)
        self.places = np.flatnonzero(self.distance.weights)
        self.measured = self.distance.scaled(experiment.measured)[self.places]
        points = [experiment.statistics[place].point for place in self.places]
        self.is_mean = np.array([experiment.statistics[p].kind == "mean" for p in self.places])
        n = np.array([point.n for point in points])
        self._least_sds = np.maximum(_LEAST_SD, _STEP_OF_ONE_CELL / n)
        cells = [batch_of(experiment, point.condition, "", point.time) for point in points]
        ends = np.cumsum([0, *(len(list(own)) for _, own in groupby(cells))]).tolist()
        self.blocks = tuple(map(slice, ends, ends[1:]))  # each comes from cells of its own

    def scaled(self, experiments: np.ndarray) -> np.ndarray:
        """The fitted statistics of simulated experiments, on their scale.

        A zero stands at half the least value, the data's included. A failed experiment is NaN.
        """
        scaled = self.distance.scaled(experiments)[:, self.places]
        scaled[np.isnan(experiments[:, self.places]).any(axis=1)] = np.nan
        least = np.where(np.isfinite(scaled), scaled, np.inf).min(axis=0)
        return np.maximum(scaled, np.minimum(least, self.measured) - np.log(2))

    def replicates(self, experiments: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """`scaled`, for experiments at one position, as they would have been fitted if measured."""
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
        jitter = np.where(is_tied, self._least_sds, 0.0)
        return scaled + jitter * random.standard_normal(scaled.shape)

    def in_place(self, values: np.ndarray) -> np.ndarray:
        """Put these entries into a vector of all the statistics, with NaN for the rest."""
        whole = np.full(len(self.distance.weights), np.nan)
        whole[self.places] = values
        return whole


@dataclass(frozen=True)
class SamplingNoise:
    """The scatter of replicates at one position. Arrays have a last axis for the statistics."""

    centre: np.ndarray
    sd: np.ndarray
    largest_residual: np.ndarray  # of any replicate, from the centre
    roots: tuple[tuple[slice, np.ndarray], ...]  # correlations to the power −½, for some blocks

    def is_far(self, values: np.ndarray, errors: float) -> bool:
        """Whether any lies over so many standard errors off, and well beyond all the replicates."""
        limits = np.maximum(errors * self.sd, 1.5 * self.largest_residual)
        return bool((np.abs(values - self.centre) > limits).any())

    def decorrelated(self, z_scores: np.ndarray) -> np.ndarray:
        result = z_scores.copy()
        for block, root in self.roots:
            result[..., block] = z_scores[..., block] @ root
        return result

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        """The residuals in units where noise is uncorrelated, and has an sd of about 1."""
        return self.decorrelated(residuals / self.sd)


def estimate_noise(replicates: np.ndarray, blocks: tuple[slice, ...]) -> SamplingNoise:
    """The noise of (replicate, statistic) values. Correlations shrink where replicates are few."""
    centre, sd, roots = replicates.mean(axis=0), replicates.std(axis=0), []
    for block in blocks:
        size = block.stop - block.start
        shrinkage = _LEAST_SHRINKAGE + 2 * size / len(replicates)
        if size > 1 and shrinkage < 1:
            z_scores = (replicates[:, block] - centre[block]) / sd[block]
            values, axes = np.linalg.eigh(z_scores.T @ z_scores / len(z_scores))
            roots.append((block, axes / np.sqrt((1 - shrinkage) * values + shrinkage) @ axes.T))
    return SamplingNoise(centre, sd, np.abs(replicates - centre).max(axis=0), tuple(roots))


@dataclass(frozen=True)
class FitTest:
    """How the data compare with the best fit. Arrays have NaN for what is not fitted."""

    tail_probability: float
    distance: float  # ABC's, of the data from the best fit's typical experiment
    noise_distance: float  # the median of the same, for the best fit's own experiments
    distance_shares: np.ndarray
    typical: np.ndarray
    z_scores: np.ndarray
    degrees_of_freedom: int

    @property
    def fits(self) -> bool:
        """Whether the data are not too far from the model. They may still be too close."""
        return self.tail_probability >= SIGNIFICANCE

    @property
    def misfit_shares(self) -> np.ndarray:
        """Each statistic's share of the misfit, Σ z²."""
        return self.z_scores**2 / (np.nansum(self.z_scores**2) or 1)


def check_fit(
    problem: Problem, experiments: np.ndarray, jacobian: np.ndarray | None = None
) -> FitTest | None:
    """Test the data against experiments at the best fit; None where too many of those failed.

    `jacobian` is that of a `LocalFit`, unless the parameters were not fitted to these data.
    """
    statistics = FittedStatistics(problem)
    random = generator(problem.seed, Purpose.PREDICT, PredictiveStream.FIT_TEST)
    replicates = statistics.replicates(experiments, random)
    if len(replicates) < FEWEST_REPLICATES:
        return None
    jacobian = replicates[:0] if jacobian is None else jacobian
    centre, weights = replicates.mean(axis=0), statistics.distance.weights[statistics.places]
    residuals = statistics.measured - centre
    terms = weights * residuals**2
    return FitTest(
        tail_probability(statistics, replicates, jacobian),
        distance=float(terms.sum()),
        noise_distance=float(np.median((replicates - centre) ** 2 @ weights)),
        distance_shares=statistics.in_place(terms / (terms.sum() or 1)),
        typical=statistics.distance.unscaled(statistics.in_place(centre)),
        z_scores=statistics.in_place(residuals / replicates.std(axis=0)),
        degrees_of_freedom=len(residuals) - len(jacobian),
    )


def tail_probability(
    statistics: FittedStatistics, replicates: np.ndarray, jacobian: np.ndarray
) -> float:
    """The share of the replicates that are as far off as the data.

    `jacobian` is (direction, statistic), as the fit's parameters can change the statistics.
    """
    experiments = np.vstack([statistics.measured, replicates])
    if estimate_noise(replicates, ()).is_far(statistics.measured, FAR):
        return 1 / len(experiments)
    experiments = _unskewed(experiments)
    noise = estimate_noise(experiments, statistics.blocks)
    residuals = experiments - noise.centre
    # The data have been fitted, so each replicate is fitted too, by one linear step.
    responses = noise.whitened(jacobian)
    gain = np.linalg.solve(responses @ responses.T + np.eye(len(jacobian)), responses)
    residuals[1:] -= _ABSORBED * noise.whitened(residuals[1:]) @ gain.T @ jacobian

    whitened = noise.whitened(residuals)
    alone, given_the_rest = normal_scores(residuals), normal_scores(noise.decorrelated(whitened))
    each, is_mean = np.maximum(np.abs(alone), np.abs(given_the_rest)), statistics.is_mean
    heights = [_height(np.linalg.norm(normal_scores(whitened), axis=1)) - _HANDICAP]
    for chosen, handicap in (is_mean, 0), (~is_mean, _HANDICAP):
        if chosen.any():
            heights.append(_height(each[:, chosen].max(axis=1)) - handicap)
    extremes = np.max(heights, axis=0)
    return float(np.mean(extremes >= extremes[0]))


def _unskewed(scaled: np.ndarray) -> np.ndarray:
    """Box and Cox's power, since a logarithm skews small counts, and squeezes their upper tail.

    The power is the one that would leave no skew, drawn towards a square root where it is unsure.
    """
    residuals, sd = scaled - scaled.mean(axis=0), scaled.std(axis=0)
    skew, precision = np.mean((residuals / sd) ** 3, axis=0), 1.5 * len(residuals) * sd**2
    power = np.clip((16 * 0.5 - precision * skew / (3 * sd)) / (16 + precision), 0.01, 1)
    return np.expm1(np.minimum(power * residuals, 100)) / power


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each column on a scale where it is about normal, so that no heavy tail can hide the others.

    The map is linear between the averages of five bands of its sorted values, and beyond them.
    """
    count, quantile = len(values), NormalDist().inv_cdf
    starts = (count * np.array([0, *_BAND_EDGES])).astype(int)
    sizes = np.diff(starts, append=count)
    expected = [quantile((rank + 0.5) / count) for rank in range(count)]
    levels = np.add.reduceat(expected, starts) / sizes
    knots = np.add.reduceat(np.sort(values, axis=0), starts) / sizes[:, None]
    plain = values.mean(axis=0) + levels[:, None] * values.std(axis=0)
    knots += _PLAIN_SHARE * (plain - knots)
    piece = (values > knots[1:-1, None]).sum(axis=0)
    low, high = (np.take_along_axis(knots, piece + end, axis=0) for end in (0, 1))
    return levels[piece] + np.diff(levels)[piece] * (values - low) / (high - low)


def _height(values: np.ndarray) -> np.ndarray:
    """Standardise a measure of misfit by its median and upper tail, to compare it with others."""
    median, high = np.quantile(values, [0.5, 0.97])
    return (values - median) / (high - median)


def percent_off(measured: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """How far the data lie above the model, in percent of its value. NaN where that is 0."""
    return 100 * (measured - typical) / np.where(typical != 0, np.abs(typical), np.nan)


def quantiles_of(simulated: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The quantiles of (draw, statistic), as (level, statistic), among the known values."""
    ordered, known = np.sort(simulated, axis=0), (~np.isnan(simulated)).sum(axis=0)  # NaN is last
    places = np.outer(levels, np.maximum(known - 1, 0))
    low, high = (np.take_along_axis(ordered, f(places).astype(int), 0) for f in (np.floor, np.ceil))
    return low + (high - low) * (places % 1)
