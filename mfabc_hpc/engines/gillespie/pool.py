"""The loop that keeps a kernel's lanes full, with cells from any number of ensembles."""

from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.streams import CellStream
from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.counts import CountDraw, CountFunctions, load_count_functions
from mfabc_hpc.engines.codegen.native import call_address, compiled
from mfabc_hpc.engines.gillespie.advance import STEPS
from mfabc_hpc.engines.gillespie.kernel import write_kernel
from mfabc_hpc.engines.gillespie.layout import (
    PADDING,
    Admission,
    Advancing,
    Observation,
    PoolLayout,
    chance,
    mean,
    survivors,
)
from mfabc_hpc.engines.gillespie.shares import Shares, equal_shares, largest_share, own_cells
from mfabc_hpc.engines.keys import subkey
from mfabc_hpc.model.features import Feature, Support
from mfabc_hpc.model.model import Model

# A delay becomes events first, in `engines/delays.py`.
GILLESPIE = Support(
    "the Gillespie simulator",
    Feature.DIVISION, Feature.TRIGGERED_EVENTS, Feature.ALARMS, Feature.VARIABLES_FROM_COUNTS,
    Feature.TIMED_EVENTS, Feature.TIME_DEPENDENCE, Feature.BURSTS, Feature.NONLINEARITY,
    Feature.EXTRINSIC_NOISE, Feature.OBSERVATION_NOISE, Feature.STEADY_START,
    Feature.MEASURED_VALUES,
)  # fmt: skip

_ROWS = np.dtype([("count", "i8"), ("chance", "i8"), ("mean", "i8"), ("survivors", "i8")])
_ABSENT = -1


class LeafDraws(NamedTuple):
    """What is needed to draw the leaves' counts from what the kernel gathered in a stage."""

    rows: np.ndarray  # where each leaf is saved
    functions: CountFunctions


class Kernel(NamedTuple):
    """The addresses of the functions in `kernel.py`."""

    prepare: int
    admit: int
    advance: int
    observe: int


class Pool(NamedTuple):
    """A kernel with its cells: those in its lanes, and those that are saved in slots.

    Ensemble `e` has the slots from `e * slots_each` on, for this rank's share of its cells.
    """

    kernel: Kernel
    leaves: LeafDraws
    lanes: np.ndarray  # (row, lane)
    saved: np.ndarray  # (row, slot)
    coefficients: np.ndarray  # (ensemble, coefficient)
    ran_away: np.ndarray  # (ensemble,)
    failed: np.ndarray  # (ensemble,)
    early: np.ndarray  # (ensemble,): how long before a stage's beginning its cells set out
    totals: np.ndarray
    capacity: int
    slots_each: int
    shares: Shares
    max_events: int


def make_pool(
    model: Model, ensembles: int, cells: int, rank: int, ranks: int, max_events: int
) -> Pool:
    """Room for this rank's share of `ensembles` ensembles of `cells` cells."""
    GILLESPIE.require(model)
    layout, slots_each = PoolLayout(model), largest_share(cells, ranks)
    address_of = machine.load(f"kernel {model!r} {layout.gathered}", lambda: write_kernel(model))
    return Pool(
        Kernel(*map(address_of, Kernel._fields)),
        make_leaf_draws(layout),
        lanes=_aligned_zeros(len(layout.rows), layout.pitch),
        saved=np.zeros((len(layout.saved), ensembles * slots_each + PADDING)),
        coefficients=np.zeros((ensembles, len(layout.coefficients))),
        ran_away=np.zeros(ensembles, np.int64),
        failed=np.zeros(ensembles, np.int64),
        early=np.zeros(ensembles),
        totals=np.zeros(2, np.int64),
        capacity=layout.capacity,
        slots_each=slots_each,
        shares=equal_shares(rank, ranks, ensembles),
        max_events=max_events,
    )


def _aligned_zeros(rows: int, lanes: int) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    spare = np.zeros(rows * lanes + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + rows * lanes].reshape(rows, lanes)


@compiled
def observe(pool: Pool, ensemble: int, case: int, cells: int, values: np.ndarray) -> None:
    """Work out one of the layout's `observed` formulas in this rank's first cells."""
    observation = Observation(
        observable=case,
        saved=pool.saved,
        saved_pitch=pool.saved.shape[1],
        first_slot=ensemble * pool.slots_each,
        cells=cells,
        coefficients=pool.coefficients[ensemble],
        values=values,
    )
    call_address(pool.kernel.observe, observation)


@compiled
def simulate_stage(pool: Pool, ensembles: np.ndarray, keys: np.ndarray, stage: Any) -> None:
    """Take this rank's share of each ensemble's cells through one of a schedule's stages."""
    _step_cells(pool, ensembles, keys, stage)
    for position, ensemble in enumerate(ensembles):
        cells = own_cells(pool.shares, ensemble, stage.cells)
        if cells and not pool.ran_away[ensemble]:
            slot, first_cell = ensemble * pool.slots_each, pool.shares.first[ensemble]
            pool.ran_away[ensemble] = draw_leaves(
                pool.leaves, pool.saved, slot, cells, keys[position], first_cell
            )


@compiled
def _step_cells(pool: Pool, ensembles: np.ndarray, keys: np.ndarray, stage: Any) -> None:
    position = admitted = live = 0
    while True:
        while live < pool.capacity and position < len(ensembles):
            ensemble = ensembles[position]
            waiting = own_cells(pool.shares, ensemble, stage.cells) - admitted
            if waiting == 0 or pool.ran_away[ensemble]:
                position, admitted = position + 1, 0
                continue
            count = min(waiting, pool.capacity - live)
            admission = Admission(
                pool=pool.lanes,
                first_lane=live,
                saved=pool.saved,
                saved_pitch=pool.saved.shape[1],
                first_slot=ensemble * pool.slots_each + admitted,
                cells=count,
                coefficients=pool.coefficients[ensemble],
                key=keys[position],
                first_cell=pool.shares.first[ensemble] + admitted,
                is_new=stage.is_new,
                now=stage.begin - pool.early[ensemble],
                end=stage.end,
                steps=pool.totals[STEPS],
                max_events=pool.max_events,
            )
            call_address(pool.kernel.admit, admission)
            live, admitted = live + count, admitted + count
        if live == 0:
            return
        advancing = Advancing(
            pool=pool.lanes,
            saved=pool.saved,
            ran_away=pool.ran_away,
            failed=pool.failed,
            totals=pool.totals,
            saved_pitch=pool.saved.shape[1],
            slots_each=pool.slots_each,
            live=live,
            floor=pool.capacity * 3 // 4 if position < len(ensembles) else 0,
            end=stage.end,
            max_events=pool.max_events,
        )
        live = call_address(pool.kernel.advance, advancing)


def make_leaf_draws(layout: PoolLayout) -> LeafDraws:
    names = [(leaf.name, chance(leaf), mean(leaf), survivors(leaf)) for leaf in layout.leaves]
    rows = np.array([tuple(layout.saved.get(n, _ABSENT) for n in own) for own in names], _ROWS)
    return LeafDraws(rows, load_count_functions() if names else CountFunctions())


@compiled
def draw_leaves(
    leaves: LeafDraws, saved: np.ndarray, slot: int, cells: int, key: int, first_cell: int
) -> int:
    """Draw the leaves of one ensemble's cells, from this slot on. Returns whether one ran away."""
    stream, ran_away = subkey(key, CellStream.LEAVES.value), 0
    for index in range(len(leaves.rows)):
        rows = leaves.rows[index]
        counts, chances = saved[rows["count"], slot:], saved[rows["chance"], slot:]
        key = subkey(stream, 2 * index)
        call_address(leaves.functions.thin, CountDraw(counts, chances, cells, key, first_cell))
        if rows["mean"] != _ABSENT:
            means, key = saved[rows["mean"], slot:], subkey(stream, 2 * index + 1)
            drawing = CountDraw(counts, means, cells, key, first_cell)
            ran_away |= call_address(leaves.functions.add_poisson, drawing)
        if rows["survivors"] != _ABSENT:
            from_batches = saved[rows["survivors"], slot:]
            for cell in range(cells):
                counts[cell] += from_batches[cell]
    return ran_away
