"""The experiment behind a table, as far as its numbers tell.

That is how the cells began, whether the same ones were followed, and which statistics they allow.
"""

import math
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfabc_hpc.data.cells import Cells, Snapshot
from mfabc_hpc.data.pooling import pooled
from mfabc_hpc.readers.drafts.survey import Survey, TimeCourse

FEWEST_NORMAL_SAMPLES = 30  # for statistics to be close to normal
_CLEAR_SCORE = 4.0  # standard errors, which chance all but never reaches
_DAY_TO_DAY = 0.05  # the usual error of a mean between dishes, beside its sampling error
# By how much χ² must fall for two more parameters, and for one, to count: each at the 5% level.
_CLEARLY_BETTER, _BETTER = 6.0, 4.0
_LONGEST_WAIT = 3  # spans of the table's times; a later first time is a date, and 0 is no start
_FEWEST_LEVEL_TIMES = 3  # for a wait to be more than the slow beginning of a rise
_RELAXATION_RATES = np.geomspace(0.01, 300, 60)  # per span: from a straight line to a step


class Start(Enum):
    """How the cells begin."""

    ZERO = auto()  # nothing has been made
    COUNT = auto()  # all have the first count that was measured
    STEADY = auto()  # in a steady state that lasts
    SHIFT = auto()  # steady, until a rate changes
    INFERRED = auto()  # for a model with no steady state


class Beginning(NamedTuple):
    """The model starts at `start_time`. Its course begins at `onset`, after any baseline."""

    start: Start
    start_time: float
    onset: float
    is_falling: bool


def find_beginning(
    series: list[TimeCourse], has_steady_state: bool, start: Start | None
) -> Beginning:
    """The likeliest beginning for these means. A `start` that is given stands."""
    first = float(min(each.times[0] for each in series))
    last = max(each.times[-1] for each in series)
    start_time = first if first < 0 or first > _LONGEST_WAIT * (last - first) > 0 else 0.0
    is_falling = sum(each.means[-1] - each.means[0] for each in series) < 0
    # Negative times are those before a treatment, unless the means already move then.
    if has_steady_state and first < 0 < last and _are_level(series, until=0.0):
        start = start or (Start.STEADY if _stay_level(series, 0.0) else Start.SHIFT)
        onset = 0.0 if start is Start.SHIFT else start_time
        return Beginning(start, start_time, onset, is_falling)
    start = start or _likeliest(series, start_time, has_steady_state)
    return Beginning(start, start_time, start_time, is_falling)


def end_of_wait(series: list[TimeCourse], onset: float) -> float | None:
    """The last time until which the means stay level, where that is well after the onset."""
    times = np.unique(np.concatenate([each.times for each in series]))
    later = times[times >= onset][_FEWEST_LEVEL_TIMES - 1 :]
    count = bisect(later, False, key=lambda time: not _are_level(series, until=time))
    return float(later[count - 1]) if 0 < count < len(later) else None


def _likeliest(series: list[TimeCourse], time: float, has_steady_state: bool) -> Start:
    seen = [each for each in series if each.times[0] == time]
    are_alike = len(seen) == len(series) and all(
        each.variances[0] == 0 and len(each.times) > 1 for each in seen
    )
    has_begun = any(each.means[0] > 0 for each in seen)
    if are_alike and has_begun:
        return Start.COUNT
    if not has_steady_state:
        return Start.INFERRED
    if are_alike:
        return Start.ZERO
    if _stay_level(series, time):
        return Start.STEADY
    # A shift can describe a start from 0 too, so a doubt goes its way.
    _, from_zero, free = np.array([_misfits(each, time) for each in series]).T
    return Start.SHIFT if has_begun or (from_zero - free > _BETTER).any() else Start.ZERO


def _stay_level(series: list[TimeCourse], onset: float) -> bool:
    """Whether a change at the onset fits none of them clearly better than a constant."""
    flat, _, free = np.array([_misfits(each, onset) for each in series]).T
    return bool((flat - free < _CLEARLY_BETTER).all())


def _are_level(series: list[TimeCourse], until: float) -> bool:
    """Whether each one's means, up to this time, scatter about a constant as their errors allow."""
    for each in series:
        is_early = each.times <= until
        means, errors = each.means[is_early], _errors(each)[is_early]
        if len(means) > 1 and means.any():
            level = np.average(means, weights=errors**-2)
            freedom = len(means) - 1
            limit = freedom + _CLEAR_SCORE * math.sqrt(2 * freedom)
            if (((means - level) / errors) ** 2).sum() > limit:
                return False
    return True


def _errors(series: TimeCourse) -> np.ndarray:
    """The sd of each mean. One near 0 is taken to be as uncertain as one at a tenth of the peak."""
    sampling, peak = np.nan_to_num(series.variances / series.n), np.abs(series.means).max()
    return np.sqrt(sampling + _DAY_TO_DAY**2 * (series.means**2 + (peak / 10) ** 2))


def _misfits(series: TimeCourse, onset: float) -> tuple[float, float, float]:
    """χ² of a constant, and of an exponential approach to one, from 0 and from any level."""
    times = np.maximum(series.times - onset, 0)
    if len(times) < 2 or times[-1] == 0 or not series.means.any():
        return 0.0, 0.0, 0.0
    errors = _errors(series)

    def misfit(*curves: np.ndarray) -> float:
        terms, wanted = np.column_stack(curves) / errors[:, None], series.means / errors
        sizes = np.linalg.lstsq(terms, wanted)[0]
        # A course that begins with a delay seems to come from below 0.
        if len(curves) > 1 and sizes[1] < 0:
            return misfit(curves[0])
        return float(((terms @ sizes - wanted) ** 2).sum())

    fading = [np.exp(-rate * times / times[-1]) for rate in _RELAXATION_RATES]
    return (
        misfit(np.ones_like(times)),
        min(misfit(1 - curve) for curve in fading),
        min(misfit(1 - curve, curve) for curve in fading),
    )


def least_n(survey: Survey) -> float:
    """The fewest samples behind any mean, or NaN where any is unknown."""
    return float(np.concatenate([each.n for each in survey.series]).min())


def has_large_samples(survey: Survey) -> bool:
    return least_n(survey) >= FEWEST_NORMAL_SAMPLES


def are_counts(survey: Survey) -> bool:
    """Whether the values could be numbers of molecules."""
    is_whole = all((x % 1 == 0).all() and (x >= 0).all() for x in _samples(survey.snapshots))
    return is_whole and all((each.means >= 0).all() for each in survey.series)


def statistics_for(survey: Survey) -> list[str]:
    """The kinds of statistic that the table has enough cells for."""
    kinds = ["mean", "variance"]
    if not has_large_samples(survey):
        return kinds
    pools = pooled(survey.snapshots)
    if any(_pairs(each.cells) >= FEWEST_NORMAL_SAMPLES for each in pools if each.cells):
        kinds.append("covariance")
    # A model's counts cannot match the shares of values that are not counts.
    if are_counts(survey) and any(np.ptp(values) for values in _samples(pools) if len(values)):
        kinds.append("histogram")
    return kinds


def _samples(snapshots: Iterable[Snapshot]) -> Iterator[np.ndarray]:
    for cells in (each.cells for each in snapshots if each.cells):
        yield from (values[~np.isnan(values)] for values in cells.values.values())


def _pairs(cells: Cells) -> float:
    """The number of cells in which several observables were all measured."""
    return float(cells.sample(*cells.values)[1].sum()) if len(cells.values) > 1 else 0.0


def are_tracked(survey: Survey) -> bool | None:
    """Whether a cell's value foretells its next. None where there are too few cells to tell.

    Numbers alone cannot tell, since the cells of each snapshot may be numbered from 1.
    """
    measured = [each.cells for each in survey.snapshots if each.cells]
    if not measured:
        return None
    if any((cells.weights != 1).any() for cells in measured):
        return False  # a histogram
    # A cell may keep its number, or else its place in the table.
    if any(_autocorrelation(survey, by_identity) > _CLEAR_SCORE for by_identity in (True, False)):
        return True
    return False if has_large_samples(survey) else None


def _autocorrelation(survey: Survey, by_identity: bool) -> float:
    """The correlation of cells' values between consecutive times, in standard errors."""
    courses = defaultdict(list)
    for snapshot in sorted(survey.snapshots, key=lambda each: each.time):
        if (cells := snapshot.cells) is None:
            continue
        for name, column in cells.values.items():
            values = column[is_measured := ~np.isnan(column)]
            keys = np.arange(len(values))
            if by_identity and cells.identities is not None:
                keys = cells.identities[is_measured]
            steps = np.diff(values)
            if (steps > 0).any() and (steps < 0).any():  # sorted values agree by that alone
                courses[snapshot.condition, snapshot.replicate, name].append((keys, values))
    scores = []
    for course in courses.values():
        for (keys, values), (later_keys, later) in pairwise(course):
            _, here, there = np.intersect1d(keys, later_keys, return_indices=True)
            if len(here) > 3 and np.ptp(values[here]) and np.ptp(later[there]):
                correlation = np.corrcoef(values[here], later[there])[0, 1]
                scores.append(correlation * math.sqrt(len(here) - 1))
    return sum(scores) / math.sqrt(max(1, len(scores)))
