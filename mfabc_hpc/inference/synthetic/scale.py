"""The fitted statistics, on a scale where their noise is close to normal and never infinite.

It is the distance's own scale, but a logarithm turns linear within a few standard errors of zero,
as asinh does. Only the data shape it, so it is the same for every model of them.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from mfabc_hpc.data.distance import Distance, distance_of, rough_sd
from mfabc_hpc.data.problem import Problem

_LINEAR_WITHIN = 3  # standard errors
_FLOOR = 0.3  # of the step that one molecule in one cell makes


@dataclass(frozen=True)
class Scale:
    """Each array has an entry for each fitted statistic."""

    distance: Distance
    fitted: np.ndarray  # where each lies in the experiment's vector
    kinds: np.ndarray
    knees: np.ndarray  # where the logarithm turns linear, or NaN for a statistic on another scale
    rough_sd: np.ndarray  # its noise, by the data's own account
    floor: np.ndarray  # the least sd: a statistic of counts is not continuous
    groups: np.ndarray  # moments of one point share a number, and every share has its own
    blocks: tuple[slice, ...]  # statistics in different blocks come from different cells

    def of(self, statistics: np.ndarray) -> np.ndarray:
        """For an array (…, statistic) of whole experiments."""
        softened = np.arcsinh(statistics[..., self.fitted] / self.knees)
        return np.where(
            np.isnan(self.knees), self.distance.scaled(statistics)[..., self.fitted], softened
        )

    def stretch(self, scaled: np.ndarray) -> np.ndarray:
        """How far this scale moves for a step on the distance's."""
        return np.where(np.isnan(self.knees), 1.0, np.tanh(scaled))


def scale_of(problem: Problem) -> Scale:
    experiment, distance = problem.experiment, distance_of(problem)
    fitted = np.flatnonzero(distance.weights)
    statistics, sd = (
        [experiment.statistics[index] for index in fitted],
        rough_sd(experiment)[fitted],
    )
    measured, error = experiment.measured[fitted], np.minimum(sd, 1.0)
    is_snapshot = experiment.design == "snapshot"
    cells = [(each.point.condition, each.point.time * is_snapshot) for each in statistics]
    ends = np.cumsum([0, *(len(list(own)) for _, own in groupby(cells))]).tolist()
    groups: dict[object, int] = {}
    return Scale(
        distance,
        fitted,
        kinds=np.array([statistic.kind for statistic in statistics]),
        knees=np.where(
            distance.is_logarithmic[fitted],
            measured * np.minimum(1.0, _LINEAR_WITHIN * error),
            np.nan,
        ),
        rough_sd=sd,
        # On these scales that step is about the noise's variance, and its sd at a measured zero.
        floor=_FLOOR * np.where(measured == 0, error, error**2) + 1e-6,
        groups=np.array([groups.setdefault((s.point, s.edge), len(groups)) for s in statistics]),
        blocks=tuple(map(slice, ends, ends[1:])),
    )
