"""SBML events, as timed events where that is exactly the same, and otherwise as triggered ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

from mfabc_hpc.findings import sbml as notes
from mfabc_hpc.model.formula import ZERO, Formula, Number, Symbol, call
from mfabc_hpc.model.network import TimedEvent, TriggeredEvent
from mfabc_hpc.readers.sbml.clock import Clock, Moment
from mfabc_hpc.readers.sbml.counts import check_new_count
from mfabc_hpc.readers.sbml.elements import Element, place, refusal
from mfabc_hpc.readers.sbml.scope import Scope


@dataclass(frozen=True)
class _Event:
    """`moment` is set where the trigger is a plain comparison of time with a constant."""

    element: Element
    name: str
    trigger: Formula
    moment: Moment | None
    assignments: dict[str, Formula]
    fires_at_start: bool
    values_from_trigger_time: bool

    @cached_property
    def reads(self) -> frozenset[str]:
        return frozenset().union(*(value.symbols for value in self.assignments.values()))

    def may_coincide_with(self, other: _Event) -> bool:
        """Only times that are numbers are sure to differ: a run file can move any other."""
        match self.moment, other.moment:
            case Moment(Number(first), first_after), Moment(Number(second), second_after):
                return (first, first_after) == (second, second_after)
        return True


def read_events(scope: Scope, clock: Clock) -> Sequence[TimedEvent | TriggeredEvent]:
    """The file's events, which are all timed or all triggered."""
    events = [_read_event(element, scope, clock) for element in scope.model.getListOfEvents()]
    _check_priorities(events, scope)
    _check_concentrations(events, scope)
    # Timed events run one after another, and triggers are not tested in between.
    all_timed = (
        not clock.is_read
        and all(event.moment for event in events)
        and not any(
            second.values_from_trigger_time
            and not second.reads.isdisjoint(first.assignments)
            and first.may_coincide_with(second)
            for first, second in permutations(events, 2)
        )
    )
    if all_timed:
        return [_timed(event, event.moment, scope) for event in events if event.moment]
    return [_triggered(event, clock) for event in events]


def _read_event(element: Element, scope: Scope, clock: Clock) -> _Event:
    if element.isSetDelay() and scope.read(element.getDelay()) != ZERO:
        raise refusal(
            element,
            "has a delay, which is not supported; add it to the trigger's time, "
            "or model the lag as a chain of reactions",
        )
    if not element.isSetTrigger():
        raise refusal(element, "has no trigger; add one, or remove the event")
    trigger = scope.read(element.getTrigger())
    # Level 2 has no initialValue: its events never fire at the start.
    fires_at_start = element.getLevel() == 3 and not element.getTrigger().getInitialValue()
    moment = clock.moment_of(trigger)
    if (
        moment
        and not fires_at_start
        and scope.initial_value(moment.has_passed_at(scope.start_time))
    ):
        scope.findings.append(notes.event_never_fires(element.getId(), place(element)))
    if moment and moment.has_passed_at(scope.start_time) == Number(1.0) and fires_at_start:
        moment = Moment(Number(scope.start_time), just_after=False)
    return _Event(
        element,
        element.getId() or f"event at line {element.getLine()}",
        trigger,
        moment,
        _read_assignments(element, trigger, scope, clock),
        fires_at_start,
        element.getUseValuesFromTriggerTime(),
    )


def _read_assignments(
    event: Element, trigger: Formula, scope: Scope, clock: Clock
) -> dict[str, Formula]:
    assignments: dict[str, Formula] = {}
    for assignment in event.getListOfEventAssignments():
        name = assignment.getVariable()
        scope.check_target(name, assignment, changes_it=True)
        if name in assignments or name in scope.rules:
            raise refusal(assignment, "competes with another assignment or rule; keep one")
        value = scope.amount(name, scope.read(assignment), assignment)
        assignments[name] = clock.at_firing(value, trigger)
        if name in scope.initial_amounts:
            check_new_count(scope, assignments[name], assignment)
    return assignments


def _timed(event: _Event, moment: Moment, scope: Scope) -> TimedEvent:
    # SBML fires on a change to true, so a trigger that is true from the start may never fire.
    missed = ZERO if event.fires_at_start else moment.has_passed_at(scope.start_time)
    assignments = {
        name: call("if", missed, Symbol(name), value) for name, value in event.assignments.items()
    }
    return TimedEvent(event.name, moment.time, assignments, moment.just_after)


def _triggered(event: _Event, clock: Clock) -> TriggeredEvent:
    trigger = event.element.getTrigger()
    return TriggeredEvent(
        event.name,
        clock.without_time(event.trigger, trigger),
        event.assignments,
        event.fires_at_start,
        event.values_from_trigger_time,
        persistent=trigger.getPersistent(),
    )


def _check_priorities(events: list[_Event], scope: Scope) -> None:
    """Events fire in the file's order, which will do where no order can change the result."""
    ranked = [event for event in events if event.element.isSetPriority()]
    watched = frozenset().union(*(event.trigger.symbols for event in events))
    for first, second in permutations(ranked, 2):
        affected = (watched, second.reads, second.assignments.keys())
        interferes = any(not names.isdisjoint(first.assignments) for names in affected)
        if interferes and first.may_coincide_with(second):
            raise refusal(
                first.element,
                f"has a priority that may decide its order with '{second.name}', and priorities "
                "are not supported; remove them, and list the events in the order to fire in",
            )
    if ranked:
        scope.findings.append(notes.priorities_left_out("", [event.name for event in ranked]))


def _check_concentrations(events: list[_Event], scope: Scope) -> None:
    """A concentration becomes an amount by the compartment's size, which must hold still."""
    for event in events:
        compartments = {scope.size_behind(name) for name in event.assignments}
        for compartment in filter(None, compartments):
            size = scope.meaning(compartment, event.element).symbols
            for other in events:
                if not size.isdisjoint(other.assignments) and event.may_coincide_with(other):
                    raise refusal(
                        event.element,
                        f"sets a concentration while '{other.name}' may resize '{compartment}'; "
                        'give the species hasOnlySubstanceUnits="true", and set its amount',
                    )
