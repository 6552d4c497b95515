"""Whether the same cells were followed, which statistics they allow, and which method suits."""

import math
from collections import defaultdict
from collections.abc import Iterator
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfabc_hpc.readers.drafts.survey import Survey, TimeCourse
from mfabc_hpc.readers.tables.snapshots import Sample
from mfabc_hpc.readers.tables.titles import is_identifier, names_replicates

FEWEST_NORMAL_SAMPLES = 30  # for statistics to be close to normal
_CLEAR_SCORE = 4.0  # standard errors


_DAY_TO_DAY = 0.05  # of a mean, beside its sampling error
_CLEARLY_BETTER, _BETTER = 6.0, 4.0  # in χ²
_LONGEST_WAIT = 3  # for the first measurement, in spans of the table's times


def samples_of(survey: Survey) -> Iterator[Sample]:
    for rows in survey.rows_by_condition.values():
        yield from survey.parsed.samples(rows)


def least_n(survey: Survey) -> float:
    """NaN where any is unknown."""
    return float(np.concatenate([each.n for each in survey.series]).min())


def has_large_samples(survey: Survey) -> bool:
    return least_n(survey) >= FEWEST_NORMAL_SAMPLES


def are_counts(survey: Survey) -> bool:
    is_whole = all((s.values % 1 == 0).all() and (s.values >= 0).all() for s in samples_of(survey))
    return is_whole and all((each.means >= 0).all() for each in survey.series)


def statistics_for(survey: Survey) -> list[str]:
    kinds = ["mean", "variance"]
    if not has_large_samples(survey):
        return kinds
    if len(survey.parsed.names) > 1:
        by_time = (survey.parsed.cells(rows) for rows in survey.rows_by_condition.values())
        pairs = [np.isfinite(own.values).all(axis=1).sum() for t in by_time for own in t.values()]
        kinds += ["covariance"] * bool(max(pairs, default=0) >= FEWEST_NORMAL_SAMPLES)
    # A model's counts cannot match the shares of values that are not counts.
    if are_counts(survey) and any(np.ptp(s.values) for s in samples_of(survey) if len(s.values)):
        kinds.append("histogram")
    return kinds


def are_tracked(survey: Survey) -> bool | None:
    """Whether a cell's value foretells its next. None where there are too few cells to tell.

    Numbers alone cannot tell, since the cells of each snapshot may be numbered from 1.
    """
    table = survey.parsed.table
    if not table.of_role("value"):
        return None
    if table.of_role("frequency"):
        return False
    labels = [
        column.labels[1]
        for column in table.others
        if is_identifier(column.title) and not names_replicates(column.title)
    ]
    # With the times along the top, a cell keeps its row. Otherwise it may keep its place.
    if any(_memory(survey, each) > _CLEAR_SCORE for each in (*labels, None)):
        return True
    return False if has_large_samples(survey) else None


def _memory(survey: Survey, labels: np.ndarray | None) -> float:
    """The correlation between consecutive times, in standard errors."""
    scores = []
    for rows in survey.rows_by_condition.values():
        courses = defaultdict(list)
        for sample in survey.parsed.samples(rows):
            steps = np.diff(sample.values)
            keys = np.arange(len(sample.rows)) if labels is None else labels[sample.rows]
            if (steps > 0).any() and (steps < 0).any():  # sorted values agree by that alone
                courses[sample.observable].append((keys, sample.values))
        for course in courses.values():
            for (keys, values), (later_keys, later) in pairwise(course):
                _, here, there = np.intersect1d(keys, later_keys, return_indices=True)
                if len(here) > 3 and np.ptp(values[here]) and np.ptp(later[there]):
                    correlation = np.corrcoef(values[here], later[there])[0, 1]
                    scores.append(correlation * math.sqrt(len(here) - 1))
    return sum(scores) / math.sqrt(max(1, len(scores)))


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
