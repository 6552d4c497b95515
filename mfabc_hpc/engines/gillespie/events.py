"""Code for all that happens to cells but reactions: divisions, timed events and triggers."""

import math
import operator
from collections.abc import Mapping
from functools import reduce
from typing import Any

from mfabc_hpc.common.tolerance import RELATIVE_TOLERANCE
from mfabc_hpc.engines.codegen.formulas import is_true
from mfabc_hpc.engines.codegen.lanes import (
    FLAG,
    INTEGER,
    REAL,
    Variable,
    Vector,
)
from mfabc_hpc.engines.gillespie import layout as rows
from mfabc_hpc.engines.gillespie.cells import Cells, earlier
from mfabc_hpc.engines.gillespie.leaf_code import Leaves
from mfabc_hpc.model.formula import Formula

_COINS = 63  # in one random number


def due_time(time: Vector, just_after: bool, now: Vector) -> Vector:
    """When a timed event happens. One whose time has passed happens now."""
    if just_after:
        time = _just_after(time)
    return (time > now).select(time, now)


def _just_after(time: Vector) -> Vector:
    return time + time.apply("fabs").apply("fma", 2.0**-52, 2.0**-1000)


class Events:
    """Writes the code for the divisions and events of some cells."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.code, self.layout = cells, cells.code, cells.layout
        self.model, self.leaves = cells.model, Leaves(cells)

    def align_with_end(self) -> None:
        """Move each event that only rounding parts from the stage's end, to happen exactly then."""
        end, start = self.cells.end, self.model.network.start_time
        for index, event in enumerate(self.model.network.timed_events):
            due = self.cells.row(rows.due(index))
            is_close = (due.get() - end).apply("fabs") <= end.apply("fabs") * RELATIVE_TOLERANCE
            if event.just_after:  # but not one that was due before the start
                due.set_where(is_close & (due.get() > start), _just_after(end))
            else:
                due.set_where(is_close, end)

    def waits_for_clock(self) -> Vector:
        """The lanes that have halted at a division or a timed event."""
        next_clock = self.cells.next_clock.get()
        return (next_clock <= self.cells.end) & (self.cells.time.get() >= next_clock)

    def find_next_clock(self) -> None:
        if len(clocks := self.layout.clocks) > 1:
            self.cells.next_clock.set(
                reduce(earlier, (self.cells.row(clock).get() for clock in clocks))
            )

    def run_due_clocks(self) -> None:
        """Carry out what a single lane waits for, and set it going again."""
        network, now = self.model.network, self.cells.next_clock.get()
        always = self.code.constant(True, FLAG)
        self.cells.time.set(now)
        self.cells.set_clock(now)
        if network.division:
            next_division = self.cells.row(rows.NEXT_DIVISION)
            divides = next_division.get() <= now if network.timed_events else always
            with self.code.builder.if_then(divides.scalar()):
                for name in network.division.species:
                    self._halve(self.cells.row(name))
                self.leaves.divide()
                next_division.set(now + self.cells.value(network.division.period))
        if network.timed_events:
            self.cells.count_events(~divides if network.division else always, -1)
        for index, event in enumerate(network.timed_events):
            due = self.cells.row(rows.due(index))
            with self.code.builder.if_then((due.get() <= now).scalar()):
                self._assign(self._new_values(event.assignments), always)
                due.set(self.code.constant(math.inf))
        self.find_next_clock()
        self.settle_triggers(always)
        for index, event in enumerate(network.timed_events):
            if network.is_alarm(event):
                self.cells.row(rows.due(index)).set(
                    due_time(self.cells.value(event.time), event.just_after, now)
                )
        if any(map(network.is_alarm, network.timed_events)):
            self.align_with_end()
            self.find_next_clock()

    def _halve(self, count: Variable) -> None:
        """Binomial partitioning in a single lane: a random bit for each molecule."""
        left = Variable(self.code, count.get())
        count.set(self._heads(left.get()))

        def is_unfinished() -> Any:
            return ((left.get() > _COINS) & self.cells.within_budget()).scalar()

        with self.code.builder.if_then(is_unfinished()), self.code.repeat_while(is_unfinished):
            left.set(left.get() - _COINS)
            count.set(count.get() + self._heads(left.get()))
            self.cells.count_events(self.code.constant(True, FLAG))

    def _heads(self, coins: Vector) -> Vector:
        """Of as many of these coins as one random number can toss."""
        most = self.code.constant(_COINS)
        spare = (most - earlier(coins, most)).convert(INTEGER)
        return (self.cells.random_bits() >> 1 >> spare).apply("ctpop").convert(REAL)

    def settle_triggers(self, changed: Vector) -> None:
        """Fire the events whose triggers have turned true, and those that they set off."""
        events = self.model.network.triggered_events
        if not events:
            return
        rising = [Variable(self.code, changed) for _ in events]
        unsettled = Variable(self.code, changed)

        def test_triggers(lanes: Vector) -> None:
            for index, event in enumerate(events):
                was_true, holds = (
                    self.cells.row(rows.was_true(index)),
                    is_true(self.cells.value(event.trigger)),
                )
                rising[index].set(lanes & holds & ~is_true(was_true.get()))
                was_true.set_where(lanes, holds.select(1.0, 0.0))
            unsettled.set(reduce(operator.or_, (flags.get() for flags in rising)))

        test_triggers(changed)

        def is_unsettled() -> Any:
            return unsettled.get().any()

        with self.code.builder.if_then(is_unsettled()), self.code.repeat_while(is_unsettled):
            at_trigger = [self._new_values(event.assignments) for event in events]
            for event, flags, values in zip(events, rising, at_trigger, strict=True):
                fires = flags.get()
                if not event.persistent:
                    fires &= is_true(self.cells.value(event.trigger))
                if not event.values_from_trigger_time:
                    values = self._new_values(event.assignments)
                self._assign(values, fires)
            self.cells.count_events(unsettled.get())
            test_triggers(unsettled.get() & self.cells.within_budget())

    def _new_values(self, assignments: Mapping[str, Formula]) -> dict[str, Vector]:
        return {name: self.cells.value(f) for name, f in self.model.rounded(assignments).items()}

    def _assign(self, values: Mapping[str, Vector], lanes: Vector) -> None:
        for name, value in values.items():
            self.cells.row(name).set_where(lanes, value)
            self.leaves.forget(name, lanes)
            if name in self.model.network.species:
                self.cells.fail(lanes & ~(value >= 0))
