"""Code for rates that vary with time, by Lewis and Shedler's method of thinning.

Each lane has a window of time, up to its HORIZON, with a proved floor and ceiling on each such
rate. A step draws a candidate from the ceilings. One that falls below the floor is an event, and
only one between the two is in doubt, and needs the rate itself. Those lanes, and the ones that
reach their horizon, are gathered into vectors of their own after the step. A lane chooses its
windows from its own state, so that each wastes a few candidates, and its path depends on no other
lane.

A ceiling bounds a rate's magnitude. So where a rate is negative candidates still come, and find it.
"""

import math
import operator
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

from mfabc_hpc.engines.codegen.intervals import SAFETY, Bounds, Interval
from mfabc_hpc.engines.codegen.lanes import FLAG, INTEGER, Variable, Vector
from mfabc_hpc.engines.gillespie import layout as rows
from mfabc_hpc.engines.gillespie.cells import Cells
from mfabc_hpc.model.formula import TIME, Formula
from mfabc_hpc.model.varying_rates import VaryingRate

# The candidates that a window is expected to leave between floor and ceiling.
_AIM, _MOST_IN_DOUBT = 2.0, 10.0
_SPARE_WINDOWS, _WINDOWS_FOR_AN_EVENT = 2**20, 16
_NEAR_THE_END = 1 - 2.0**-10  # at the very end, a rate that falls to 0 may round to below it


class Stretch(NamedTuple):
    """Where a reaction lies in the running sum of ceilings. Below `sure` is surely an event."""

    begin: Vector
    sure: Vector
    end: Vector


class Thinning:
    """Writes the code for the windows of some cells, and for the fate of their candidates."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.code, self.rates = cells, cells.code, cells.model.varying_rates
        self.horizon = cells.row(rows.HORIZON)
        self.at_horizon = self.in_doubt = self.code.constant(False, FLAG)
        self._stretches: dict[int, Stretch] = {}

    def begin(self) -> None:
        """A cell comes into the pool with an empty window, so its first step opens one."""
        cells = self.cells
        self.horizon.set(cells.time.get())
        cells.row(rows.WINDOW).set(self.code.constant(math.inf))
        bounds = [row for signal in cells.layout.signals for row in rows.bounds(signal)]
        for row in (rows.WINDOWS, *bounds):
            cells.row(row).set(self.code.constant(0.0))

    def add_ceiling(self, reaction: int, total: Vector) -> Vector:
        """The running sum of propensities, with this reaction's ceiling."""
        varying = self.rates[reaction]
        floor, ceiling = self._envelope(varying)
        if varying.is_mixed:  # the counts may have changed so that the window is too long
            is_bounded = ceiling < math.inf
            self.horizon.set_where(~is_bounded, self.cells.time.get())
            floor, ceiling = (is_bounded.select(bound, 0.0) for bound in (floor, ceiling))
        counts = self._counts(varying)
        sure, end = (bound.apply("fma", counts, total) for bound in (floor, ceiling))
        self._stretches[reaction] = Stretch(total, sure, end)
        return end

    def within_window(self, time: Vector) -> Vector:
        horizon = self.horizon.get()
        return (horizon < time).select(horizon, time)

    def sure_events(self, goes_on: Vector, sizing: Vector, target: Vector) -> Vector:
        """The lanes whose candidate is surely an event. Others are `at_horizon` or `in_doubt`."""
        self.at_horizon = goes_on & ~sizing & (self.cells.time.get() >= self.horizon.get())
        is_candidate = goes_on ^ self.at_horizon
        self.in_doubt = is_candidate & ~sizing & reduce(operator.or_, self._doubts(target).values())
        return is_candidate ^ self.in_doubt

    def rejections(self, now: Vector, target: Vector) -> Vector:
        """The lanes whose candidate, which was in doubt, lies above the rate itself."""
        cells, stretches = self.cells, self._stretches
        cells.set_clock(now)
        doubts, rejected = self._doubts(target), self.code.constant(False, FLAG)
        for index, rate in self._checked_rates(~rejected).items():
            reach = rate.apply("fma", self._counts(self.rates[index]), stretches[index].begin)
            rejected |= doubts[index] & ~(target < reach)
        # A window that was chosen for fewer molecules would waste too many candidates.
        gap = reduce(operator.add, (each.end - each.sure for each in stretches.values()))
        self.horizon.set_where(gap * (self.horizon.get() - now) > 2 * _MOST_IN_DOUBT, now)
        cells.count_events(rejected, -1)
        return rejected

    def _doubts(self, target: Vector) -> dict[int, Vector]:
        return {i: (target >= s.sure) & ~(target >= s.end) for i, s in self._stretches.items()}

    def open_window(self) -> None:
        """Shorten the next window until its bounds are close, or time can be cut no finer."""
        cells, code = self.cells, self.code
        now, stop = cells.time.get(), cells.stop()
        cells.set_clock(now)
        shortest = now.apply("fabs").apply("fma", 2.0**-50, 2.0**-600)
        planned = cells.row(rows.WINDOW)
        length = Variable(code, planned.get().apply("minnum", stop - now))
        is_loose = Variable(code, code.constant(True, FLAG))
        with code.repeat_while(lambda: is_loose.get().any()):
            tried = length.get().apply("maxnum", shortest)
            until = (tried < stop - now).select(now + tried, stop).apply("minnum", stop)
            self._bound_signals(Interval(cells.on_clock(now), cells.on_clock(until)))
            envelopes = {index: self._envelope(rate) for index, rate in self.rates.items()}
            in_doubt = self._gap(envelopes) * (until - now)
            # Both the gap and the window grow with its length.
            growth = (code.constant(_AIM) / in_doubt).apply("sqrt")
            tried *= growth.apply("maxnum", 1 / 16).apply("minnum", 8.0)
            is_loose.set(~(in_doubt <= _MOST_IN_DOUBT) & (length.get() > shortest))
            length.set_where(is_loose.get(), tried)
        planned.set(tried)
        self.horizon.set(until)
        floors = (floor for floor, _ in envelopes.values())
        is_bounded = in_doubt < math.inf
        may_be_invalid = is_bounded & reduce(operator.or_, (floor <= 0 for floor in floors))
        with code.builder.if_then(may_be_invalid.any()):
            cells.set_clock((until - now).apply("fma", _NEAR_THE_END, now), may_be_invalid)
            self._checked_rates(may_be_invalid)
        cells.fail(~is_bounded)
        self._count_window()

    def _count_window(self) -> None:
        """A lane that opens window after window and gets nowhere has run away."""
        cells = self.cells
        windows, events = cells.row(rows.WINDOWS, INTEGER), cells.row(rows.EVENTS, INTEGER)
        events.set(events.get() - 1)  # the step that came to the horizon was no event
        windows.set(opened := windows.get() + 1)
        allowed = cells.events() * _WINDOWS_FOR_AN_EVENT + cells.max_events + _SPARE_WINDOWS
        events.set_where(opened > allowed, cells.max_events + 2 - cells.steps)

    def _bound_signals(self, window: Interval) -> None:
        bounds = self._bounds({TIME: window})
        found = {signal: bounds.of(signal) for signal in self.cells.layout.signals}
        for signal, interval in found.items():
            for row, bound in zip(rows.bounds(signal), _widened(interval), strict=True):
                self.cells.row(row).set(bound)

    def _envelope(self, varying: VaryingRate) -> Interval:
        """A floor on the rate, and a ceiling on its magnitude."""
        signals = {
            signal: Interval(*(self.cells.row(row).get() for row in rows.bounds(signal)))
            for signal in varying.signals
        }
        low, high = self._bounds(signals).of(varying.rate)
        if varying.is_mixed:
            low, high = _widened(Interval(low, high))
        return Interval(low, (-low > high).select(-low, high))

    def _bounds(self, known: Mapping[Formula, Interval]) -> Bounds:
        def look_up(part: Formula) -> Interval | None:
            if TIME.name in part.symbols:
                return known.get(part)
            value = self.cells.value(part)
            return Interval(value, value)

        return Bounds(self.code, look_up)

    def _gap(self, envelopes: Mapping[int, Interval]) -> Vector:
        gaps = ((high - low) * self._counts(self.rates[i]) for i, (low, high) in envelopes.items())
        return reduce(operator.add, gaps).apply("fabs")

    def _counts(self, varying: VaryingRate) -> Vector:
        return reduce(operator.mul, map(self.cells.value, varying.counts), self.code.constant(1.0))

    def _checked_rates(self, lanes: Vector) -> dict[int, Vector]:
        """At the clock's time. These lanes fail where one is negative or not finite."""
        values = {}
        for index, varying in self.rates.items():
            values[index] = rate = self.cells.value(varying.rate, as_rate=True)
            checked = rate * self._counts(varying) if varying.is_mixed else rate
            self.cells.fail(lanes & ~((checked >= 0) & (checked < math.inf)))
        return values


def _widened(interval: Interval) -> Interval:
    low, high = interval
    return Interval(
        low.apply("fabs").apply("fma", -SAFETY, low), high.apply("fabs").apply("fma", SAFETY, high)
    )
