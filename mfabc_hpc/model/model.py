"""A network in the terms that the Gillespie kernel and the moment equations need."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, chain, filterfalse

from mfabc_hpc.common.limits import LARGEST_TERM
from mfabc_hpc.model.algebra import (
    is_affine,
    is_whole,
    may_be_negative,
    product,
    split_constant,
    unsigned_symbols,
    value_of,
)
from mfabc_hpc.model.conditions import Condition, network_under
from mfabc_hpc.model.distributions import Distribution, Requirement, all_met, breaches, place_of
from mfabc_hpc.model.formula import ONE, TIME, Formula, Number, Symbol, call, substitute
from mfabc_hpc.model.inputs import Input
from mfabc_hpc.model.network import Network, Reaction
from mfabc_hpc.model.varying_rates import VaryingRate, invalid_rates, unbounded_rate, varying_rate

LARGEST_COUNT = 2.0**53
_SOURCE_REMEDY = (
    "; make the law depend on it or, if it never runs out, mark it as a boundary species "
    '(boundaryCondition="true" in SBML)'
)
_MOST_ODDS = 8  # the formulas for the odds grow as the square of this
_RATE_OF_SINGLES = 64.0  # above any `exponential`, but finite, so that no burst is empty


@dataclass(frozen=True)
class Propensity:
    """`constant` × the product of `factors`, where only the factors depend on the cell's state.

    A `safe` propensity cannot be negative, or use up a molecule that is not there, provided that
    its constant is not negative. The others are checked at every step.
    """

    constant: Formula
    factors: tuple[Formula, ...]
    safe: bool


@dataclass(frozen=True)
class FixedOdds:
    """Reactions whose odds do not depend on the state.

    A number between 1 and 2 chooses the first reaction whose bound exceeds it, or the last.
    """

    total: Propensity
    bounds: tuple[Formula, ...]


@dataclass(frozen=True)
class Model:
    """A network with its observables, as an engine compiles it.

    `parameters` name a proposal's values, and then those of a condition.
    """

    network: Network
    parameters: tuple[str, ...]
    observables: Mapping[str, Formula]
    # Left out of the repr, which keys the compiled code.
    conditions: tuple[Condition, ...] = field(default=(), repr=False, kw_only=True)

    def under(self, condition: Condition) -> "Model":
        """The model of this condition alone."""
        if not condition.values:
            return self
        network, observables = network_under(condition, self.network, dict(self.observables))
        return replace(self, network=network, observables=observables)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        return (*self.network.species, *self.network.variables)

    @cached_property
    def observation_noise(self) -> dict[str, Distribution]:
        """The network's observation noise that an observable names."""
        named = frozenset().union(*(formula.symbols for formula in self.observables.values()))
        return {
            name: each for name, each in self.network.observation_noise.items() if name in named
        }

    @cached_property
    def drawn(self) -> dict[str, Distribution]:
        """Every value that is drawn: extrinsic noise, and then observation noise."""
        return self.network.extrinsic_noise | self.observation_noise

    @cached_property
    def typical_cell(self) -> dict[str, Formula]:
        """The mean of each value that a cell draws, or the count nearest to that."""
        typical: dict[str, Formula] = {}
        for name, distribution in self.network.extrinsic_noise.items():
            mean = substitute(distribution.mean, typical)
            typical[name] = call("round", mean) if distribution.is_whole else mean
        return typical

    def without_noise(self, observable: Formula) -> Formula:
        """The observable with each noisy measurement replaced by its mean."""
        named = observable.symbols & self.observation_noise.keys()
        return substitute(observable, {name: self.observation_noise[name].mean for name in named})

    @cached_property
    def whole_names(self) -> frozenset[str]:
        counts = (name for name, distribution in self.drawn.items() if distribution.is_whole)
        return frozenset((*self.network.species, *counts))

    @cached_property
    def initial_state(self) -> dict[str, Formula]:
        return self.rounded(self.network.species | self.network.variables)

    def rounded(self, assignments: Mapping[str, Formula]) -> dict[str, Formula]:
        """The assignments, with those to species rounded where they may not be whole."""
        species = self.network.species.keys()
        return {
            name: call("round", value)
            if name in species and not is_whole(value, self.whole_names)
            else value
            for name, value in assignments.items()
        }

    @cached_property
    def propensities(self) -> tuple[Propensity, ...]:
        return tuple(map(self._propensity, self.network.reactions))

    def _propensity(self, reaction: Reaction) -> Propensity:
        constant, factors = split_constant(reaction.law, frozenset(self.state_names))
        safe = all(isinstance(f, Symbol) and f.name in self.network.species for f in factors)
        if reaction.mass_action:
            for name, order in reaction.reactants.items():
                factors += [call("-", Symbol(name), taken) for taken in range(order)]
                constant = call("/", constant, math.factorial(order))
        else:
            used = {name: change for name, change in reaction.changes.items() if change < 0}
            safe &= all(change == -1 and Symbol(name) in factors for name, change in used.items())
        return Propensity(constant, tuple(factors), safe)

    @cached_property
    def varying_rates(self) -> dict[int, VaryingRate]:
        """The propensities that depend on time, by the number of their reaction."""
        formulas = (product(p.constant, *p.factors) for p in self.propensities)
        return {
            index: varying_rate(self.network, self.network.reactions[index], formula)
            for index, formula in enumerate(formulas)
            if TIME.name in formula.symbols
        }

    @cached_property
    def fixed_odds(self) -> FixedOdds | None:
        """The odds, if the propensities differ only in their constants, as in birth and death."""
        forms = {replace(propensity, constant=ONE) for propensity in self.propensities}
        if len(forms) != 1 or not self.propensities[0].safe or len(self.propensities) > _MOST_ODDS:
            return None
        *sums, total = accumulate((p.constant for p in self.propensities), partial(call, "+"))
        bounds = tuple(call("+", 1, call("/", part, total)) for part in sums)
        return FixedOdds(replace(self.propensities[0], constant=total), bounds)

    @property
    def summed_propensities(self) -> tuple[Propensity, ...]:
        """The propensities that a step adds up to get its total rate."""
        return (self.fixed_odds.total,) if self.fixed_odds else self.propensities

    @cached_property
    def may_go_negative(self) -> list[str]:
        return [name for name in self.network.species if self._unsafe_users(name)]

    def _unsafe_users(self, species: str) -> list[str]:
        pairs = zip(self.network.reactions, self.propensities, strict=True)
        users = [(r, p) for r, p in pairs if not p.safe and r.changes.get(species, 0) < 0]
        # Whatever its rate, a reaction that has a factor for each molecule stops without them.
        return [
            r.name
            for r, p in users
            if not (r.mass_action or (r.changes[species] == -1 and Symbol(species) in p.factors))
        ]

    @cached_property
    def is_linear(self) -> bool:
        """Whether the propensities, timed events and observables are affine in the counts."""
        network, species = self.network, self.network.species.keys() | self.observation_noise.keys()
        formulas = [product(p.constant, *p.factors) for p in self.propensities]
        formulas += [
            *self.observables.values(),
            *(each.mean for each in self.observation_noise.values()),
        ]
        for event in network.timed_events:
            formulas += self.rounded(event.assignments).values()
        return all(is_affine(f, species) for f in formulas)

    @cached_property
    def requirements(self) -> tuple[Requirement, ...]:
        """What the parameters must meet. Where cells differ, these are a typical cell's."""
        typical = self.typical_cell
        known = {*self.parameters, *typical}
        of_draws = [r for r in self._draw_requirements() if r.formula.symbols <= known]
        every = chain(of_draws, self._requirements())
        return tuple(replace(r, formula=substitute(r.formula, typical)) for r in every)

    @cached_property
    def cell_requirements(self) -> tuple[Requirement, ...]:
        """What each cell must meet, once it has drawn its values."""
        values = self.network.extrinsic_noise.keys()
        if not values:
            return ()
        return tuple(r for r in self._requirements() if not r.formula.symbols.isdisjoint(values))

    def _draw_requirements(self) -> Iterator[Requirement]:
        for name, distribution in self.drawn.items():
            yield from distribution.requirements(place_of(name))

    def _requirements(self) -> Iterator[Requirement]:
        network, largest = self.network, math.nextafter(math.inf, 0)
        for name in network.species:
            subject, rule = f"the initial count of {name}", "from 0 to 9e15"
            yield Requirement(subject, self.initial_state[name], 0, LARGEST_COUNT, rule)
        for reaction, propensity in zip(network.reactions, self.propensities, strict=True):
            rest = product(*propensity.factors)
            magnitudes = {*network.species, *self.parameters} - {*network.inputs}
            has_sign = not may_be_negative(rest) and rest.symbols <= magnitudes
            lowest = 0 if propensity.safe or has_sign else -largest
            subject, rule = f"the rate of reaction '{reaction.name}'", "finite and not negative"
            yield Requirement(subject, propensity.constant, lowest, largest, rule)
            if reaction.burst is not None:
                subject = f"the mean burst of reaction '{reaction.name}'"
                yield Requirement(subject, reaction.burst, 1, 1e12, "from 1 to 1e12")
            if reaction.delay is not None:
                subject = f"the delay of reaction '{reaction.name}'"
                yield Requirement(subject, reaction.delay, 0, largest, rule)
        if network.division:
            period, shortest = network.division.period, math.nextafter(0, 1)
            yield Requirement("the division period", period, shortest, math.inf, "positive")
        for event in filterfalse(network.is_alarm, network.timed_events):
            subject = f"the time of event '{event.name}'"
            yield Requirement(subject, event.time, -math.inf, math.inf, "a number")

    @cached_property
    def is_valid(self) -> Formula:
        """1 where the parameters meet every requirement."""
        return all_met(self.requirements)

    @cached_property
    def unsigned_places(self) -> list[int]:
        """The parameters whose sign is to blame, if one is negative when a simulation fails."""
        network = self.network
        formulas = [
            r.law for r, p in zip(network.reactions, self.propensities, strict=True) if not p.safe
        ]
        names = set().union(*map(unsigned_symbols, formulas))
        for values in (network.variables, *(event.assignments for event in network.events)):
            used = values.keys() & names & network.variables.keys()
            names = names.union(*(unsigned_symbols(values[name]) for name in used))
        return [place for place, name in enumerate(self.parameters) if name in names]

    def explain_fault(
        self, parameters: Iterable[float | Input], states: Iterable[Iterable[float]]
    ) -> str:
        """Why these parameters could not be simulated, given cells that may have failed."""
        values = dict(zip(self.parameters, parameters, strict=True))
        names, rates = (*self.state_names, *self.drawn), self.varying_rates.values()
        cells = [dict(zip(names, state, strict=True)) for state in states]
        cells.sort(key=lambda cell: cell.get(TIME.name, 0.0))
        causes = (cause for cell in chain([{}], cells) for cause in self._faults(values, cell))
        unbounded = (unbounded_rate(rates, values | cell) for cell in cells if rates)
        cause = next(chain(causes, unbounded), "a propensity or an observable is not finite")
        return self.with_values(cause, values)

    def with_values(self, cause: str, values: Mapping[str, float | Input]) -> str:
        """A cause, with the values at which it arose. A condition's own are told by its name."""
        condition = next(filter(partial(_gives, values), self.conditions), Condition())
        hidden = {*self.network.inputs, *(condition.values if condition.name else ())}
        hidden.update(name for name in values if name.startswith("("))  # an engine's own
        shown = ", ".join(f"{n} = {x:.6g}" for n, x in values.items() if n not in hidden)
        cause += f", under the condition {condition.name!r}" if condition.name else ""
        return f"{cause}, at {shown}" if shown else cause

    def _faults(
        self, parameters: dict[str, float | Input], cell: dict[str, float]
    ) -> Iterator[str]:
        if not cell:
            yield from breaches(self.requirements, parameters, cell)
            return
        for name, distribution in self.network.extrinsic_noise.items():
            yield from breaches(distribution.requirements(place_of(name)), parameters, cell)
        yield from breaches(self.cell_requirements, parameters, cell)
        yield from invalid_rates(self.varying_rates.values(), parameters | cell)
        for name in self.network.species:
            if not cell[name] >= 0:
                takers = self._unsafe_users(name)
                events = self.network.events
                causes = [f"reaction '{taker}' fired with too few molecules" for taker in takers]
                causes += [f"event '{e.name}' set it" for e in events if name in e.assignments]
                is_unread = all(name not in r.law.symbols for r in self.network.reactions)
                remedy = _SOURCE_REMEDY if takers and is_unread else ""
                cause = " or ".join(causes) + remedy
                yield f"the count of {name} became {cell[name]:g}, because {cause}"
        for reaction, propensity in zip(self.network.reactions, self.propensities, strict=True):
            formula = product(propensity.constant, *propensity.factors)
            value = value_of(formula, parameters | cell)
            if not 0 <= value < math.inf:
                counts = ", ".join(f"{n} = {x:g}" for n, x in cell.items() if n in formula.symbols)
                yield f"the propensity of reaction '{reaction.name}' is {value:.6g} when {counts}"
        for name, distribution in self.observation_noise.items():
            yield from breaches(distribution.requirements(place_of(name)), parameters, cell)
        for name, formula in self.observables.items():
            if not abs(value := value_of(formula, parameters | cell)) <= LARGEST_TERM:
                counts = ", ".join(f"{n} = {x:g}" for n, x in cell.items() if n in formula.symbols)
                yield f"the observable '{name}' is {value:.6g} when {counts}, beyond ±7e16"


def _gives(values: Mapping[str, float | Input], condition: Condition) -> bool:
    own = chain(condition.values.items(), condition.inputs.items())
    return all(values.get(name) == value for name, value in own)


def burst_rate(mean: Formula) -> Formula:
    """An exponential number at this rate, rounded up, is geometric on 1, 2, … with this mean."""
    if mean == Number(1.0):
        return Number(_RATE_OF_SINGLES)
    rate = call("neg", call("log", call("-", 1, call("/", 1, mean))))
    return call("min", rate, _RATE_OF_SINGLES)
