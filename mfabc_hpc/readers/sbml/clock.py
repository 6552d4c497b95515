"""Takes time out of formulas, where they change only in steps.

A comparison of time with a constant changes once, so a 0/1 variable that a timed event flips
replaces it exactly. One with a value that events move needs an alarm: a timed event whose time the
simulator works out anew after each timed event. Every timed event then sets a clock, which is right
whenever one has just happened. Any other use of time makes a formula vary between events, which
only a trigger may not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mfabc_hpc.model.formula import (
    COMPARISONS,
    ONE,
    ZERO,
    Call,
    Formula,
    Number,
    Symbol,
    call,
    substitute,
)
from mfabc_hpc.model.network import TimedEvent
from mfabc_hpc.readers.sbml.elements import Element, refusal
from mfabc_hpc.readers.sbml.mathml import TIME
from mfabc_hpc.readers.sbml.scope import Scope

CLOCK = Symbol("(clock)")
IS_JUST_AFTER = Symbol("(clock is just after)")
MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass(frozen=True)
class Moment:
    """A time that the clock reaches, or with `just_after`, leaves behind."""

    time: Formula
    just_after: bool

    def has_passed_at(self, time: float) -> Formula:
        return call(">" if self.just_after else ">=", time, self.time)

    @property
    def has_passed(self) -> Formula:
        """Whether it has, by the clock that timed events set."""
        reached = call(">=", CLOCK, self.time)
        if not self.just_after:
            return reached
        return call("if", IS_JUST_AFTER, reached, call(">", CLOCK, self.time))


class Clock:
    """Collects the variables that stand in for time, and the timed events that set them."""

    def __init__(self, scope: Scope, steady_state: bool) -> None:
        self._scope = scope
        self._steady_state = steady_state
        self._names: dict[Moment, str] = {}
        self._flags: dict[str, Formula] = {}
        self._flips: list[TimedEvent] = []
        self._alarms: dict[Moment, TimedEvent] = {}
        self._unscheduled = _unscheduled(scope)
        self.is_read = False  # whether any formula reads `CLOCK`

    @property
    def variables(self) -> dict[str, Formula]:
        start = {CLOCK.name: Number(self._scope.start_time), IS_JUST_AFTER.name: ZERO}
        return self._flags | start if self.is_read else self._flags

    @property
    def alarm_times(self) -> frozenset[Formula]:
        return frozenset(alarm.time for alarm in self._alarms.values())

    def schedule(self, events: Sequence[TimedEvent]) -> tuple[TimedEvent, ...]:
        """The clock's own timed events, and then these."""
        if not self.is_read:
            return *self._flips, *events
        start = TimedEvent("start", Number(self._scope.start_time), {})  # sets the first alarms
        return *self._alarms.values(), *map(_setting_the_clock, (start, *self._flips, *events))

    def moment_of(self, trigger: Formula) -> Moment | None:
        """The moment from which a trigger is true, if it compares time with a constant."""
        match self._solve_for_time(trigger):
            case (">" | ">=" as relation, time) if not time.symbols & self._scope.changing:
                return Moment(time, just_after=relation == ">")
        return None

    def at_firing(self, value: Formula, trigger: Formula) -> Formula:
        """What an event assigns, with the time at which it fires filled in where that is known."""
        value = self.with_flags(value)
        if TIME not in value.symbols:
            return value
        if moment := self.moment_of(trigger):
            return substitute(value, {TIME: call("max", moment.time, self._scope.start_time)})
        if trigger.symbols & self._unscheduled:
            return value
        self.is_read = True
        return substitute(value, {TIME: CLOCK})

    def without_time(self, formula: Formula, element: Element) -> Formula:
        """A trigger with flags for its comparisons of time. Any other time is refused."""
        stepped = self.with_flags(formula)
        if TIME in stepped.symbols:
            raise refusal(
                element,
                "depends on time continuously, so the moment at which it fires cannot be found; "
                "only compare time with constants, as in `time >= 10`",
            )
        return stepped

    def with_flags(self, formula: Formula) -> Formula:
        if not isinstance(formula, Call) or TIME not in formula.symbols:
            return formula
        solved = self._solve_for_time(formula)
        if solved is None:
            return call(formula.operation, *map(self.with_flags, formula.arguments))
        relation, time = solved
        if relation in ("==", "!="):
            reached, left = (self._flag(Moment(time, just_after)) for just_after in (False, True))
            return call("!=" if relation == "==" else "==", reached, left)
        flag = self._flag(Moment(time, just_after=relation in (">", "<=")))
        return flag if relation in (">", ">=") else call("not", flag)

    def observable_quantities(self) -> dict[str, Formula]:
        """The targets of rules, species as amounts, and the parameters that had to be fixed."""
        scope = self._scope
        quantities = {
            name: self.with_flags(scope.amount(name, scope.meaning(name, rule), rule))
            for name, (_, rule) in scope.rules.items()
        }
        return quantities | scope.fixed

    def _flag(self, moment: Moment) -> Formula:
        if moment.time.symbols & self._scope.changing:
            self.is_read = True
            name = f"alarm {len(self._alarms) + 1}"
            self._alarms.setdefault(moment, _alarm(name, moment))
            return moment.has_passed
        if moment not in self._names:
            name = self._names[moment] = self._scope.new_name(f"time_switch_{len(self._names) + 1}")
            # Cells settle before the start, so a switch at the start is left to its event.
            first = replace(moment, just_after=True) if self._steady_state else moment
            self._flags[name] = first.has_passed_at(self._scope.start_time)
            self._flips.append(TimedEvent(name, moment.time, {name: ONE}, moment.just_after))
        return Symbol(self._names[moment])

    def _solve_for_time(self, formula: Formula) -> tuple[str, Formula] | None:
        """Rearrange a comparison such as `5 < time / 60 - t0` to have time alone on the left."""
        if not isinstance(formula, Call) or formula.operation not in COMPARISONS:
            return None
        relation, (side, bound) = formula.operation, formula.arguments
        if TIME not in side.symbols:
            relation, side, bound = MIRRORED[relation], bound, side
        while isinstance(side, Call):
            match side.operation, side.arguments:
                case "+", (inner, term) if TIME in inner.symbols:
                    side, bound = inner, call("-", bound, term)
                case "+", (term, inner):
                    side, bound = inner, call("-", bound, term)
                case "-", (inner, term) if TIME in inner.symbols:
                    side, bound = inner, call("+", bound, term)
                case "-", (term, inner):
                    relation, side, bound = MIRRORED[relation], inner, call("-", term, bound)
                case ("*", (inner, Number(factor)) | (Number(factor), inner)) if factor > 0:
                    side, bound = inner, call("/", bound, factor)
                case "/", (inner, Number(divisor)) if divisor > 0:
                    side, bound = inner, call("*", bound, divisor)
                case _:
                    return None
        is_solved = side == Symbol(TIME) and not bound.symbols & {TIME, *self._unscheduled}
        return (relation, bound) if is_solved else None


def _alarm(name: str, moment: Moment) -> TimedEvent:
    event = _setting_the_clock(TimedEvent(name, moment.time, {}, moment.just_after))
    is_ahead = call("and", call("not", moment.has_passed), call("<", moment.time, math.inf))
    return replace(event, time=call("if", is_ahead, moment.time, math.inf))  # never NaN


def _setting_the_clock(event: TimedEvent) -> TimedEvent:
    """The same event, which also sets the clock unless it was due before the start."""
    is_late = call("<", event.time, CLOCK)
    settings = {
        CLOCK.name: call("max", CLOCK, event.time),
        IS_JUST_AFTER.name: call("if", is_late, IS_JUST_AFTER, event.just_after),
    }
    return replace(event, assignments=event.assignments | settings)


def _unscheduled(scope: Scope) -> set[str]:
    """What a reaction may change, itself or through events. All else changes at known times."""
    events = [
        (scope.read(event.getTrigger()).symbols, event.getListOfEventAssignments())
        for event in scope.model.getListOfEvents()
        if event.isSetTrigger()
    ]
    found, new = set(scope.counted), set(scope.counted)
    while new:
        set_off = (assignments for watched, assignments in events if not new.isdisjoint(watched))
        new = {each.getVariable() for assignments in set_off for each in assignments} - found
        found |= new
    return found
