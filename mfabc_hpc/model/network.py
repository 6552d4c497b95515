"""The plain description of a reaction network that run files and SBML both become.

In a `Problem`, its formulas name only species, variables, inferred parameters and what is drawn.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from mfabc_hpc.common.limits import MAX_COUNT
from mfabc_hpc.common.tolerance import without_rounding
from mfabc_hpc.common.wording import quoted, shortened
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.distributions import Distribution, place_of
from mfabc_hpc.model.formula import TIME, Formula, Number
from mfabc_hpc.model.formula_text import format_formula


@dataclass(frozen=True)
class Reaction:
    """One reaction, with the numbers of molecules that it takes and gives.

    `law` is a rate constant where `mass_action` is set, and otherwise the whole propensity.
    Mass action follows Gillespie: `2 X ->` fires at law·X(X−1)/2. A `burst` is the mean of a
    geometric number on 1, 2, …, which multiplies the gain of the one species that gains.

    A reaction with a `delay` has one reactant, each molecule of which reacts that long after it
    was made. Its law is 0.
    """

    name: str
    reactants: dict[str, int]
    products: dict[str, int]
    law: Formula
    mass_action: bool
    burst: Formula | None = None
    delay: Formula | None = None

    @property
    def changes(self) -> dict[str, int]:
        """The net change of each species that changes."""
        names = self.reactants | self.products
        net = {name: self.products.get(name, 0) - self.reactants.get(name, 0) for name in names}
        return {name: change for name, change in net.items() if change}


@dataclass(frozen=True)
class Division:
    """Each cell divides every `period`, from its own uniform phase, and one daughter is kept.

    The period depends on parameters alone.
    """

    period: Formula
    species: tuple[str, ...]


@dataclass(frozen=True)
class TimedEvent:
    """Sets species or variables, all at once, at a time that depends on parameters alone.

    A measurement at that very time sees the new values, unless `just_after` is set. Events at
    one time happen in their order, and those before the start happen at the start. A time
    that reads variables makes an alarm: it is worked out anew whenever a timed event has happened.
    """

    name: str
    time: Formula
    assignments: dict[str, Formula]
    just_after: bool = False


@dataclass(frozen=True)
class TriggeredEvent:
    """Sets species or variables whenever `trigger` turns from false to true.

    Events that trigger together happen in their order. The flags have SBML's meanings, and
    `fires_at_start` is the opposite of its `initialValue`.
    """

    name: str
    trigger: Formula
    assignments: dict[str, Formula]
    fires_at_start: bool = True
    values_from_trigger_time: bool = True
    persistent: bool = True


@dataclass(frozen=True)
class Network:
    """Everything that happens in a cell: its reactions, its events, and how cells differ.

    `species` and `variables` map names to initial values, which depend on parameters alone.
    A species is a count: what it is set to is rounded. A variable is a real number that only
    events change, such as a rate that a drug lowers. Where any formula reads the clock, `TIME` is
    one more variable, which the engines move. `inputs` names the tables that each condition gives.

    Each cell draws the values of `extrinsic_noise` once, in their order, and they stand wherever a
    parameter may. So do those among them that the table gives for each cell. Those of
    `observation_noise` are drawn afresh whenever a cell is measured, and only observables name
    them.
    """

    species: dict[str, Formula]
    reactions: tuple[Reaction, ...]
    variables: dict[str, Formula] = field(default_factory=dict)
    division: Division | None = None
    timed_events: tuple[TimedEvent, ...] = ()
    triggered_events: tuple[TriggeredEvent, ...] = ()
    start_time: float = 0.0
    extrinsic_noise: dict[str, Distribution] = field(default_factory=dict)
    observation_noise: dict[str, Distribution] = field(default_factory=dict)
    steady_state: bool = False  # if so, the initial counts only lead to the law at the start
    inputs: tuple[str, ...] = ()

    @property
    def reads_time(self) -> bool:
        return TIME.name in self.variables

    @property
    def measured_values(self) -> dict[str, str]:
        """The values that the table gives for each cell, with the titles of their columns."""
        return {name: each.column for name, each in self.extrinsic_noise.items() if each.column}

    @property
    def delayed(self) -> dict[str, Reaction]:
        """The reactions that have a delay, by their reactants."""
        return {name: r for r in self.reactions if r.delay is not None for name in r.reactants}

    def is_alarm(self, event: TimedEvent) -> bool:
        """Whether the event's time reads variables, so that other events may move it."""
        return not event.time.symbols.isdisjoint(self.variables)

    @property
    def events(self) -> tuple[TimedEvent | TriggeredEvent, ...]:
        return (*self.timed_events, *self.triggered_events)


def with_rounding_removed(network: Network) -> Network:
    """The network, with one time for events whose times differ only by rounding."""
    events = list(network.timed_events)
    times = {i: each.time.value for i, each in enumerate(events) if isinstance(each.time, Number)}
    if len(times) < 2:
        return network
    for index, time in zip(times, without_rounding(np.array([*times.values()])), strict=True):
        events[index] = replace(events[index], time=Number(float(time)))
    return replace(network, timed_events=tuple(events))


class Use(Enum):
    """What a formula is for, in the words of a message."""

    INITIAL_COUNT = "the initial count of"
    INITIAL_VALUE = "the initial value of"
    RATE = "the rate of reaction"
    BURST = "the burst mean of reaction"
    DELAY = "the delay of reaction"
    PERIOD = "the period of"
    EVENT_TIME = "the time of event"
    TRIGGER = "the trigger of event"
    NEW_COUNT = "a count set by event"
    NEW_VALUE = "a value set by event"
    OBSERVABLE = "the observable"
    EXTRINSIC_NOISE = "an argument of a value that each cell draws"
    OBSERVATION_NOISE = "an argument of observation noise"


Rewrite = Callable[[Formula, Use, str], Formula]


def rewrite_formulas(
    network: Network, observables: dict[str, Formula], rewrite: Rewrite
) -> tuple[Network, dict[str, Formula]]:
    """Replace each formula by `rewrite(formula, its use, its place in a message)`."""

    def one(formula: Formula, use: Use, owner: str) -> Formula:
        return rewrite(formula, use, f"{use.value} {quoted(owner)}")

    def each(formulas: dict[str, Formula], use: Use) -> dict[str, Formula]:
        return {name: one(formula, use, name) for name, formula in formulas.items()}

    def assignments(formulas: dict[str, Formula], event: str) -> dict[str, Formula]:
        return {
            name: one(formula, Use.NEW_COUNT if name in network.species else Use.NEW_VALUE, event)
            for name, formula in formulas.items()
        }

    def reaction(old: Reaction) -> Reaction:
        burst = old.burst and one(old.burst, Use.BURST, old.name)
        delay = old.delay and one(old.delay, Use.DELAY, old.name)
        return replace(old, law=one(old.law, Use.RATE, old.name), burst=burst, delay=delay)

    def drawn(name: str, old: Distribution, use: Use) -> Distribution:
        arguments = (rewrite(f, use, f"{place_of(name)}.{key}") for key, f in old.by_key.items())
        return replace(old, arguments=tuple(arguments))

    division = network.division
    rewritten = replace(
        network,
        species=each(network.species, Use.INITIAL_COUNT),
        variables=each(network.variables, Use.INITIAL_VALUE),
        extrinsic_noise={
            n: drawn(n, old, Use.EXTRINSIC_NOISE) for n, old in network.extrinsic_noise.items()
        },
        observation_noise={
            n: drawn(n, old, Use.OBSERVATION_NOISE) for n, old in network.observation_noise.items()
        },
        reactions=tuple(map(reaction, network.reactions)),
        division=division
        and replace(division, period=rewrite(division.period, Use.PERIOD, "model.division.period")),
        timed_events=tuple(
            replace(
                event,
                time=one(event.time, Use.EVENT_TIME, event.name),
                assignments=assignments(event.assignments, event.name),
            )
            for event in network.timed_events
        ),
        triggered_events=tuple(
            replace(
                event,
                trigger=one(event.trigger, Use.TRIGGER, event.name),
                assignments=assignments(event.assignments, event.name),
            )
            for event in network.triggered_events
        ),
    )
    return rewritten, each(observables, Use.OBSERVABLE)


def check_constant(formula: Formula, use: Use, place: str) -> Formula:
    """Refuse a constant that makes no sense for its use. Other formulas are judged as they run."""
    if formula.symbols:
        return formula
    value = formula.value if isinstance(formula, Number) else math.nan
    if requirement := _unmet_requirement(value, use):
        raise InputError(f"{place} is {shortened(format_formula(formula))}, but {requirement}")
    return Number(float(round(value))) if use is Use.INITIAL_COUNT else formula


def _unmet_requirement(value: float, use: Use) -> str | None:
    if use is Use.EVENT_TIME and math.isinf(value):
        return None
    if not math.isfinite(value):
        return "must be a finite number"
    if use in (Use.INITIAL_COUNT, Use.NEW_COUNT) and not 0 <= value <= MAX_COUNT:
        return f"must lie between 0 and {MAX_COUNT:,}"
    # The tolerance forgives rounding in a product such as 0.07 * 100.
    if use is Use.INITIAL_COUNT and not math.isclose(value, round(value), rel_tol=1e-12):
        return "must be a whole number"
    if use in (Use.RATE, Use.DELAY) and value < 0:
        return "cannot be negative"
    if use is Use.BURST and value < 1:
        return "must be at least 1, the smallest burst"
    if use is Use.PERIOD and value <= 0:
        return "must be above 0"
    return None
