"""A network as a small core that feeds leaves, whose molecules each live on their own.

A molecule of a leaf may decay, convert, or make molecules of later leaves, at rates that no count
affects. So its descendants are a branching process, and the generating function of all the counts
follows from a small system of equations (Jahnke and Huisinga, J Math Biol 54:1, 2007).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mfabc_hpc.engines.master_equation.channels import Channel
from mfabc_hpc.engines.master_equation.observation import Count
from mfabc_hpc.engines.master_equation.states import LOST, StateSpace, state_space
from mfabc_hpc.engines.master_equation.support import Unsuitable
from mfabc_hpc.engines.master_equation.timeline import Start
from mfabc_hpc.model.algebra import product
from mfabc_hpc.model.formula import ZERO, Formula, Number, Symbol, call, substitute

LARGEST_CORE = 8  # states. The cost grows as the cube of this


class Term(NamedTuple):
    """One way in which a state of the core, or a molecule of a leaf, reacts."""

    source: int
    target: int  # which is `LOST` where the molecule is used up
    products: tuple[int, ...]  # a leaf for each molecule that is made
    rate: int  # its column in the table of coefficients
    burst: int | None  # that of the mean burst, if it has one


class Leaf(NamedTuple):
    """The molecules of one species that have been through the same delays."""

    counted: tuple[int, ...]  # how often each measured count has it
    terms: tuple[Term, ...]
    is_delayed: bool  # then its one term has the rate 1 once the delay is over, and 0 before
    is_present: bool  # at the start
    is_cleared: bool  # by an event


class Structure(NamedTuple):
    """All that shapes the compiled code. A leaf's products come before it."""

    states: tuple[tuple[int, ...], ...]  # what each state of the core adds to each measured count
    terms: tuple[Term, ...]
    leaves: tuple[Leaf, ...]
    columns: int


@dataclass(frozen=True)
class Coefficient:
    """A column of the table. A rate is 0 until a molecule's age passes `lag`."""

    formula: Formula | None  # None for the switch of a delay, which is 1 from `lag` on
    lag: Formula = ZERO
    is_rate: bool = True


class Branching:
    """A network, divided into its core and its leaves.

    Raises:
        Unsuitable: If what remains beside the leaves is not small, or an event changes it.
    """

    def __init__(
        self, channels: Sequence[Channel], start: Start, counts: Sequence[Count], is_steady: bool
    ) -> None:
        self._channels, self._counts, self._start = channels, counts, start
        self._leaf_names = _leaf_species(channels, start, is_steady)
        self.core = self._core()
        self.coefficients: list[Coefficient] = []
        self.species: list[str] = []  # of each leaf
        self._leaves: list[Leaf] = []
        self._numbers: dict[tuple[str, Formula], int] = {}
        terms = [
            term
            for channel in channels
            if channel.reads.isdisjoint(self._leaf_names)
            for term in self._core_terms(channel)
        ]
        for name, count in start.counts:
            if count and name in self._leaf_names:
                self._leaf(name, ZERO)
        states = tuple(
            tuple(sum(own.get(name, 0) for name in count.species) for count in counts)
            for own in map(self._state, range(self.core.size))
        )
        self.structure = Structure(
            states, tuple(terms), tuple(self._leaves), len(self.coefficients)
        )

    def _core(self) -> StateSpace:
        counts = {name: n for name, n in self._start.counts if name not in self._leaf_names}
        limits = tuple((name, sum(counts.values()) + LARGEST_CORE) for name in counts)
        channels = tuple(
            filter(lambda c: c.changes, (c.among(counts.keys()) for c in self._channels))
        )
        is_set = any(name in counts for jump in self._start.jumps for name, _ in jump.assignments)
        core = state_space(channels, Start(tuple(counts.items()), ()), limits, LARGEST_CORE)
        if is_set or core.truncated or any(c.burst or c.delay for c in channels):
            raise Unsuitable("a core that is not small")
        return core

    def _state(self, number: int) -> Mapping[str, int]:
        return {name: int(counts[number]) for name, counts in self.core.counts.items()}

    def _core_terms(self, channel: Channel) -> list[Term]:
        terms, propensity = [], product(channel.constant, *channel.factors)
        sources, targets = self.core.moves(channel.among(self.core.counts.keys()))
        for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
            if target == LOST:
                raise Unsuitable("a reaction that may take a count below 0")
            counts = {name: Number(float(count)) for name, count in self._state(source).items()}
            terms.append(self._term(channel, source, target, substitute(propensity, counts), ZERO))
        return terms

    def _term(
        self, channel: Channel, source: int, target: int, rate: Formula | None, lag: Formula
    ) -> Term:
        made = [name for name, n in channel.changes if name in self._leaf_names for _ in range(n)]
        products = tuple(self._leaf(name, lag) for name in made)
        burst = self._column(Coefficient(channel.burst, is_rate=False)) if channel.burst else None
        column = self._column(Coefficient(rate, lag, is_rate=rate is not None))
        return Term(source, target, products, column, burst)

    def _column(self, coefficient: Coefficient) -> int:
        if coefficient not in self.coefficients:
            self.coefficients.append(coefficient)
        return self.coefficients.index(coefficient)

    def _leaf(self, name: str, lag: Formula) -> int:
        """The number of the leaf, which is added after its products if it is new."""
        if (name, lag) not in self._numbers:
            own, terms = [each for each in self._channels if name in each.reads], []
            for channel in own:
                target = LOST if (name, -1) in channel.changes else 0
                if channel.delay is None:
                    terms.append(self._term(channel, 0, target, channel.constant, lag))
                else:
                    terms.append(
                        self._term(channel, 0, target, None, call("+", lag, channel.delay))
                    )
            self._numbers[name, lag] = len(self._leaves)
            self.species.append(name)
            self._leaves.append(
                Leaf(
                    tuple(count.species.count(name) for count in self._counts),
                    tuple(terms),
                    is_delayed=any(channel.delay is not None for channel in own),
                    is_present=lag == ZERO and dict(self._start.counts)[name] > 0,
                    is_cleared=any(name in dict(jump.assignments) for jump in self._start.jumps),
                )
            )
        return self._numbers[name, lag]


def _leaf_species(channels: Sequence[Channel], start: Start, is_steady: bool) -> set[str]:
    """Those that only leaves depend on. An event may clear one, and do nothing else with it."""
    # In a steady state, a species that nothing uses up is better left to the core.
    candidates = {
        name for c in channels for name, change in c.changes if change < 0 or not is_steady
    }
    for jump in start.jumps:
        for name, new in jump.assignments:
            candidates -= set() if new == ZERO else {name, *new.symbols}
    leaves: set[str] = set()

    def allows(channel: Channel, name: str) -> bool:
        changes = dict(channel.changes)
        own = changes.pop(name, 0)
        if name not in channel.reads:
            return own >= 0
        makes_leaves = all(other in leaves and change > 0 for other, change in changes.items())
        return channel.factors == (Symbol(name),) and own in (0, -1) and makes_leaves

    while found := {n for n in candidates - leaves if all(allows(c, n) for c in channels)}:
        leaves |= found
    return leaves
