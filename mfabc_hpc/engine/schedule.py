"""An experiment as arrays: the stages of its simulation, and the points measured after each.

The distance is ρ = Σ w·(log simulated − log measured)², over the points' means and variances.
"""

from __future__ import annotations

import math
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.problem.statement import Experiment

MEAN, VARIANCE = 0, 1

STAGE = np.dtype(
    [("begin", "f8"), ("end", "f8"), ("cells", "i8"), ("is_new", "i8"), ("first_point", "i8"),
     ("last_point", "i8")]
)  # fmt: skip
POINT = np.dtype([("time", "f8"), ("observable", "i8"), ("n", "i8")])


class Schedule(NamedTuple):
    """Points are the experiment's measurements, in order. A stage has `first:last` of them."""

    stages: np.ndarray
    points: np.ndarray
    log_measured: np.ndarray  # (point, moment)
    weights: np.ndarray  # (point, moment), 0 where nothing was measured
    cells_per_sample: int


def make_schedule(
    experiment: Experiment, start_time: float, weights: tuple[float, float] = (1.0, 1.0)
) -> Schedule:
    measurements = experiment.measurements
    numbers = {name: number for number, name in enumerate(experiment.observables)}
    points = np.array([(m.time, numbers[m.observable], m.n) for m in measurements], POINT)
    measured = np.array([(m.mean or 0.0, m.variance or 0.0) for m in measurements])

    tracked = experiment.design == "tracked"
    # Tracked cells are followed for as long as a later point needs them.
    needed = np.maximum.accumulate(points["n"][::-1])[::-1] if tracked else points["n"]
    stages, begin, first = [], start_time, 0
    for end, same_time in groupby(points["time"]):
        last = first + len(list(same_time))
        cells = needed[first:last].max() * experiment.cells_per_sample
        stages.append((begin, end, cells, first == 0 or not tracked, first, last))
        begin, first = end if tracked else start_time, last
    return Schedule(
        np.array(stages, STAGE),
        points,
        log_measured=np.log(np.where(measured > 0, measured, 1.0)),
        weights=(measured > 0) * np.array(weights, float),
        cells_per_sample=experiment.cells_per_sample,
    )


def distance_terms(schedule: Schedule, moments: np.ndarray) -> np.ndarray:
    """What each moment in an array (…, point, moment) adds to the distance."""
    with np.errstate(all="ignore"):
        squares = np.where(moments > 0, (np.log(moments) - schedule.log_measured) ** 2, math.inf)
        return np.where(schedule.weights > 0, schedule.weights * squares, 0.0)


@compiled
def distance_term(schedule: Schedule, point: int, moment: int, simulated: float) -> float:
    weight = schedule.weights[point, moment]
    if weight == 0:
        return 0.0
    if not simulated > 0:
        return math.inf
    return weight * (math.log(simulated) - schedule.log_measured[point, moment]) ** 2
