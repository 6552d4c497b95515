"""What was measured, and how: the conditions, and the data as one vector of statistics."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby
from operator import attrgetter
from typing import Any, Literal

import numpy as np

from mfabc_hpc.common.tolerance import times_without_rounding
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.data.cells import Snapshot
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.model.inputs import uncovered

CONDITION_TITLE = "condition"  # of the column that names it, in tables that are read or written

Design = Literal["tracked", "snapshot"]
Scale = Literal["log", "signed", "share"]  # what the distance does to a statistic


@dataclass(frozen=True)
class Point:
    """`n` samples of an observable, or of it and a `partner`, at one time under one condition."""

    time: float
    observable: str
    n: int
    condition: str = ""
    partner: str = ""

    @property
    def subject(self) -> str:
        return f"{self.observable} and {self.partner}" if self.partner else self.observable

    def __str__(self) -> str:
        under = f" under {self.condition}" if self.condition else ""
        return f"{self.subject} at time {self.time:g}{under}"


@dataclass(frozen=True)
class Statistic:
    """One entry of the data. `measured` is None where it is missing, or left out of the fit."""

    point: Point
    kind: str  # which summary statistic it is: a key of `STATISTICS`
    measured: float | None = None
    edge: float | None = None  # of a histogram: the fraction of the samples at or below it
    scale: Scale = "log"
    unit: float = 1.0  # of the signed scale

    def __str__(self) -> str:
        if self.edge is not None:
            return f"share of {self.point} that is at most {self.edge:g}"
        return f"{self.kind} of {self.point}"


@dataclass(frozen=True)
class Replicates:
    """How far a table's replicates differ.

    `scatter` is the sd of each kind's logarithm between them, less sampling noise.
    """

    column: str
    count: int  # the most at any point
    scatter: dict[str, float]


@dataclass(frozen=True)
class TableTraits:
    """What decides how a table's snapshots become statistics, and what else the table showed."""

    fits_zeros: bool = False  # or else it leaves them out
    negative: tuple[str, ...] = ()  # the observables that can be
    whole: tuple[str, ...] = ()
    replicates: Replicates | None = None
    omits_zeros: bool = False  # as the user has asked, so that nothing else makes it fit them
    time_unit: str | None = None  # if the table states one


@dataclass(frozen=True)
class Experiment:
    """What was measured: the snapshots of a table, and the statistics of their pooled samples.

    The statistics are sorted by condition, then by time, and those of a point lie together. A
    problem that an earlier release stored has no snapshots.
    """

    observables: dict[str, Formula]
    statistics: tuple[Statistic, ...]
    design: Design = "tracked"
    cells_per_sample: int = 1
    n_is_known: bool = True
    conditions: tuple[Condition, ...] = (Condition(),)
    traits: TableTraits = field(default=TableTraits(), compare=False)
    snapshots: tuple[Snapshot, ...] = field(default=(), compare=False)  # what the table held
    # Only in simulated data: the sd of the independent error that a fit adds to each kind.
    added_errors: dict[str, float] = field(default_factory=dict)

    @property
    def has_conditions(self) -> bool:
        return bool(self.conditions[0].name)

    @property
    def measured(self) -> np.ndarray:
        """The data's vector, with NaN for what is not fitted."""
        return np.array([statistic.measured for statistic in self.statistics], float)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The names of the summary statistics that it has, such as "mean"."""
        return tuple(dict.fromkeys(statistic.kind for statistic in self.statistics))

    @property
    def by_point(self) -> dict[Point, tuple[Statistic, ...]]:
        """The statistics of each point."""
        return {point: tuple(own) for point, own in groupby(self.statistics, attrgetter("point"))}

    @property
    def points(self) -> dict[Point, dict[str, float | None]]:
        """What was measured at each point, by kind. Histograms are only in `by_point`."""
        return {
            point: {each.kind: each.measured for each in own if each.edge is None}
            for point, own in self.by_point.items()
        }

    def uncovered_inputs(self, start: float) -> list[Finding]:
        """A finding on each input whose table leaves out some of the time that is simulated."""
        ends = {point.condition: point.time for point in self.points}
        remarks = (
            uncovered(name, given, start, ends[condition.name])
            for condition in self.conditions
            if condition.name in ends
            for name, given in condition.inputs.items()
        )
        return list(dict.fromkeys(filter(None, remarks)))

    def at(self, points: Iterable[Point], kinds: Iterable[str]) -> Experiment:
        """The same experiment with one statistic of each kind at these points, measured or not."""
        known, kinds = {(each.point, each.kind): each for each in self.statistics}, tuple(kinds)
        statistics = (
            known.get((point, kind)) or Statistic(point, kind) for point in points for kind in kinds
        )
        return replace(self, statistics=tuple(statistics))

    def of_replicate(self, name: str) -> Experiment:
        """With the snapshots of this replicate alone, if it has any. The statistics stay."""
        own = tuple(each for each in self.snapshots if each.replicate == name)
        return replace(self, snapshots=own or self.snapshots)

    def also_at(self, times: Mapping[str, Iterable[float]]) -> Experiment:
        """The experiment with unmeasured statistics added at each condition's `times`.

        Histograms stay at their own times, since their edges suit no others.
        """
        statistics: list[Statistic] = []
        for condition, group in groupby(self.statistics, attrgetter("point.condition")):
            own = list(group)
            n, points = max(each.point.n for each in own), {}
            series = {(each.point.subject, each.kind): each for each in own if each.edge is None}
            present = {(each.point.time, each.point.subject, each.kind) for each in own}
            for each in own:
                points[each.point.time, each.point.subject] = each.point
            for time in {*times[condition], *(time for time, _ in points)}:
                for (subject, kind), each in series.items():
                    if (time, subject, kind) not in present:
                        point = points.get((time, subject)) or replace(each.point, time=time, n=n)
                        own.append(replace(each, point=point, measured=None))
            statistics += sorted(
                own, key=attrgetter("point.time", "point.partner", "point.observable")
            )
        return replace(self, statistics=tuple(statistics))


def checked_times(times: Any, start: float) -> np.ndarray:
    """The times that a user asks for, in order. Those that differ only by rounding become one."""
    try:
        if np.asarray(times).dtype.kind in "mMc":  # durations, dates and complex numbers
            raise TypeError
        given = np.asarray(times, float).ravel()
    except (TypeError, ValueError):
        shown = quoted(times)
        raise InputError(f"times: must be numbers in the model's unit, not {shown}") from None
    if given.size == 0 or not np.isfinite(given).all():
        raise InputError("times: give at least one time, and only finite ones")
    ordered = np.unique(times_without_rounding(given, start))
    if ordered[0] < start:
        raise InputError(f"times: {ordered[0]:g} is before the model starts, at {start:g}")
    return ordered
