"""Code for all that happens to a vector of cells: reactions, divisions and events.

A lane whose next reaction falls after its stop keeps its state, and its time moves past the stop.
Further steps then leave it alone, so a trajectory does not depend on its neighbours, or on how many
steps are taken in a row. Dropping the overshoot is exact, as waiting times have no memory.
A lane that fails a check gets NaN for its time.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Hashable, Mapping
from functools import reduce

from mfabc_hpc.problem.formula import Formula, Symbol
from mfabc_hpc.simulation import layout as rows
from mfabc_hpc.simulation.formula_code import evaluate, is_true
from mfabc_hpc.simulation.lanes import (
    FLAG,
    INTEGER,
    Code,
    Variable,
    Vector,
    small_integer,
    small_real,
)
from mfabc_hpc.simulation.model import Model, burst_rate
from mfabc_hpc.simulation.random_code import half_lives, next_bits, uniform


class Cells:
    def __init__(
        self, code: Code, model: Model, values: Mapping[Hashable, Vector], max_events: Vector
    ) -> None:
        self.code, self.model, self.max_events = code, model, max_events
        self.row = {row: Variable(code, value) for row, value in values.items()}
        self.time, self.events = self.row[rows.TIME], self.row[rows.EVENTS]
        self.reactions = Variable(code, code.constant(0, INTEGER))  # cheaper to count than a real

    def value(self, formula: Formula, as_rate: bool = False) -> Vector:
        def look_up(part: Formula) -> Vector | None:
            is_state = isinstance(part, Symbol) and part.name in self.row
            variable = self.row.get(part.name if is_state else part)  # type: ignore[union-attr]
            return variable.get() if variable else None

        return evaluate(self.code, formula, look_up, as_rate)

    def react(self, stop: Vector) -> None:
        """One step of Gillespie's direct method.

        A burst takes two: the first chooses it, and the second's exponential number gives its size.
        So no step needs more than one logarithm.
        """
        now, pending = self.time.get(), self.row.get(rows.PENDING_BURST)
        # A lane that waits for a clock will go on, so its stream must wait too.
        bits = self._random_bits(now < stop if self.model.has_clocks else None)
        running_sums, checks = self._propensities()
        rate = total = running_sums[-1]
        target = uniform(bits) * total
        reactions = self.model.network.reactions
        if pending:
            sizing = pending.get() >= 0
            rates = {i: self.value(burst_rate(r.burst)) for i, r in enumerate(reactions) if r.burst}
            rate = sizing.select(self._chosen(pending.get(), running_sums, rates), total)
            target = sizing.select(pending.get(), target)
        draw = half_lives(bits, rate)
        later = (sizing.select(0.0, draw) if pending else draw).apply("fma", math.log(2), now)
        if checks:
            later = reduce(operator.and_, checks, total < math.inf).select(later, math.nan)
        self.time.set(later)
        fires = later < stop
        if pending:
            flags = {i: self.code.constant(bool(r.burst), FLAG) for i, r in enumerate(reactions)}
            defers = fires & ~sizing & self._chosen(target, running_sums, flags)
            pending.set(defers.select(target, -1.0))
            fires &= ~defers
        self.reactions.set(self.reactions.get() + fires.select(self.code.constant(1, INTEGER), 0))
        for name, change in self._changes(target, running_sums, draw.apply("floor") + 1).items():
            self.row[name].set(self.row[name].get() + fires.select(change, 0.0))
        for name in self.model.may_go_negative:
            self._fail(self.row[name].get() < 0)
        self.settle_triggers(fires)

    def _chosen(
        self, target: Vector, running_sums: list[Vector], values: Mapping[int, Vector]
    ) -> Vector:
        """The value for the reaction that `target` falls in, where that is one of those given."""
        (_, value), *others = values.items()
        for index, other in others:
            value = (target >= running_sums[index - 1]).select(other, value)
        return value

    def _propensities(self) -> tuple[list[Vector], list[Vector]]:
        total, running_sums, checks = self.code.constant(0.0), [], []
        for propensity in self.model.propensities:
            constant = self.value(propensity.constant)
            factors = [self.value(factor, as_rate=True) for factor in propensity.factors]
            varying = reduce(operator.mul, factors) if factors else self.code.constant(1.0)
            total = constant.apply("fma", varying, total)
            running_sums.append(total)
            if not propensity.safe:
                checks.append(constant * varying >= 0)
        return running_sums or [total], checks

    def _changes(
        self, target: Vector, running_sums: list[Vector], size: Vector
    ) -> dict[str, Vector]:
        """What the first reaction whose running sum exceeds `target` does to each species."""
        reactions, zero = self.model.network.reactions, self.code.constant(0.0)
        changes: dict[str, Vector] = {}
        previous: dict[str, Vector | int] = {}
        # Each reaction overrides those before it, only for species on which it differs from them.
        for index, reaction in enumerate(reactions):
            own: dict[str, Vector | int] = dict(reaction.changes)
            if reaction.burst is not None:
                own |= {name: size * gain for name, gain in reaction.changes.items() if gain > 0}
            for name in own | previous:
                change = own.get(name, 0)
                if index == 0:
                    changes[name] = change if isinstance(change, Vector) else zero + change
                elif change != previous.get(name, 0):
                    reached = target >= running_sums[index - 1]
                    changes[name] = reached.select(change, changes.get(name, zero))
            previous = own
        return changes

    def strike_clocks(self, waiting: Vector, now: Vector) -> None:
        """Carry out what is scheduled for `now` in the waiting lanes, and set them going again."""
        network = self.model.network
        self.time.set_where(waiting, now)
        if network.division:
            next_division = self.row[rows.NEXT_DIVISION]
            divides = waiting & (next_division.get() <= now)
            self._count_event(divides)
            for name in network.division.species:
                self._halve(self.row[name], divides)
            period = self.value(network.division.period)
            next_division.set_where(divides, next_division.get() + period)
        for index, event in enumerate(network.timed_events):
            due = self.row[rows.due(index)]
            happens = waiting & (due.get() <= now)
            self._assign(self._new_values(event.assignments), happens)
            due.set_where(happens, math.inf)
        self.settle_triggers(waiting)

    def _halve(self, count: Variable, divides: Vector) -> None:
        """Binomial partitioning: a random bit for each molecule, 64 at a time."""
        left = Variable(self.code, divides.select(count.get(), 0.0))
        count.set_where(divides, 0.0)
        unfinished = Variable(self.code, left.get() > 0)
        with self.code.while_any(unfinished):
            active = unfinished.get()
            spare = (active & (left.get() < 64)).select(self.code.constant(64) - left.get(), 0.0)
            kept = (self._random_bits(active) >> small_integer(spare)).apply("ctpop")
            count.set_where(active, count.get() + small_real(kept))
            left.set(left.get() - 64)
            unfinished.set(active & (left.get() > 0) & self._within_budget())
            self._count_event(unfinished.get())

    def settle_triggers(self, changed: Vector) -> None:
        """Fire the events whose triggers have turned true, and those that they set off."""
        events = self.model.network.triggered_events
        if not events:
            return
        rising = [Variable(self.code, changed) for _ in events]
        unsettled = Variable(self.code, changed)

        def test_triggers(lanes: Vector) -> None:
            for index, event in enumerate(events):
                was_true, holds = self.row[rows.was_true(index)], is_true(self.value(event.trigger))
                rising[index].set(lanes & holds & ~is_true(was_true.get()))
                was_true.set_where(lanes, holds.select(1.0, 0.0))
            unsettled.set(reduce(operator.or_, (flags.get() for flags in rising)))

        test_triggers(changed)
        with self.code.while_any(unsettled):
            at_trigger = [self._new_values(event.assignments) for event in events]
            for event, flags, values in zip(events, rising, at_trigger, strict=True):
                fires = flags.get()
                if not event.persistent:
                    fires &= is_true(self.value(event.trigger))
                if not event.values_from_trigger_time:
                    values = self._new_values(event.assignments)
                self._assign(values, fires)
            self._count_event(unsettled.get())
            test_triggers(unsettled.get() & self._within_budget())

    def _new_values(self, assignments: Mapping[str, Formula]) -> dict[str, Vector]:
        return {name: self.value(f) for name, f in self.model.rounded(assignments).items()}

    def _assign(self, values: Mapping[str, Vector], lanes: Vector) -> None:
        for name, value in values.items():
            self.row[name].set_where(lanes, value)
            if name in self.model.network.species:
                self._fail(lanes & ~(value >= 0))

    def _random_bits(self, lanes: Vector | None) -> Vector:
        return next_bits(self.row[rows.RANDOM_1], self.row[rows.RANDOM_2], lanes)

    def _count_event(self, lanes: Vector) -> None:
        self.events.set(self.events.get() + lanes.select(1.0, 0.0))

    def _within_budget(self) -> Vector:
        return self.events.get() <= self.max_events

    def _fail(self, lanes: Vector) -> None:
        self.time.set_where(lanes, math.nan)
