"""The loop that keeps a kernel's lanes full, with cells from any number of ensembles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mfabc_hpc.simulation import machine
from mfabc_hpc.simulation.advance_code import STEPS
from mfabc_hpc.simulation.gillespie_code import write_kernel
from mfabc_hpc.simulation.inlining import compiled
from mfabc_hpc.simulation.layout import PADDING, Layout
from mfabc_hpc.simulation.model import Model
from mfabc_hpc.simulation.native import call_address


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
    home: np.ndarray  # (row, slot)
    coefficients: np.ndarray  # (ensemble, coefficient)
    ran_away: np.ndarray  # (ensemble,)
    failed: np.ndarray  # (ensemble,)
    totals: np.ndarray
    capacity: int
    homes_each: int
    rank: int
    ranks: int
    max_events: int


def make_pool(
    model: Model, ensembles: int, cells: int, rank: int, ranks: int, max_events: int
) -> Pool:
    """Room for this rank's share of `ensembles` ensembles of `cells` cells."""
    layout, homes_each = Layout(model), -(-cells // ranks)
    address_of = machine.load(f"kernel {model!r}", lambda: write_kernel(model))
    return Pool(
        Kernel(*map(address_of, Kernel._fields)),
        lanes=_aligned_zeros(len(layout.rows), layout.pitch),
        home=np.zeros((len(layout.cell), ensembles * homes_each + PADDING)),
        coefficients=np.zeros((ensembles, len(layout.coefficients))),
        ran_away=np.zeros(ensembles, np.int64),
        failed=np.zeros(ensembles, np.int64),
        totals=np.zeros(2, np.int64),
        capacity=layout.capacity,
        homes_each=homes_each,
        rank=rank,
        ranks=ranks,
        max_events=max_events,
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
    while True:
        while live < pool.capacity and position < len(ensembles):
            ensemble = ensembles[position]
            waiting = own_cells(pool, ensemble, cells) - admitted
            if waiting == 0 or pool.ran_away[ensemble]:
                position, admitted = position + 1, 0
                continue
            count = min(waiting, pool.capacity - live)
            slot = ensemble * pool.homes_each + admitted
            cell = first_cell(pool, ensemble) + admitted * pool.ranks
            places = pool.lanes, live, pool.home, pool.home.shape[1], slot, count
            identity = pool.coefficients[ensemble], keys[position], cell, pool.ranks, is_new
            clock = begin, pool.totals[STEPS], pool.max_events
            call_address(pool.kernel.admit, (*places, *identity, *clock))
            live, admitted = live + count, admitted + count
        if live == 0:
            return
        floor = pool.capacity * 3 // 4 if position < len(ensembles) else 0
        arrays = pool.lanes, pool.home, pool.ran_away, pool.failed, pool.totals
        sizes = pool.home.shape[1], pool.homes_each, live, floor, is_new
        live = call_address(pool.kernel.advance, (*arrays, *sizes, end, pool.max_events))
