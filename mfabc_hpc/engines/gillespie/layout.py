"""Where a model's kernel keeps each quantity.

Cells that are being simulated sit in a pool, an array with a row for each quantity and a lane
for each cell. Between measurements only their `cell` rows are saved, a cell to a slot. After
those lie the rows that are `gathered` for its leaves, and those of what it draws, which never enter
the pool.
"""

from collections.abc import Hashable, Iterable, Iterator, Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.codegen.lanes import Integers
from mfabc_hpc.engines.codegen.machine import target_cpu
from mfabc_hpc.engines.gillespie.leaves import (
    Leaf,
    find_leaves,
    frequency_of,
    stepped_reactions,
    without_leaves,
)
from mfabc_hpc.model.distributions import all_met
from mfabc_hpc.model.formula import ZERO, Call, Formula, call
from mfabc_hpc.model.model import Model, burst_rate

PADDING = 24  # vectors are read and written whole, past the last live lane
_POOL_BYTES = 26_000  # few enough to stay in the first-level cache

# The rows that are not named by a species, a variable or a coefficient's formula.
EVENTS, SLOT, TIME, RANDOM_1, RANDOM_2, NEXT_DIVISION, NEXT_CLOCK = range(7)
DRAWN = ABOVE, BELOW, CHOICE = range(7, 10)  # a step's random numbers
THINNING = HORIZON, WINDOW, WINDOWS = "(horizon)", "(next window's length)", "(windows opened)"
LeafRow = tuple[str, str]


def due(event: int) -> Hashable:
    """The row that holds when a timed event happens, or infinity once it has."""
    return "due", event


def was_true(event: int) -> Hashable:
    """The row that holds a trigger's last value."""
    return "was true", event


def sizing(reaction: int) -> Hashable:
    """The row that holds −1 where this burst has been chosen and awaits its size, and else 0."""
    return "sizing", reaction


def bounds(signal: Formula) -> tuple[Hashable, Hashable]:
    """The rows that hold the least and the greatest value of a signal in the lane's window."""
    return ("least", signal), ("greatest", signal)


def chance(leaf: Leaf) -> LeafRow:
    """The row that holds the chance that a molecule from the stage's beginning is left."""
    return "chance", leaf.name


def mean(leaf: Leaf) -> LeafRow:
    """The row that holds the mean number of molecules that have flowed in, and are left."""
    return "mean", leaf.name


def survivors(leaf: Leaf) -> LeafRow:
    """The row that counts the molecules from batches that will last until the stage's end."""
    return "survivors", leaf.name


class PoolLayout:
    """The rows of a model's pool and of its saved cells, and its coefficients.

    `stepped` is the model without its leaves' reactions, and `reactions` numbers those left.
    """

    def __init__(self, model: Model) -> None:
        self.leaves = find_leaves(model)
        self.stepped = with_reciprocals(without_leaves(model, self.leaves))
        self.reactions = stepped_reactions(model, self.leaves)
        network, division = self.stepped.network, model.network.division
        self.frequency = frequency_of(division) if division else ZERO
        self.bursts = {i: r.burst for i, r in enumerate(network.reactions) if r.burst is not None}
        self.clocks = [due(event) for event in range(len(network.timed_events))]
        if network.division:
            self.clocks.append(NEXT_DIVISION)
        self.next_clock = self.clocks[0] if len(self.clocks) == 1 else NEXT_CLOCK
        triggers = [was_true(event) for event in range(len(network.triggered_events))]
        self.cell: list[Hashable] = [EVENTS, *model.state_names, *self.clocks, *triggers]
        # Where only leaves divide, no clock runs, but the phase of the cycle is still needed.
        unclocked = [NEXT_DIVISION] if division and not network.division else []
        self.cell += unclocked
        self.gathered = [row for leaf in self.leaves for row in _rows_of(leaf)]
        self.saved = _numbered([*self.cell, *self.gathered, *model.drawn])
        # What no step changes is saved only as a cell is admitted, a vector at a time.
        foreseen = [leaf for leaf in self.leaves if leaf.is_foreseen]
        fixed = {*unclocked, *(leaf.name for leaf in foreseen), *map(chance, foreseen)}
        self.changing = [row for row in (*self.cell, *self.gathered) if row not in fixed]

        # The cases of `observe`: each draw has its two arguments, and whether they are valid.
        self.observed = list(model.observables.values())
        self.first_case = {}
        for name, distribution in model.drawn.items():
            self.first_case[name], arguments = len(self.observed), distribution.arguments
            self.observed += [arguments[0], arguments[-1], all_met(distribution.requirements(name))]

        # Whatever depends on parameters alone is worked out once for each proposal.
        state = frozenset(model.state_names)
        of_leaves = (f for leaf in self.leaves for f in _used_by(leaf, self.frequency))
        in_lanes = _coefficients([*_used_in_lanes(self.stepped), *of_leaves], state)
        elsewhere = [
            *model.initial_state.values(),
            *self.observed,
            all_met(model.cell_requirements),
        ]
        elsewhere += [event.time for event in network.timed_events]
        elsewhere += [division.period] if division else []
        varying = state.union(model.drawn)
        self.coefficients = _numbered(_coefficients([*in_lanes, *elsewhere], varying))
        # Whatever depends on a cell's values too is worked out as the cell is admitted.
        self.per_cell = [each for each in dict.fromkeys(in_lanes) if each not in self.coefficients]

        self.lasting = [*self.changing, *unclocked, SLOT, TIME, RANDOM_1, RANDOM_2]
        self.lasting += [*dict.fromkeys(in_lanes), *map(sizing, self.bursts)]
        if len(self.clocks) > 1:
            self.lasting.append(NEXT_CLOCK)
        rates = self.stepped.varying_rates.values()
        self.signals = list(dict.fromkeys(signal for rate in rates for signal in rate.signals))
        if self.signals:
            self.lasting += [*THINNING, *(row for signal in self.signals for row in bounds(signal))]
        self.rows = _numbered([*self.lasting, *DRAWN])
        self.capacity = max(32, _POOL_BYTES // (128 * len(self.rows)) * 16)
        self.pitch = self.capacity + PADDING

    @property
    def lanes(self) -> int:
        """How many lanes react at once. A large model has work enough in one register."""
        return 16 if len(self.rows) <= 24 else target_cpu().width

    def offset(self, row: Hashable) -> int:
        return self.rows[row] * self.pitch


def _rows_of(leaf: Leaf) -> list[LeafRow]:
    rows = [chance(leaf)]
    if leaf.inflows:
        rows.append(mean(leaf))
    if leaf.has_batches:
        rows.append(survivors(leaf))
    return rows


def _used_by(leaf: Leaf, frequency: Formula) -> Iterator[Formula]:
    yield from (leaf.decay, *leaf.bursts.values())
    yield from (level.formula for level in leaf.levels)
    if leaf.divides and leaf.is_foreseen:
        yield frequency


def _used_in_lanes(model: Model) -> Iterator[Formula]:
    network = model.network
    for index, propensity in enumerate(model.summed_propensities):
        varying = model.varying_rates.get(index)
        yield from (varying.rate,) if varying else (propensity.constant, *propensity.factors)
    if model.fixed_odds:
        yield from model.fixed_odds.bounds
    yield from (burst_rate(r.burst) for r in network.reactions if r.burst is not None)
    if network.division:
        yield network.division.period
    for event in network.events:
        yield from model.rounded(event.assignments).values()
    yield from (event.time for event in network.timed_events if network.is_alarm(event))
    yield from (event.trigger for event in network.triggered_events)


def _coefficients(formulas: Iterable[Formula], state: frozenset[str]) -> list[Formula]:
    """The largest subtrees that name something, but nothing in `state`."""
    found = []
    for formula in formulas:
        if formula.symbols and formula.symbols.isdisjoint(state):
            found.append(formula)
        elif isinstance(formula, Call):
            found += _coefficients(formula.arguments, state)
    return found


def _numbered(items: Iterable[Hashable]) -> dict[Hashable, int]:
    return {item: index for index, item in enumerate(dict.fromkeys(items))}


def with_reciprocals(model: Model) -> Model:
    """Spare each step the division in a Hill function's X / K, which is its slowest instruction.

    X·(1/K) may differ in its last digit. So only a denominator's sums, products and powers are
    rewritten, where no exact zero or whole number is wanted.
    """
    network, state = model.network, frozenset(model.state_names)
    reactions = tuple(replace(r, law=_rewritten(r.law, state)) for r in network.reactions)
    if reactions == network.reactions:
        return model
    return replace(model, network=replace(network, reactions=reactions))


def _rewritten(formula: Formula, state: Set[str], is_below: bool = False) -> Formula:
    if formula.symbols.isdisjoint(state):
        return formula
    match formula:
        case Call("/", (top, bottom)) if is_below and bottom.symbols.isdisjoint(state):
            return call("*", _rewritten(top, state, is_below), call("/", 1, bottom))
        case Call("/", (top, bottom)):
            return call("/", _rewritten(top, state, is_below), _rewritten(bottom, state, True))
        case Call("+" | "*" as operation, terms):
            return call(operation, *(_rewritten(term, state, is_below) for term in terms))
        case Call("^", (base, exponent)):
            return call("^", _rewritten(base, state, is_below), exponent)
    return formula


# What a kernel's functions are given. Their callers and their writers both go by these names.


class Admission(NamedTuple):
    """Bring some cells of one ensemble into the pool. `saved` is (row, slot)."""

    pool: np.ndarray
    first_lane: int
    saved: np.ndarray
    saved_pitch: int
    first_slot: int
    cells: int
    coefficients: np.ndarray
    key: int
    first_cell: int
    is_new: int
    now: float
    end: float
    steps: int
    max_events: int


class Advancing(NamedTuple):
    """Take the `live` lanes towards the time `end`, until `floor` or fewer are left."""

    pool: np.ndarray
    saved: np.ndarray
    ran_away: Integers
    failed: Integers
    totals: Integers
    saved_pitch: int
    slots_each: int
    live: int
    floor: int
    end: float
    max_events: int


class Observation(NamedTuple):
    """Fill in `values` with an observable of some saved cells."""

    observable: int
    saved: np.ndarray
    saved_pitch: int
    first_slot: int
    cells: int
    coefficients: np.ndarray
    values: np.ndarray
