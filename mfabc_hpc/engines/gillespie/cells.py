"""Code for all that happens to a vector of cells in the pool: reactions, divisions and events.

A lane whose next reaction falls after its stop keeps its state, and halts. Dropping the overshoot
is exact, as waiting times have no memory. A lane that fails a check gets NaN for its time.

Nearly every step is an event, so a lane's EVENTS row holds its count less the pool's steps.
"""

import math
import operator
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

from mfabc_hpc.engines.codegen.formulas import evaluate, is_true
from mfabc_hpc.engines.codegen.lanes import (
    FLAG,
    INTEGER,
    REAL,
    Code,
    Scattered,
    Stored,
    Variable,
    Vector,
)
from mfabc_hpc.engines.codegen.random import exponential, next_bits, one_plus_uniform
from mfabc_hpc.engines.gillespie import layout as rows
from mfabc_hpc.engines.gillespie.layout import PoolLayout
from mfabc_hpc.engines.gillespie.leaf_code import Leaves
from mfabc_hpc.engines.gillespie.thinning import Thinning
from mfabc_hpc.model.formula import TIME, Formula, Symbol
from mfabc_hpc.model.model import Model, burst_rate

_COINS = 63  # in one random number


def due_time(time: Vector, just_after: bool, now: Vector) -> Vector:
    if just_after:
        time += time.apply("fabs").apply("fma", 2.0**-52, 2.0**-1000)
    return (time > now).select(time, now)


@dataclass
class Cells:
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

    def draw(self) -> None:
        bits = self.random_bits()
        drawn = *exponential(bits), one_plus_uniform(bits)
        for name, value in zip(rows.DRAWN, drawn, strict=True):
            self.row(name).set(value)

    def react(self, thinning: Thinning | None = None) -> Vector:
        """One step of Gillespie's direct method, after `draw`. Returns the lanes that go on.

        A burst takes two: the first chooses it, and the second's exponential number gives its size.
        So no step needs more than one logarithm.
        """
        above, below, choice = (self.row(name).get() for name in rows.DRAWN)
        running_sums, checks = self.propensities(thinning)
        rate = total = running_sums[-1]
        if odds := self.model.fixed_odds:
            target, bounds = choice, list(map(self.value, odds.bounds))
        else:
            target, bounds = choice.apply("fma", total, -total), running_sums[:-1]
        bursts, sizing = self._sizing()
        for index, lanes in bursts.items():
            rate = lanes.select(self.value(burst_rate(self.layout.bursts[index])), rate)
        draw = above / (below * rate)
        later = self.time.get() + sizing.select(0.0, draw)
        if checks := checks + Leaves(self).checks():
            later = reduce(operator.and_, checks, total < math.inf).select(later, math.nan)
        if thinning:
            later = thinning.within_window(later)
        Leaves(self).flow(later)
        self.time.set(later)
        fires = goes_on = later < self.stop()
        if self.model.network.triggered_events:
            self.set_clock(later, goes_on)
        if thinning:
            fires = thinning.sure_events(goes_on, sizing, target)
        self.fire(fires, target, bounds, draw)
        may_fail = self.model.may_go_negative or self.model.network.triggered_events
        return self.time.get() < self.stop() if may_fail else goes_on

    def _sizing(self) -> tuple[dict[int, Vector], Vector]:
        """The lanes that await the size of each burst, and those that await any."""
        bursts = {i: self.row(rows.sizing(i), INTEGER).get() < 0 for i in self.layout.bursts}
        return bursts, reduce(operator.or_, bursts.values(), self.code.constant(False, FLAG))

    def fire(self, goes_on: Vector, target: Vector, bounds: list[Vector], draw: Vector) -> None:
        """Carry out the first reaction whose bound exceeds the target, or the last."""
        fires, (bursts, sizing) = goes_on, self._sizing()
        reached = [self.code.constant(True, FLAG), *(target >= bound for bound in bounds)]

        def choosing(index: int) -> Vector:
            lanes = goes_on & ~sizing & reached[index]
            return lanes & ~reached[index + 1] if index < len(bounds) else lanes

        Leaves(self).make_batches(lambda number: choosing(self.layout.reactions.index(number)))
        for index in bursts:
            defers = choosing(index)
            self.row(rows.sizing(index)).set(defers.select(self.code.constant(-1, INTEGER), 0))
            self.count_events(defers, -1)
            fires ^= defers
        changes = self._with_bursts(self._changes(reached), bursts, sizing, draw.apply("ceil"))
        for name, change in changes.items():
            self.row(name).set(self.row(name).get() + goes_on.select(change, 0.0))
        for name in self.model.may_go_negative:
            self.fail(self.row(name).get() < 0)
        self.settle_triggers(fires)

    def stop(self) -> Vector:
        return _earlier(self.next_clock.get(), self.end) if self.layout.clocks else self.end

    def propensities(self, thinning: Thinning | None) -> tuple[list[Vector], list[Vector]]:
        total, running_sums, checks = self.code.constant(0.0), [], []
        for index, propensity in enumerate(self.model.summed_propensities):
            if thinning and index in thinning.rates:
                running_sums.append(total := thinning.add_ceiling(index, total))
                continue
            constant = self.value(propensity.constant)
            factors = [self.value(factor, as_rate=True) for factor in propensity.factors]
            varying = reduce(operator.mul, factors) if factors else self.code.constant(1.0)
            total = constant.apply("fma", varying, total)  # adding 0 turns −0 into 0
            running_sums.append(total)
            if not propensity.safe:
                checks.append(constant * varying >= 0)
        return running_sums or [total], checks

    def _changes(self, reached: list[Vector]) -> dict[str, Vector]:
        """What the last reaction reached does to each species. A burst does nothing yet."""
        changes: dict[str, Vector] = {}
        previous: Mapping[str, int] = {}
        zero = self.code.constant(0.0)
        # Each reaction overrides those before it, only for species on which it differs from them.
        for lanes, reaction in zip(reached, self.model.network.reactions, strict=False):
            own = reaction.changes if reaction.burst is None else {}
            for name in {**own, **previous}:
                if own.get(name, 0) != previous.get(name, 0):
                    changes[name] = lanes.select(own.get(name, 0), changes.get(name, zero))
            previous = own
        return changes

    def _with_bursts(
        self, changes: dict[str, Vector], bursts: Mapping[int, Vector], sizing: Vector, size: Vector
    ) -> dict[str, Vector]:
        """The changes, with those of its burst in place of them where a lane is sizing one."""
        reactions, zero = self.model.network.reactions, self.code.constant(0.0)
        changes = {name: sizing.select(0.0, change) for name, change in changes.items()}
        for index, lanes in bursts.items():
            for name, gain in reactions[index].changes.items():
                change = size * gain if gain > 0 else gain
                changes[name] = lanes.select(change, changes.get(name, zero))
        return changes

    def waits_for_clock(self) -> Vector:
        next_clock = self.next_clock.get()
        return (next_clock <= self.end) & (self.time.get() >= next_clock)

    def find_next_clock(self) -> None:
        if len(clocks := self.layout.clocks) > 1:
            self.next_clock.set(reduce(_earlier, (self.row(clock).get() for clock in clocks)))

    def run_due_clocks(self) -> None:
        """Carry out what a single lane waits for, and set it going again."""
        network, now = self.model.network, self.next_clock.get()
        always = self.code.constant(True, FLAG)
        self.time.set(now)
        self.set_clock(now)
        if network.division:
            next_division = self.row(rows.NEXT_DIVISION)
            divides = next_division.get() <= now if network.timed_events else always
            with self.code.builder.if_then(divides.scalar()):
                for name in network.division.species:
                    self._halve(self.row(name))
                Leaves(self).divide()
                next_division.set(now + self.value(network.division.period))
        if network.timed_events:
            self.count_events(~divides if network.division else always, -1)
        for index, event in enumerate(network.timed_events):
            due = self.row(rows.due(index))
            with self.code.builder.if_then((due.get() <= now).scalar()):
                self._assign(self._new_values(event.assignments), always)
                due.set(self.code.constant(math.inf))
        self.find_next_clock()
        self.settle_triggers(always)
        for index, event in enumerate(network.timed_events):
            if network.is_alarm(event):
                self.row(rows.due(index)).set(
                    due_time(self.value(event.time), event.just_after, now)
                )
        if any(map(network.is_alarm, network.timed_events)):
            self.find_next_clock()

    def _halve(self, count: Variable) -> None:
        """Binomial partitioning in a single lane: a random bit for each molecule."""
        left = Variable(self.code, count.get())
        count.set(self._heads(left.get()))

        def is_unfinished() -> Any:
            return ((left.get() > _COINS) & self.within_budget()).scalar()

        with self.code.builder.if_then(is_unfinished()), self.code.repeat_while(is_unfinished):
            left.set(left.get() - _COINS)
            count.set(count.get() + self._heads(left.get()))
            self.count_events(self.code.constant(True, FLAG))

    def _heads(self, coins: Vector) -> Vector:
        """Of as many of these coins as one random number can toss."""
        most = self.code.constant(_COINS)
        spare = (most - _earlier(coins, most)).convert(INTEGER)
        return (self.random_bits() >> 1 >> spare).apply("ctpop").convert(REAL)

    def settle_triggers(self, changed: Vector) -> None:
        """Fire the events whose triggers have turned true, and those that they set off."""
        events = self.model.network.triggered_events
        if not events:
            return
        rising = [Variable(self.code, changed) for _ in events]
        unsettled = Variable(self.code, changed)

        def test_triggers(lanes: Vector) -> None:
            for index, event in enumerate(events):
                was_true, holds = self.row(rows.was_true(index)), is_true(self.value(event.trigger))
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
                    fires &= is_true(self.value(event.trigger))
                if not event.values_from_trigger_time:
                    values = self._new_values(event.assignments)
                self._assign(values, fires)
            self.count_events(unsettled.get())
            test_triggers(unsettled.get() & self.within_budget())

    def _new_values(self, assignments: Mapping[str, Formula]) -> dict[str, Vector]:
        return {name: self.value(f) for name, f in self.model.rounded(assignments).items()}

    def _assign(self, values: Mapping[str, Vector], lanes: Vector) -> None:
        for name, value in values.items():
            self.row(name).set_where(lanes, value)
            Leaves(self).forget(name, lanes)
            if name in self.model.network.species:
                self.fail(lanes & ~(value >= 0))

    def random_bits(self) -> Vector:
        return next_bits(self.row(rows.RANDOM_1, INTEGER), self.row(rows.RANDOM_2, INTEGER))

    def count_events(self, lanes: Vector, each: int = 1) -> None:
        events = self.row(rows.EVENTS, INTEGER)
        events.set(events.get() + lanes.select(self.code.constant(each, INTEGER), 0))

    def within_budget(self) -> Vector:
        return self.events() <= self.max_events

    def fail(self, lanes: Vector) -> None:
        self.time.set_where(lanes, math.nan)


def _earlier(a: Vector, b: Vector) -> Vector:
    return (a < b).select(a, b)
