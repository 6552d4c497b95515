"""Code that reads and writes a vector of cells in the pool, on which the rest of a kernel builds.

A lane that fails a check gets NaN for its time. Nearly every step is an event, so a lane's EVENTS
row holds its count less the pool's steps.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from mfabc_hpc.engines.codegen.formulas import evaluate
from mfabc_hpc.engines.codegen.lanes import (
    INTEGER,
    REAL,
    Code,
    Scattered,
    Stored,
    Variable,
    Vector,
)
from mfabc_hpc.engines.codegen.random import next_bits
from mfabc_hpc.engines.gillespie import layout as rows
from mfabc_hpc.engines.gillespie.layout import PoolLayout
from mfabc_hpc.model.formula import TIME, Formula, Symbol
from mfabc_hpc.model.model import Model


@dataclass
class Cells:
    """The cells in some of the pool's lanes, during a stage that lasts until `end`."""

    code: Code
    layout: PoolLayout
    pool: Any
    lane: Any
    end: Vector
    steps: Vector
    max_events: Vector

    def row(self, name: Hashable, kind: Any = REAL) -> Variable:
        if isinstance(self.lane, list):  # lanes from here and there
            return Scattered(self.code, kind, self.pool, self.lane, self.layout.offset(name))
        return Stored(self.code, kind, self.pool, self.lane, self.layout.offset(name))

    @property
    def model(self) -> Model:
        return self.layout.stepped

    @property
    def time(self) -> Variable:
        return self.row(rows.TIME)

    @property
    def next_clock(self) -> Variable:
        return self.row(self.layout.next_clock)

    def events(self) -> Vector:
        return self.row(rows.EVENTS, INTEGER).get() + self.steps

    def value(self, formula: Formula, as_rate: bool = False) -> Vector:
        """The formula in each cell, from the rows that hold its symbols and coefficients."""

        def look_up(part: Formula) -> Vector | None:
            if isinstance(part, Symbol) and part.name in self.model.network.inputs:
                return self.code.load_one(self.pool, self.layout.offset(part))  # a live lane's
            is_state = isinstance(part, Symbol) and part.name in self.layout.rows
            name = part.name if is_state else part  # type: ignore[union-attr]
            return self.row(name).get() if name in self.layout.rows else None

        return evaluate(self.code, formula, look_up, as_rate)

    def on_clock(self, time: Vector) -> Vector:
        """The time as formulas see it. Before the start, the clock stands still."""
        start = self.model.network.start_time
        return (time > start).select(time, start)

    def set_clock(self, time: Vector, lanes: Vector | None = None) -> None:
        if self.model.network.reads_time:
            clock, time = self.row(TIME.name), self.on_clock(time)
            clock.set(time if lanes is None else lanes.select(time, clock.get()))

    def stop(self) -> Vector:
        """The time of the next division or timed event, or else the stage's end."""
        return earlier(self.next_clock.get(), self.end) if self.layout.clocks else self.end

    def random_bits(self) -> Vector:
        return next_bits(self.row(rows.RANDOM_1, INTEGER), self.row(rows.RANDOM_2, INTEGER))

    def count_events(self, lanes: Vector, each: int = 1) -> None:
        events = self.row(rows.EVENTS, INTEGER)
        events.set(events.get() + lanes.select(self.code.constant(each, INTEGER), 0))

    def within_budget(self) -> Vector:
        return self.events() <= self.max_events

    def fail(self, lanes: Vector) -> None:
        self.time.set_where(lanes, math.nan)


def earlier(a: Vector, b: Vector) -> Vector:
    return (a < b).select(a, b)
