"""A model's parameters, variables and events through time, for many rows of parameters at once."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.tolerance import RELATIVE_TOLERANCE
from mfabc_hpc.model.algebra import derivative, is_affine, values_of
from mfabc_hpc.model.formula import (
    COMPARISONS,
    TIME,
    ZERO,
    Call,
    Formula,
    Number,
    Symbol,
    call,
    substitute,
)
from mfabc_hpc.model.inputs import Input
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import TimedEvent

Values = Mapping[str, Any]  # arrays that broadcast together, and inputs
_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_LOGIC = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
# Gradual rates are read at this many times, and the change in their logarithms is dealt out evenly.
# Below a slight share of its peak, it matters little how small a rate is.
_GRID, _SHARES_OF_CHANGE, _SLIGHT = 1024, np.arange(1, 16) / 16, 1e-3
_WITH_A_CORNER = {*COMPARISONS, "min", "max"}


def evaluate(formula: Formula, values: Values) -> Any:
    """The formula's values, with no more axes than its own symbols have."""
    match formula:
        case Number(value):
            return np.float64(value)
        case Symbol(name):
            return values[name]
        case Call("input", (Symbol(name), time)):
            given, when = values[name], evaluate(time, values)
            if given.interpolation == "linear":
                return np.interp(when, given.times, given.values)
            return np.take(
                given.values, np.searchsorted(given.times, when, "right") - 1, mode="clip"
            )
    arguments = [evaluate(argument, values) for argument in formula.arguments]
    if formula.operation in _ARITHMETIC:
        return _ARITHMETIC[formula.operation](*arguments)
    if formula.operation in _LOGIC:
        return _LOGIC[formula.operation](*arguments) * 1.0
    columns = {str(place): argument for place, argument in enumerate(arguments)}
    return values_of(call(formula.operation, *map(Symbol, columns)), columns)


class Clock(NamedTuple):
    """How some rates depend on time."""

    breaks: tuple[Formula, ...]  # the times at which one may jump or bend
    gradual: tuple[Formula, ...]  # those that may change between those times too

    @property
    def is_constant(self) -> bool:
        return not (self.breaks or self.gradual)

    @property
    def pieces(self) -> int:
        """How many spans of time `Timeline.breaks` makes."""
        return 1 + len(self.breaks) + (len(_SHARES_OF_CHANGE) if self.gradual else 0)


def clock_of(rates: Iterable[Formula], model: Model, inputs: Mapping[str, Input]) -> Clock:
    """The dependence on time of these rates, which includes the events that set what they read."""
    variables = model.network.variables.keys()
    breaks: list[Formula] = []

    def is_gradual(formula: Formula) -> bool:
        if not isinstance(formula, Call) or TIME.name not in formula.symbols:
            return formula == TIME
        first, last = formula.arguments[0], formula.arguments[-1]
        if formula.operation == "input" and is_straight(last):
            assert isinstance(first, Symbol)
            given = inputs[first.name]
            breaks.extend(_root(call("-", last, time)) for time in given.times)
            return given.interpolation == "linear"
        if formula.operation in _WITH_A_CORNER and is_straight(call("-", first, last)):
            breaks.append(_root(call("-", first, last)))
            return formula.operation not in COMPARISONS
        return any(list(map(is_gradual, formula.arguments)))

    def is_straight(formula: Formula) -> bool:
        others = formula.symbols - {TIME.name}
        return is_affine(formula, {TIME.name}) and others.isdisjoint(model.state_names)

    rates = list(rates)
    gradual = tuple(dict.fromkeys(filter(is_gradual, rates)))
    read = {name for rate in rates for name in rate.symbols & variables}
    breaks += [e.time for e in model.network.timed_events if not read.isdisjoint(e.assignments)]
    return Clock(tuple(dict.fromkeys(breaks)), gradual)


def _root(line: Formula) -> Formula:
    """The time at which a formula that is linear in time is 0."""
    at_zero = substitute(line, {TIME.name: ZERO})
    return call("neg", call("/", at_zero, derivative(line, TIME.name)))


class Jump(NamedTuple):
    """An event that sets counts, by formulas of the counts alone."""

    time: float
    assignments: tuple[tuple[str, Formula], ...]


class Start(NamedTuple):
    """The initial counts and the jumps, which decide what states a cell can reach."""

    counts: tuple[tuple[str, int], ...]
    jumps: tuple[Jump, ...]


class Timeline:
    """What holds at each time under one condition. `values` has a (row, 1) array for each name."""

    def __init__(
        self, model: Model, inputs: Mapping[str, Input], values: Values, rows: int
    ) -> None:
        self._model, self._inputs, self._own, self.rows = model, inputs, values, rows
        self.begin = model.network.start_time
        self.values = {**values, **inputs, TIME.name: np.float64(self.begin)}
        self._breaks: dict[tuple[Clock, float], np.ndarray] = {}
        self._replay_events()

    def column(self, formula: Formula, values: Values | None = None) -> np.ndarray:
        """The formula's value in each row, as (row, 1)."""
        return np.full((self.rows, 1), evaluate(formula, values or self.values))

    def table(self, formulas: Iterable[Formula]) -> np.ndarray:
        """The formulas' values, as (row, formula)."""
        return np.hstack([np.empty((self.rows, 0)), *map(self.column, formulas)])

    def at(self, times: np.ndarray) -> Values:
        """The values at times that are given as (row, time). The past is as the start's eve."""
        values = self.values | {TIME.name: np.maximum(times, self.begin)}
        if self._history:
            past = (self._event_times[:, None, :] <= times[:, :, None]).sum(axis=2)
            values |= {n: np.take_along_axis(each, past, 1) for n, each in self._history.items()}
        return values

    def breaks(self, clock: Clock, end: float) -> np.ndarray:
        """The times at which a step should end, as (row, break).

        Beside those that the formulas show, some lie where gradual rates change most.
        """
        if (clock, end) not in self._breaks:
            found = [self._changes(clock, end)] if clock.gradual else []
            self._breaks[clock, end] = np.hstack([np.nan_to_num(self.table(clock.breaks)), *found])
        return self._breaks[clock, end]

    def _changes(self, clock: Clock, end: float) -> np.ndarray:
        grid = np.linspace(self.begin, end, _GRID)
        values = {**self.at(grid[None]), **dict.fromkeys(self._model.network.species, 1.0)}
        change = np.zeros((self.rows, _GRID))
        for rate in clock.gradual:
            sizes = np.abs(np.nan_to_num(evaluate(rate, values)))
            logs = np.log(sizes + _SLIGHT * sizes.max(axis=1, keepdims=True) + 1e-300)
            change[:, 1:] += np.abs(np.diff(logs))
        totals = np.cumsum(change + 1 / _GRID, axis=1)
        return np.array([np.interp(_SHARES_OF_CHANGE * own[-1], own, grid) for own in totals])

    def by_start(self) -> Iterator[tuple[np.ndarray, Start, "Timeline"]]:
        """The rows that share each start, with that start and their own timeline."""
        counts = {name: self._model.initial_state[name] for name in self._model.network.species}
        columns = [self.table(counts.values())]
        for time, known, _ in self._jumps:
            columns += [time, *known.values()]
        keys = np.hstack(columns)
        groups = np.zeros(self.rows, int)
        if (keys != keys[0]).any():
            groups = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        for group in range(groups.max() + 1):
            rows = np.flatnonzero(groups == group)
            own = self
            if len(rows) < self.rows:
                values = {name: each[rows] for name, each in self._own.items()}
                own = Timeline(self._model, self._inputs, values, len(rows))
            initial = tuple(zip(counts, map(int, keys[rows[0]]), strict=False))
            yield rows, Start(initial, self._jumps_of(rows[0])), own

    def _jumps_of(self, row: int) -> tuple[Jump, ...]:
        jumps = []
        for time, known, assignments in self._jumps:
            numbers = {name: Number(float(value[row, 0])) for name, value in known.items()}
            own = tuple((name, substitute(new, numbers)) for name, new in assignments.items())
            jumps.append(Jump(float(time[row, 0]), own))
        return tuple(sorted(jumps, key=lambda jump: jump.time))

    def _replay_events(self) -> None:
        """Work out the variables after each event, in each row's own order of events."""
        network = self._model.network
        events, names = network.timed_events, [n for n in network.variables if n != TIME.name]
        self.values |= {name: self.column(network.variables[name]) for name in names}
        times = np.hstack([np.empty((self.rows, 0)), *map(self._time_of, events)])
        order = np.argsort(times, axis=1, kind="stable")
        self._event_times = np.take_along_axis(times, order, 1)
        stages = [self.values]
        for turn in range(len(events)):
            before = stages[-1] | {TIME.name: self._event_times[:, [turn]]}
            stages.append(dict(before))
            for number in np.unique(order[:, turn]):
                for name, new in events[number].assignments.items():
                    if name in names:
                        is_due = order[:, [turn]] == number
                        stages[-1][name] = np.where(is_due, evaluate(new, before), stages[-1][name])
        self._history = {name: np.hstack([stage[name] for stage in stages]) for name in names}

        self._jumps = []
        for number, event in enumerate(events):
            assignments = self._model.rounded(event.assignments)
            counts = {name: new for name, new in assignments.items() if name in network.species}
            if counts:
                turn, time = np.argmax(order == number, axis=1)[:, None], times[:, [number]]
                seen = self.values | {TIME.name: time}
                seen |= {n: np.take_along_axis(each, turn, 1) for n, each in self._history.items()}
                read = {name for new in counts.values() for name in new.symbols}
                known = {n: self.column(Symbol(n), seen) for n in sorted(read - {*network.species})}
                self._jumps.append((time, known, counts))

    def _time_of(self, event: TimedEvent) -> np.ndarray:
        """Its time, moved by more than rounding to the side on which a measurement finds it."""
        time, side = self.column(event.time), 1 if event.just_after else -1
        moved = time * (1 + side * RELATIVE_TOLERANCE * np.sign(time))
        return np.maximum(np.nextafter(moved, side * math.inf), self.begin)
