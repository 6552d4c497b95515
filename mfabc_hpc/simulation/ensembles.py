"""One rank's part in evaluating a batch of proposals.

The ensembles advance together, a stage at a time. After each stage the ranks add up their sums,
and each works out the same partial distances. A proposal whose distance has passed its threshold
can only get worse, so it is dropped there.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.compiler.gillespie.layout import PADDING, PoolLayout
from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.model import Model
from mfabc_hpc.compiler.native import call_address, fused
from mfabc_hpc.engine.schedule import MEAN, VARIANCE, Schedule, distance_term
from mfabc_hpc.problem.algebra import is_whole
from mfabc_hpc.simulation.exact_sums import (
    LARGEST_SMALL_COUNT,
    LARGEST_TERM,
    add_up,
    nearest_integer,
    place_values,
    spread_of,
    total_of,
)
from mfabc_hpc.simulation.pool import Pool, simulate_interval
from mfabc_hpc.simulation.shares import largest_share, own_cells
from mfabc_hpc.simulation.streams import subkey

COMPLETE, STOPPED_EARLY, RAN_AWAY, FAULTY = range(4)

# A batch has a row for each proposal. The key is an integer, kept in the bits of a real.
KEY, THRESHOLD, PARAMETERS = range(3)

_BATCH_FOR_EACH_RANK = 256  # the cells of a larger one would leave the second-level cache
_LARGEST_BATCH = 2048
_BATCH_BYTES = 32 * 2**20
_FLAGS = 2  # each ensemble's sums begin with whether it ran away, and whether it failed


class Batch(NamedTuple):
    proposals: np.ndarray  # (proposal, column)
    status: np.ndarray
    distance: np.ndarray  # a lower bound where the ensemble stopped early
    moments: np.ndarray  # (proposal, point, moment)


class Work(NamedTuple):
    size: np.ndarray  # how many ensembles are alive
    alive: np.ndarray
    keys: np.ndarray
    own_sums: np.ndarray
    team_sums: np.ndarray
    values: np.ndarray
    squares: np.ndarray
    places: np.ndarray
    early_stopping: int


def _places(model: Model) -> np.ndarray:
    species = model.network.species.keys()
    return place_values(all(is_whole(f, species) for f in model.observables.values()))


def _most_sums(model: Model, schedule: Schedule) -> int:
    counts = (
        schedule.points["n"] if schedule.cells_per_sample > 1 else np.full(len(schedule.points), 2)
    )
    in_stage = np.add.reduceat(counts, schedule.stages["first_point"])
    return _FLAGS + int(in_stage.max()) * len(_places(model))


def batch_capacity(model: Model, schedule: Schedule, ranks: int) -> int:
    saved = largest_share(int(schedule.stages["cells"].max()), ranks) * len(PoolLayout(model).cell)
    words = saved + 2 * _most_sums(model, schedule) + 2 * len(schedule.points)
    return max(1, min(_BATCH_FOR_EACH_RANK * ranks, _LARGEST_BATCH, _BATCH_BYTES // (8 * words)))


def make_batch(model: Model, schedule: Schedule, capacity: int) -> Batch:
    return Batch(
        proposals=np.zeros((capacity, PARAMETERS + len(model.parameters))),
        status=np.zeros(capacity, np.int64),
        distance=np.zeros(capacity),
        moments=np.zeros((capacity, len(schedule.points), 2)),
    )


def make_work(model: Model, schedule: Schedule, pool: Pool, early_stopping: bool) -> Work:
    capacity, is_shared = len(pool.failed), len(pool.shares.edges) > 2
    own_sums = np.zeros(capacity * _most_sums(model, schedule), np.int64)
    return Work(
        size=np.zeros(1, np.int64),
        alive=np.zeros(capacity, np.int64),
        keys=np.zeros(capacity, np.int64),
        own_sums=own_sums,
        team_sums=np.zeros_like(own_sums) if is_shared else own_sums,
        values=np.zeros(pool.slots_each + PADDING),
        squares=np.zeros(pool.slots_each),
        places=_places(model),
        early_stopping=int(early_stopping),
    )


@compiled
def run_stage(pool: Pool, schedule: Schedule, batch: Batch, work: Work, stage: int) -> int:
    """Judge the stage before from the team's sums, and simulate this one.

    Returns how many of `own_sums` the team must now add up, or 0 when the batch is done.
    Before stage 0, set `work.size` to the number of proposals.
    """
    if stage == 0:
        _begin(pool, batch, work)
    else:
        _judge(schedule, batch, work, stage - 1)
    if work.size[0] == 0:
        return 0
    alive, plan = work.alive[: work.size[0]], schedule.stages[stage]
    for position, ensemble in enumerate(alive):
        work.keys[position] = subkey(batch.proposals[ensemble].view(np.int64)[KEY], stage)
    simulate_interval(pool, alive, work.keys, plan.cells, plan.is_new, plan.begin, plan.end)

    written = 0
    for ensemble in alive:
        flags, written = written, written + _FLAGS
        for point in range(plan.first_point, plan.last_point):
            written = _sum_point(pool, schedule, work, ensemble, point, written)
        work.own_sums[flags] = pool.ran_away[ensemble]
        work.own_sums[flags + 1] = pool.failed[ensemble]
    return written


@compiled
def _begin(pool: Pool, batch: Batch, work: Work) -> None:
    valid = 0
    for ensemble in range(work.size[0]):
        pool.ran_away[ensemble] = pool.failed[ensemble] = 0
        batch.status[ensemble], batch.distance[ensemble] = COMPLETE, 0.0
        arguments = batch.proposals[ensemble, PARAMETERS:], pool.coefficients[ensemble]
        if call_address(pool.kernel.prepare, arguments):
            work.alive[valid] = ensemble
            valid += 1
        else:
            batch.status[ensemble], batch.distance[ensemble] = FAULTY, math.inf
    work.size[0] = valid


@compiled
def _sum_point(
    pool: Pool, schedule: Schedule, work: Work, ensemble: int, point: int, written: int
) -> int:
    """Sum the values and their squares or, where samples average cells, each sample's values."""
    samples, each = schedule.points[point].n, schedule.cells_per_sample
    count = own_cells(pool.shares, ensemble, samples * each)
    values, places = work.values, work.places
    cells = pool.saved, pool.saved.shape[1], ensemble * pool.slots_each, count
    observable = schedule.points[point].observable
    call_address(pool.kernel.observe, (observable, *cells, pool.coefficients[ensemble], values))

    # The bits of a magnitude sort as it does, with NaN on top, and integers vectorise.
    bits, top, total, squares = values.view(np.int64), 0, 0, 0
    for index in range(count):
        x, top = values[index], max(top, bits[index] & (2**63 - 1))
        total, squares = total + nearest_integer(x), squares + nearest_integer(x * x)
    largest: float = np.int64(top).view(np.float64)
    if not largest <= LARGEST_TERM:
        pool.failed[ensemble], largest = 1, 0.0

    end = written + len(places) * (2 if each == 1 else samples)
    for index in range(written, end):
        work.own_sums[index] = 0
    if each == 1 and places[0] == 1 and largest <= LARGEST_SMALL_COUNT:
        work.own_sums[written], work.own_sums[written + len(places)] = total, squares
        return end
    if each == 1:
        # The second part is what rounding takes from a square, which is nothing for small counts.
        for part in range(2 if largest > 2.0**26 or places[0] < 1 else 1):
            for index in range(count):
                x = values[index]
                work.squares[index] = fused(x, x, -part * (x * x))
            add_up(work.squares[:count], largest**2, places, work.own_sums[end - len(places) :])
    first = 0
    for sample in range(1 if each == 1 else samples):
        last = count if each == 1 else own_cells(pool.shares, ensemble, (sample + 1) * each)
        add_up(values[first:last], largest, places, work.own_sums[written + sample * len(places) :])
        first = last
    return end


@compiled
def _judge(schedule: Schedule, batch: Batch, work: Work, stage: int) -> None:
    plan, sums, read, kept = schedule.stages[stage], work.team_sums, 0, 0
    for ensemble in work.alive[: work.size[0]]:
        ran_away, failed, read = sums[read], sums[read + 1], read + _FLAGS
        distance, threshold = batch.distance[ensemble], batch.proposals[ensemble, THRESHOLD]
        had_a_chance = distance <= threshold
        for point in range(plan.first_point, plan.last_point):
            mean, variance, read = _read_point(schedule, work, point, read)
            batch.moments[ensemble, point, MEAN] = mean
            batch.moments[ensemble, point, VARIANCE] = variance
            distance += distance_term(schedule, point, MEAN, mean)
            distance += distance_term(schedule, point, VARIANCE, variance)
        if ran_away or failed:
            distance = math.inf
            if had_a_chance:
                batch.status[ensemble] = RAN_AWAY if ran_away else FAULTY
        elif stage + 1 < len(schedule.stages):
            if work.early_stopping and distance > threshold:
                batch.status[ensemble] = STOPPED_EARLY
            else:
                work.alive[kept] = ensemble
                kept += 1
        batch.distance[ensemble] = distance
    work.size[0] = kept


@compiled
def _read_point(schedule: Schedule, work: Work, point: int, read: int) -> tuple[float, float, int]:
    n, each, places = schedule.points[point].n, schedule.cells_per_sample, work.places
    sums = work.team_sums[read:]
    first = total_of(sums, places)
    if each == 1:
        spread = spread_of(sums, sums[len(places) :], places, n)
        return first / n, spread / (n - 1), read + 2 * len(places)
    offsets = squares = 0.0
    for sample in range(1, n):
        offset = total_of(sums[sample * len(places) :], places) - first
        offsets, squares = offsets + offset, squares + offset * offset
    variance = (squares - offsets * offsets / n) / ((n - 1) * each * each)
    return (first + offsets / n) / each, variance, read + n * len(places)
