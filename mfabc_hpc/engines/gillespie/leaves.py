"""Find the species that nothing depends on, whose reactions need not be simulated one by one.

The molecules of such a leaf live and die independently, given the path of the other species. So
its count at the end of a stage is a binomial part of those at the beginning, plus a Poisson count
of those that flowed in, plus the survivors of the batches that the remaining reactions made.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from mfabc_hpc.model.algebra import product
from mfabc_hpc.model.features import Feature, Support
from mfabc_hpc.model.formula import TIME, ZERO, Formula, Symbol, call, combine
from mfabc_hpc.model.model import Model, Propensity
from mfabc_hpc.model.network import Division, Reaction

LEAVES = Support(
    "drawing a species' count at once",
    Feature.DIVISION, Feature.TRIGGERED_EVENTS, Feature.ALARMS, Feature.VARIABLES_FROM_COUNTS,
    Feature.TIMED_EVENTS, Feature.TIME_DEPENDENCE, Feature.BURSTS, Feature.NONLINEARITY,
    Feature.EXTRINSIC_NOISE, Feature.OBSERVATION_NOISE, Feature.STEADY_START,
    Feature.MEASURED_VALUES,
)  # fmt: skip

_MOST_LEAVES = 16  # each may cost every step an exponential
_LARGEST_BATCH = 8  # each molecule costs every step half a random number
_SLOWEST_DECAY = 1e-150  # stands for none, so that a rate can be divided by it
_SHORTEST_PERIOD = 1e-150  # so that a count of divisions cannot overflow


class Term(NamedTuple):
    """A rate of a leaf. One that is not `safe` is checked at every step, like its propensity."""

    formula: Formula
    safe: bool


@dataclass(frozen=True)
class Leaf:
    """A species that nothing depends on. Its reactions go by their numbers in the whole network.

    It `is_foreseen` where a molecule's chance of lasting to any later time is known in advance.
    """

    name: str
    inflows: dict[int, Propensity]  # these make one molecule, and change nothing else
    losses: dict[int, Term]  # the rates for one molecule
    batches: dict[int, int]  # how many molecules each other reaction makes
    bursts: dict[int, Formula]  # or the mean of its burst
    divides: bool
    is_foreseen: bool

    @cached_property
    def decay(self) -> Formula:
        rates = [loss.formula for loss in self.losses.values()]
        return call("max", combine("+", rates, ZERO), _SLOWEST_DECAY)

    @cached_property
    def levels(self) -> list[Term]:
        """The mean count that each inflow would reach, if the rest of the cell stood still."""
        return [
            Term(product(call("/", each.constant, self.decay), *each.factors), each.safe)
            for each in self.inflows.values()
        ]

    @property
    def is_followed(self) -> bool:
        """Whether it changes with every step and every division."""
        return bool(self.inflows) or not self.is_foreseen

    @property
    def has_batches(self) -> bool:
        return bool(self.batches or self.bursts)


def find_leaves(model: Model) -> list[Leaf]:
    """The leaves that are worth taking out of the step-by-step simulation."""
    if LEAVES.obstacle(model):
        return []
    network, read = model.network, set(_read_by_events(model))
    changers = defaultdict(list)
    for index, reaction in enumerate(network.reactions):
        propensity = model.propensities[index]
        names = {name for factor in propensity.factors for name in factor.symbols}
        read |= names - {_decaying(reaction, propensity)}
        read |= reaction.burst.symbols if reaction.burst else set()
        for name in reaction.changes:
            changers[name].append(index)
    leaves = (_leaf(model, name, changers[name]) for name in network.species if name not in read)
    return list(islice((leaf for leaf in leaves if leaf and _saves_time(leaf)), _MOST_LEAVES))


def _read_by_events(model: Model) -> Iterator[str]:
    network = model.network
    formulas = [value for event in network.events for value in event.assignments.values()]
    formulas += [event.trigger for event in network.triggered_events]
    formulas += [event.time for event in network.timed_events]
    return (name for formula in formulas for name in formula.symbols)


def _decaying(reaction: Reaction, propensity: Propensity) -> str | None:
    """The species that this reaction removes at first order, if it does nothing else."""
    if list(reaction.changes.values()) != [-1]:
        return None
    (name,) = reaction.changes
    readers = [f for f in propensity.factors if not f.symbols.isdisjoint((name, TIME.name))]
    return name if readers == [Symbol(name)] else None


def _leaf(model: Model, name: str, changers: Iterable[int]) -> Leaf | None:
    network, inflows, losses, batches, bursts = model.network, {}, {}, {}, {}
    for index in changers:
        reaction, propensity = network.reactions[index], model.propensities[index]
        gain = reaction.changes[name]
        if _decaying(reaction, propensity):
            others = (factor for factor in propensity.factors if factor != Symbol(name))
            losses[index] = Term(product(propensity.constant, *others), propensity.safe)
        elif not 0 < gain <= (1 if reaction.burst else _LARGEST_BATCH):
            return None
        elif reaction.burst:
            bursts[index] = reaction.burst
        elif reaction.changes == {name: 1} and index not in model.varying_rates:
            inflows[index] = propensity
        else:
            batches[index] = gain
    is_set = any(name in event.assignments for event in network.events)
    is_steady = all(loss.formula.symbols.isdisjoint(model.state_names) for loss in losses.values())
    divides = network.division is not None and name in network.division.species
    leaf = Leaf(name, inflows, losses, batches, bursts, divides, is_steady and not is_set)
    return leaf if leaf.is_foreseen or not leaf.has_batches else None


def _saves_time(leaf: Leaf) -> bool:
    """To tell the fate of a single molecule takes about as long as to simulate its decay."""
    comes_singly = not leaf.bursts and set(leaf.batches.values()) == {1}
    return bool(leaf.inflows) or ((bool(leaf.losses) or leaf.divides) and not comes_singly)


def frequency_of(division: Division) -> Formula:
    return call("/", 1, call("max", division.period, _SHORTEST_PERIOD))


def stepped_reactions(model: Model, leaves: list[Leaf]) -> list[int]:
    """The numbers of the reactions that are still simulated."""
    skipped = {index for leaf in leaves for index in (*leaf.inflows, *leaf.losses)}
    return [index for index in range(len(model.network.reactions)) if index not in skipped]


def without_leaves(model: Model, leaves: list[Leaf]) -> Model:
    """What is left to simulate step by step. It keeps the leaves as species that never react."""
    if not leaves:
        return model
    network, names = model.network, {leaf.name for leaf in leaves}
    bursts = {index for leaf in leaves for index in leaf.bursts}

    def pruned(index: int) -> Reaction:
        reaction = network.reactions[index]
        reactants, products = (
            {name: count for name, count in side.items() if name not in names}
            for side in (reaction.reactants, reaction.products)
        )
        burst = None if index in bursts else reaction.burst
        return replace(reaction, reactants=reactants, products=products, burst=burst)

    if division := network.division:
        halved = tuple(name for name in division.species if name not in names)
        needs_clock = halved or any(leaf.divides and leaf.is_followed for leaf in leaves)
        division = replace(division, species=halved) if needs_clock else None
    reactions = tuple(map(pruned, stepped_reactions(model, leaves)))
    return replace(model, network=replace(network, reactions=reactions, division=division))
