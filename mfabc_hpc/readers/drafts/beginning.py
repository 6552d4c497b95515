"""How the cells begin, as far as the course of the means can tell."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mfabc_hpc.readers.drafts.survey import TimeCourse

_DAY_TO_DAY = 0.05  # of a mean, beside its sampling error
_CLEARLY_BETTER, _BETTER = 6.0, 4.0  # in χ²
_LONGEST_WAIT = 3  # for the first measurement, in spans of the table's times


class Start(Enum):
    ZERO = auto()  # nothing has been made
    COUNT = auto()  # all have the first count that was measured
    STEADY = auto()  # and stay so
    SHIFT = auto()  # steady, until a rate changes at the start
    INFERRED = auto()  # for a model with no steady state


class Beginning(NamedTuple):
    start: Start
    time: float
    is_falling: bool


def find_beginning(
    series: list[TimeCourse], has_steady_state: bool, start: Start | None
) -> Beginning:
    """A `start` that is given stands."""
    first = float(min(each.times[0] for each in series))
    span = max(each.times[-1] for each in series) - first
    time = first if first < 0 or first > _LONGEST_WAIT * span > 0 else 0.0
    is_falling = sum(each.means[-1] - each.means[0] for each in series) < 0
    return Beginning(start or _likeliest(series, time, has_steady_state), time, is_falling)


def _likeliest(series: list[TimeCourse], time: float, has_steady_state: bool) -> Start:
    seen = [each for each in series if each.times[0] == time]
    are_alike = len(seen) == len(series) and all(
        each.variances[0] == 0 and len(each.times) > 1 for each in seen
    )
    if are_alike and any(each.means[0] > 0 for each in seen):
        return Start.COUNT
    if not has_steady_state:
        return Start.INFERRED
    if are_alike:
        return Start.ZERO
    flat, from_zero, free = np.array([_misfits(each, time) for each in series]).T
    if (flat - free < _CLEARLY_BETTER).all():
        return Start.STEADY
    # A shift can describe a start from 0 too, so a doubt goes its way.
    has_begun = any(each.means[0] > 0 for each in seen)
    return Start.SHIFT if has_begun or (from_zero - free > _BETTER).any() else Start.ZERO


def _misfits(series: TimeCourse, start: float) -> tuple[float, float, float]:
    """χ² of a constant, and of an exponential approach to one, from 0 and from any level."""
    times, peak = series.times - start, np.abs(series.means).max()
    if len(times) < 2 or times[-1] == 0 or peak == 0:
        return 0.0, 0.0, 0.0
    sampling = np.nan_to_num(series.variances / series.n)
    errors = np.sqrt(sampling + _DAY_TO_DAY**2 * (series.means**2 + (peak / 10) ** 2))

    def misfit(*curves: np.ndarray) -> float:
        terms, wanted = np.column_stack(curves) / errors[:, None], series.means / errors
        sizes = np.linalg.lstsq(terms, wanted)[0]
        # A course that begins with a delay seems to come from below 0.
        if len(curves) > 1 and sizes[1] < 0:
            return misfit(curves[0])
        return float(((terms @ sizes - wanted) ** 2).sum())

    fading = [np.exp(-rate * times / times[-1]) for rate in np.geomspace(0.01, 300, 60)]
    return (
        misfit(np.ones_like(times)),
        min(misfit(1 - curve) for curve in fading),
        min(misfit(1 - curve, curve) for curve in fading),
    )
