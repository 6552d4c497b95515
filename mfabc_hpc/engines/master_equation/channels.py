"""The part of a network that bears on what is measured, in the terms of its master equation."""

from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass, replace

from mfabc_hpc.model.algebra import product, split_constant
from mfabc_hpc.model.formula import Formula, Symbol
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import Reaction


@dataclass(frozen=True)
class Channel:
    """A reaction, whose propensity is `constant` × `factors`. Only the factors read counts."""

    changes: tuple[tuple[str, int], ...]
    constant: Formula
    factors: tuple[Formula, ...]
    burst: Formula | None
    delay: Formula | None

    @property
    def reads(self) -> frozenset[str]:
        return frozenset().union(*(factor.symbols for factor in self.factors))

    @property
    def formulas(self) -> Iterator[Formula]:
        yield from filter(None, (self.constant, *self.factors, self.burst, self.delay))

    def among(self, species: Set[str]) -> "Channel":
        """The same reaction, as far as these species see it."""
        changes = tuple((name, change) for name, change in self.changes if name in species)
        gains = any(change > 0 for _, change in changes)
        return replace(self, changes=changes, burst=self.burst if gains else None)


def channels_of(model: Model) -> tuple[Channel, ...]:
    """The reactions that change any of the model's species."""
    species, channels = model.network.species.keys(), []
    for reaction, propensity in zip(model.network.reactions, model.propensities, strict=True):
        constant, factors = split_constant(
            product(propensity.constant, *propensity.factors), species
        )
        if reaction.delay is not None:
            factors = list(map(Symbol, reaction.reactants))
        changes = tuple(reaction.changes.items())
        channels.append(Channel(changes, constant, tuple(factors), reaction.burst, reaction.delay))
    return tuple(each.among(species) for each in channels if each.among(species).changes)


def without_unseen_species(model: Model) -> Model:
    """The model without the species that have no effect on what is measured."""
    network = model.network
    formulas = [*model.observables.values(), *model.observation_noise.values()]
    needed = {name for each in formulas for name in each.symbols} & network.species.keys()
    known = 0
    while known < len(needed):
        known = len(needed)
        for reaction in _changing(network.reactions, needed):
            needed |= reaction.law.symbols & network.species.keys()
            if reaction.mass_action:
                needed |= reaction.reactants.keys()
        for event in network.timed_events:
            for name in needed & event.assignments.keys():
                needed |= event.assignments[name].symbols & network.species.keys()
    species = {name: count for name, count in network.species.items() if name in needed}
    kept = needed | network.variables.keys()
    events = tuple(
        replace(event, assignments={n: new for n, new in event.assignments.items() if n in kept})
        for event in network.timed_events
    )
    reactions = _changing(network.reactions, needed)
    smaller = replace(network, species=species, reactions=reactions, timed_events=events)
    return replace(model, network=smaller)


def _changing(reactions: Iterable[Reaction], species: Set[str]) -> tuple[Reaction, ...]:
    return tuple(each for each in reactions if not species.isdisjoint(each.changes))
