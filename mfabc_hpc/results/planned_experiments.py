"""Experiments like the fitted one, at other times and under other conditions."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from statistics import median_low

import numpy as np

from mfabc_hpc.data.experiment import Experiment, Point, Statistic
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import DEFAULT_STATISTICS
from mfabc_hpc.model.conditions import Condition

Subject = tuple[str, str]  # an observable, and its partner or ""


def planned_experiment(
    fitted: Experiment, condition: Condition, times: np.ndarray | None, n: int | None = None
) -> Experiment:
    """Of one condition. It has the fitted kinds, and every observable's mean and variance.

    A point has `n` samples, or as many as were measured nearest in time. Shares stay at their own
    points, since their edges suit no others. Cells are tracked whatever the fitted design: that
    leaves the law of each statistic as it is, and simulates each span of time only once.
    """
    is_fitted = any(condition is each for each in fitted.conditions)
    measured: dict[Subject, dict[float, tuple[Statistic, ...]]] = defaultdict(dict)
    sizes: dict[Subject, list[int]] = defaultdict(list)
    for point, own in fitted.by_point.items():
        sizes[point.observable, point.partner].append(point.n)
        if is_fitted and point.condition == condition.name:
            measured[point.observable, point.partner][point.time] = own
    known = sorted({time for own in measured.values() for time in own})
    every = sorted({point.time for point in fitted.by_point})
    wanted = (known or every) if times is None else _snapped(times, np.array(every))

    def statistics_at(time: float, subject: Subject, kinds: list[str]) -> Iterator[Statistic]:
        own = measured[subject]
        if own:
            size = own[min(own, key=lambda other: abs(other - time))][0].point.n
        else:
            size = median_low(sizes[subject] or [point.n for point in fitted.by_point])
        point, there = (
            Point(time, subject[0], n or size, condition.name, subject[1]),
            own.get(time, ()),
        )
        by_kind = {each.kind: each for each in there}
        for kind in kinds:
            yield replace(by_kind[kind], point=point) if kind in by_kind else Statistic(point, kind)
        yield from (replace(each, point=point) for each in there if each.edge is not None)

    series = _kinds_by_subject(fitted).items()
    statistics = (s for time in wanted for each in series for s in statistics_at(time, *each))
    return replace(fitted, statistics=tuple(statistics), design="tracked", conditions=(condition,))


def over_fine_times(problem: Problem, count: int) -> list[Problem]:
    """A problem for each fitted condition, at its measured times and about `count` more."""
    fitted, planned = problem.experiment, []
    points = list(fitted.by_point)
    for condition in fitted.conditions:
        if not (own := [point.time for point in points if point.condition == condition.name]):
            continue
        first = max(problem.network.start_time, min(0.0, own[0]))
        # A control that was measured only at the start is followed for as long as the others.
        last = own[-1] if own[-1] > first else max(point.time for point in points)
        times = np.append(np.linspace(first, last, count), own)
        planned.append(replace(problem, experiment=planned_experiment(fitted, condition, times)))
    return planned


def _kinds_by_subject(fitted: Experiment) -> dict[Subject, list[str]]:
    kinds = {(name, ""): list(DEFAULT_STATISTICS) for name in fitted.observables}
    for each in fitted.statistics:
        own = kinds.setdefault((each.point.observable, each.point.partner), [])
        if each.edge is None and each.kind not in own:
            own.append(each.kind)
    return kinds


def _snapped(times: np.ndarray, measured: np.ndarray) -> list[float]:
    """In order. One that differs from a measured time by rounding alone becomes that time."""
    nearest = measured[np.searchsorted((measured[1:] + measured[:-1]) / 2, times)]
    return np.unique(np.where(np.isclose(times, nearest, 1e-12, 0), nearest, times)).tolist()
