"""The fitted statistics, on a scale where their noise is close to normal and never infinite.

It is the distance's own scale, but a logarithm turns linear within a few standard errors of zero,
as asinh does. Only the data shape it, so it is the same for every model of them.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from mfabc_hpc.data.distance import Distance, distance_of, rough_sd
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.inference.tuning import TUNING


@dataclass(frozen=True)
class Scale:
    """Each array has an entry for each fitted statistic."""

    distance: Distance
    fitted: np.ndarray  # where each lies in the experiment's vector
    kinds: np.ndarray
    knees: np.ndarray  # where the logarithm turns linear, or NaN for a statistic on another scale
    is_share: np.ndarray
    rough_sd: np.ndarray  # its noise, by the data's own account
    floor: np.ndarray  # the least sd: a statistic of counts is not continuous
    has_quantiles: np.ndarray  # whether its point has, and so its floor is a share of its sd
    blocks: tuple[slice, ...]  # statistics in different blocks come from different cells

    def of(self, statistics: np.ndarray) -> np.ndarray:
        """The fitted entries of an array (…, statistic) of whole experiments, on this scale."""
        distance, own = self.distance, statistics[..., self.fitted]
        scaled = np.arcsinh(
            own / np.where(np.isnan(self.knees), distance.units[self.fitted], self.knees)
        )
        if self.is_share.any():
            with np.errstate(invalid="ignore"):
                scaled[..., self.is_share] = 2 * np.arcsin(np.sqrt(own[..., self.is_share]))
        return scaled

    def slope(self, scaled: np.ndarray) -> np.ndarray:
        """How far this scale moves for a step on the distance's."""
        return np.where(np.isnan(self.knees), 1.0, np.tanh(scaled))


def scale_of(problem: Problem, quantile_sd: dict[int, float]) -> Scale:
    """The scale for a problem's data. `quantile_sd` gives the noise of its quantiles, by place."""
    experiment, distance = problem.experiment, distance_of(problem)
    fitted, sd = np.flatnonzero(distance.weights), rough_sd(experiment)
    sd[list(quantile_sd)] = list(quantile_sd.values())
    statistics = [experiment.statistics[index] for index in fitted]
    measured, error = experiment.measured[fitted], np.minimum(sd[fitted], 1.0)
    knees = measured * np.minimum(1.0, TUNING.linear_within * error)
    # On these scales one molecule's step is about the noise's variance, and its sd at a zero.
    floor = TUNING.floor * np.where(measured == 0, error, error**2)
    with_quantiles = {experiment.statistics[place].point for place in quantile_sd}
    has_quantiles = np.array([each.point in with_quantiles for each in statistics])
    floor = np.where(has_quantiles, np.maximum(floor, TUNING.quantile_floor * error), floor)
    is_snapshot = experiment.design == "snapshot"
    cells = [(each.point.condition, each.point.time if is_snapshot else 0) for each in statistics]
    ends = np.cumsum([0, *(len(list(own)) for _, own in groupby(cells))]).tolist()
    return Scale(
        distance,
        fitted,
        kinds=np.array([statistic.kind for statistic in statistics]),
        knees=np.where(distance.is_logarithmic[fitted], knees, np.nan),
        is_share=np.array([statistic.scale == "share" for statistic in statistics]),
        rough_sd=sd[fitted],
        floor=floor + 1e-6,
        has_quantiles=has_quantiles,
        blocks=tuple(map(slice, ends, ends[1:])),
    )
