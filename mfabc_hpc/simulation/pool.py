"""The loop that keeps a kernel's lanes full, with cells from any number of ensembles."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.simulation import machine
from mfabc_hpc.simulation.gillespie_code import write_kernel
from mfabc_hpc.simulation.layout import PADDING, POOL_LANES, POOL_PITCH, Layout
from mfabc_hpc.simulation.model import Model
from mfabc_hpc.simulation.native import call_address, compiled

_FEWEST_STEPS, _MOST_STEPS = 4, 256


class Kernel(NamedTuple):
    """The addresses of the functions in `gillespie_code.py`."""

    prepare: int
    admit: int
    advance: int
    observe: int


class Pool(NamedTuple):
    """Ensemble `e` has the homes from `e * homes_each` on, for cells first, first + step, …"""

    kernel: Kernel
    lanes: np.ndarray  # (row, lane)
    finished: np.ndarray  # (row, lane)
    home: np.ndarray  # (row, slot)
    coefficients: np.ndarray  # (ensemble, coefficient)
    ran_away: np.ndarray  # (ensemble,)
    failed: np.ndarray  # (ensemble,)
    events: np.ndarray  # a running total
    homes_each: int
    rank: int
    ranks: int
    max_events: float


def make_pool(
    model: Model, ensembles: int, cells: int, rank: int, ranks: int, max_events: int
) -> Pool:
    """Room for this rank's share of `ensembles` ensembles of `cells` cells."""
    layout, homes_each = Layout(model), -(-cells // ranks)
    address_of = machine.load(f"kernel {model!r}", lambda: write_kernel(model))
    return Pool(
        Kernel(*map(address_of, Kernel._fields)),
        lanes=_aligned_zeros(len(layout.rows), POOL_PITCH),
        finished=_aligned_zeros(len(layout.cell) + 1, POOL_PITCH),
        home=np.zeros((len(layout.cell), ensembles * homes_each + PADDING)),
        coefficients=np.zeros((ensembles, len(layout.coefficients))),
        ran_away=np.zeros(ensembles, np.int64),
        failed=np.zeros(ensembles, np.int64),
        events=np.zeros(1, np.int64),
        homes_each=homes_each,
        rank=rank,
        ranks=ranks,
        max_events=float(max_events),
    )


def _aligned_zeros(rows: int, lanes: int) -> np.ndarray:
    """Starts on a cache line, so that no vector straddles two."""
    spare = np.zeros(rows * lanes + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + rows * lanes].reshape(rows, lanes)


@compiled
def first_cell(pool: Pool, ensemble: int) -> int:
    """The shares rotate, so that no rank always has the larger ones."""
    return (pool.rank + ensemble) % pool.ranks if pool.ranks > 1 else 0


@compiled
def own_cells(pool: Pool, ensemble: int, cells: int) -> int:
    """How many of an ensemble's first `cells` cells are this rank's."""
    if pool.ranks == 1:
        return cells
    return (cells - first_cell(pool, ensemble) + pool.ranks - 1) // pool.ranks


@compiled
def simulate_interval(
    pool: Pool,
    ensembles: np.ndarray,
    keys: np.ndarray,
    cells: int,
    is_new: int,
    begin: float,
    end: float,
) -> None:
    """Take this rank's share of the first `cells` cells of each ensemble from `begin` to `end`."""
    position = admitted = live = 0
    steps = _FEWEST_STEPS
    while True:
        while live < POOL_LANES and position < len(ensembles):
            ensemble = ensembles[position]
            waiting = own_cells(pool, ensemble, cells) - admitted
            if waiting == 0 or pool.ran_away[ensemble]:
                position, admitted = position + 1, 0
                continue
            count = min(waiting, POOL_LANES - live)
            slot = ensemble * pool.homes_each + admitted
            cell = first_cell(pool, ensemble) + admitted * pool.ranks
            places = pool.lanes, live, pool.home, pool.home.shape[1], slot, count
            identity = pool.coefficients[ensemble], keys[position], cell, pool.ranks
            call_address(pool.kernel.admit, (*places, *identity, is_new, begin))
            live, admitted = live + count, admitted + count
        if live == 0:
            return
        arguments = pool.lanes, pool.finished, pool.events, live, steps, end, pool.max_events
        finished = live - call_address(pool.kernel.advance, arguments)
        _send_home(pool, finished)
        # A finished lane has idled for half the steps. Balance that against the cost of packing.
        if steps * finished < 2 * live:
            steps = min(steps + steps // 2, _MOST_STEPS)
        elif steps * finished > 4 * live:
            steps = max(steps * 2 // 3, _FEWEST_STEPS)
        live -= finished


@compiled
def _send_home(pool: Pool, count: int) -> None:
    rows = len(pool.home)
    slots = pool.finished[rows].view(np.uint64)
    for row in range(rows):
        source, target = pool.finished[row], pool.home[row]
        for lane in range(count):
            target[slots[lane]] = source[lane]
    events, all_well = pool.finished[0], True
    for lane in range(count):
        all_well &= events[lane] < math.inf
    if not all_well:
        for lane in range(count):
            ensemble = np.int64(slots[lane]) // pool.homes_each
            pool.ran_away[ensemble] |= events[lane] == math.inf
            pool.failed[ensemble] |= math.isnan(events[lane])
