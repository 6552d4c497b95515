"""What was measured, and how: the conditions, and the data as one vector of statistics."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Literal

import numpy as np

from mfabc_hpc.problem.formula import Formula
from mfabc_hpc.problem.inputs import Input, uncovered

Design = Literal["tracked", "snapshot"]


@dataclass(frozen=True)
class Condition:
    """One variant of the experiment. Every condition gives `values` to the same names."""

    name: str = ""
    values: dict[str, float] = field(default_factory=dict)
    inputs: dict[str, Input] = field(default_factory=dict)


@dataclass(frozen=True)
class Point:
    """`n` samples of an observable, at one time under one condition."""

    time: float
    observable: str
    n: int
    condition: str = ""

    def __str__(self) -> str:
        under = f" under {self.condition}" if self.condition else ""
        return f"{self.observable} at time {self.time:g}{under}"


@dataclass(frozen=True)
class Statistic:
    """One entry of the data. `measured` is None where it is missing, or left out of the fit."""

    point: Point
    kind: str
    measured: float | None = None

    def __str__(self) -> str:
        return f"{self.kind} of {self.point}"


@dataclass(frozen=True)
class Experiment:
    """The statistics are sorted by condition, then by time, and those of a point lie together."""

    observables: dict[str, Formula]
    statistics: tuple[Statistic, ...]
    design: Design = "tracked"
    cells_per_sample: int = 1
    n_is_known: bool = True
    conditions: tuple[Condition, ...] = (Condition(),)

    @property
    def measured(self) -> np.ndarray:
        """The data's vector, with NaN for what is not fitted."""
        return np.array([statistic.measured for statistic in self.statistics], float)

    @property
    def kinds(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(statistic.kind for statistic in self.statistics))

    @property
    def points(self) -> dict[Point, dict[str, float | None]]:
        """What was measured at each point, by kind."""
        return {
            point: {statistic.kind: statistic.measured for statistic in own}
            for point, own in groupby(self.statistics, lambda statistic: statistic.point)
        }

    def uncovered_inputs(self, start: float) -> list[str]:
        """A remark on each input whose table leaves out some of the time that is simulated."""
        ends = {point.condition: point.time for point in self.points}
        remarks = (
            uncovered(name, given, start, ends[condition.name])
            for condition in self.conditions
            if condition.name in ends
            for name, given in condition.inputs.items()
        )
        return list(dict.fromkeys(filter(None, remarks)))

    def at(self, points: Iterable[Point], kinds: Iterable[str]) -> Experiment:
        """The same experiment with these kinds at these points. What was measured is kept."""
        known, kinds = self.points, tuple(kinds)
        statistics = (
            Statistic(point, kind, known.get(point, {}).get(kind))
            for point in points
            for kind in kinds
        )
        return replace(self, statistics=tuple(statistics))
