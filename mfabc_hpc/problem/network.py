"""The plain description of a reaction network that run files and SBML both become.

In a `Problem`, its formulas name only species, variables, inferred parameters and what is drawn.
"""

from dataclasses import dataclass, field

from mfabc_hpc.problem.distributions import Distribution
from mfabc_hpc.problem.formula import TIME, Formula


@dataclass(frozen=True)
class Reaction:
    """`law` is a rate constant where `mass_action` is set, and otherwise the whole propensity.

    Mass action follows Gillespie: `2 X ->` fires at law·X(X−1)/2. A `burst` is the mean of a
    geometric number on 1, 2, …, which multiplies the gain of the one species that gains.
    """

    name: str
    reactants: dict[str, int]
    products: dict[str, int]
    law: Formula
    mass_action: bool
    burst: Formula | None = None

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
    """`species` and `variables` map names to initial values, which depend on parameters alone.

    A species is a count: what it is set to is rounded. A variable is a real number that only
    events change, such as a rate that a drug lowers. Where any formula reads the clock, `TIME` is
    one more variable, which the engines move. `inputs` names the tables that each condition gives.

    Each cell draws its `cell_values` once, in their order, and they stand wherever a parameter may.
    `readings` are drawn afresh whenever a cell is measured, and only observables name them.
    """

    species: dict[str, Formula]
    reactions: tuple[Reaction, ...]
    variables: dict[str, Formula] = field(default_factory=dict)
    division: Division | None = None
    timed_events: tuple[TimedEvent, ...] = ()
    triggered_events: tuple[TriggeredEvent, ...] = ()
    start_time: float = 0.0
    cell_values: dict[str, Distribution] = field(default_factory=dict)
    readings: dict[str, Distribution] = field(default_factory=dict)
    steady_state: bool = False  # if so, the initial counts only lead to the law at the start
    inputs: tuple[str, ...] = ()

    @property
    def reads_time(self) -> bool:
        return TIME.name in self.variables

    def is_alarm(self, event: TimedEvent) -> bool:
        return not event.time.symbols.isdisjoint(self.variables)

    @property
    def events(self) -> tuple[TimedEvent | TriggeredEvent, ...]:
        return (*self.timed_events, *self.triggered_events)
