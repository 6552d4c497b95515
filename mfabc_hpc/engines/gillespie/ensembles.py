"""One rank's part in evaluating a batch of proposals.

The ensembles advance together, a stage at a time. After each stage the ranks add up their sums,
and each works out the same statistics, so all agree on which proposals the score's rule stops.
"""

from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.limits import LARGEST_TERM
from mfabc_hpc.engines.batch import KEY, PARAMETERS, Batch, apply_rule, begin, drop_ended, fail
from mfabc_hpc.engines.codegen.native import Bound, call_address, call_bound, compiled, fused
from mfabc_hpc.engines.gillespie.draws import CellDraws
from mfabc_hpc.engines.gillespie.exact_sums import (
    LARGEST_SMALL_COUNT,
    add_up,
    nearest_integer,
    place_values,
    squared_deviations,
    total_of,
)
from mfabc_hpc.engines.gillespie.layout import PADDING, PoolLayout
from mfabc_hpc.engines.gillespie.pool import Pool, observe, simulate_stage
from mfabc_hpc.engines.gillespie.shares import deal, largest_share, own_cells
from mfabc_hpc.engines.keys import subkey
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import Schedule, derive_statistics, join_condition, make_sums
from mfabc_hpc.model.algebra import is_whole
from mfabc_hpc.model.model import Model

_BATCH_FOR_EACH_RANK = 256  # the cells of a larger one would leave the second-level cache
_LARGEST_BATCH = 2048
_BATCH_BYTES = 32 * 2**20
_FLAGS = 2  # each ensemble's digits begin with whether it ran away, and whether it failed


class Work(NamedTuple):
    """The arrays in which one rank sums its cells."""

    size: np.ndarray  # how many ensembles are alive
    keys: np.ndarray
    parameters: np.ndarray
    own_digits: np.ndarray  # of this rank's exact sums
    team_digits: np.ndarray
    values: np.ndarray
    squares: np.ndarray
    places: np.ndarray
    sums: np.ndarray  # one ensemble's means, variances and empirical CDFs


def _places(model: Model) -> np.ndarray:
    return place_values(all(is_whole(f, model.whole_names) for f in model.observables.values()))


def _most_digits(model: Model, schedule: Schedule) -> int:
    samples, places = schedule.samples, len(_places(model))
    of_cells = 2 * places + samples["last_edge"] - samples["first_edge"]
    digits = of_cells if schedule.cells_per_sample == 1 else samples["n"] * places
    return _FLAGS + int(np.add.reduceat(digits, schedule.stages["first_sample"]).max())


def batch_capacity(model: Model, schedule: Schedule, ranks: int) -> int:
    """How many ensembles a team of this size should simulate at once."""
    saved = largest_share(int(schedule.stages["cells"].max()), ranks) * len(PoolLayout(model).saved)
    words = saved + 2 * _most_digits(model, schedule) + len(schedule.sources)
    return max(1, min(_BATCH_FOR_EACH_RANK * ranks, _LARGEST_BATCH, _BATCH_BYTES // (8 * words)))


def make_work(model: Model, schedule: Schedule, pool: Pool) -> Work:
    capacity, is_shared = len(pool.failed), len(pool.shares.edges) > 2
    own_digits = np.zeros(capacity * _most_digits(model, schedule), np.int64)
    return Work(
        size=np.zeros(1, np.int64),
        keys=np.zeros(capacity, np.int64),
        parameters=np.zeros(len(model.parameters)),
        own_digits=own_digits,
        team_digits=np.zeros_like(own_digits) if is_shared else own_digits,
        values=np.zeros(pool.slots_each + PADDING),
        squares=np.zeros(pool.slots_each),
        places=_places(model),
        sums=make_sums(schedule),
    )


@compiled
def run_stage(
    pool: Pool, schedule: Schedule, batch: Batch, work: Work, draws: CellDraws, steady_start: Any,
    rule: Bound, number: int,
) -> int:  # fmt: skip
    """Finish the stage before from the team's digits, and simulate this one.

    Returns how many of `own_digits` the team must now add up, or 0 when the batch is done.
    Before stage 0, set `work.size` to the number of proposals.
    """
    if number == 0:
        begin(batch, work.size[0])
    else:
        _finish_stage(schedule, batch, work, rule, number - 1)
    if number == len(schedule.stages):
        return 0
    stage = schedule.stages[number]
    if stage.opens_condition:
        _prepare(pool, schedule, batch, work, stage.condition)
    alive = batch.alive[: work.size[0]]
    for position, ensemble in enumerate(alive):
        work.keys[position] = subkey(batch.proposals[ensemble].view(np.int64)[KEY], number)
        if stage.is_new:
            deal(pool.shares, ensemble, stage.cells)
    if stage.is_new and draws.extrinsic_noise[0]:
        call_bound(draws.extrinsic_noise, number)
    if stage.is_new and steady_start[0]:
        call_bound(steady_start, number)
    else:
        simulate_stage(pool, alive, work.keys, stage)
    if draws.observation_noise[0]:
        call_bound(draws.observation_noise, number)

    written = 0
    for ensemble in alive:
        flags, written = written, written + _FLAGS
        for sample in range(stage.first_sample, stage.last_sample):
            count = _observe_sample(pool, schedule, ensemble, stage.donors, sample, work.values)
            written = _sum_sample(pool, schedule, work, ensemble, sample, count, written)
        work.own_digits[flags] = pool.ran_away[ensemble]
        work.own_digits[flags + 1] = pool.failed[ensemble]
    return written


@compiled
def _prepare(pool: Pool, schedule: Schedule, batch: Batch, work: Work, condition: int) -> None:
    for ensemble in batch.alive[: work.size[0]]:
        pool.ran_away[ensemble] = pool.failed[ensemble] = 0
        join_condition(schedule, condition, batch.proposals[ensemble, PARAMETERS:], work.parameters)
        if not call_address(pool.kernel.prepare, (work.parameters, pool.coefficients[ensemble])):
            fail(batch, ensemble, Outcome.PRIOR_REJECTED)
    work.size[0] = drop_ended(batch, work.size[0])


@compiled
def _observe_sample(
    pool: Pool, schedule: Schedule, ensemble: int, donors: int, sample: int, values: np.ndarray
) -> int:
    """Fill in the values of this rank's cells of a sample. Returns how many it has."""
    own = schedule.samples[sample]
    cells = own.n * schedule.cells_per_sample if own.first_flag < 0 else donors
    count = own_cells(pool.shares, ensemble, cells)
    observe(pool, ensemble, own.observable, count, values)
    if own.first_flag < 0:
        return count
    kept, first = 0, own.first_flag + pool.shares.first[ensemble]
    for cell in range(count):
        if schedule.is_member[first + cell]:
            values[kept], kept = values[cell], kept + 1
    return kept


@compiled
def _sum_sample(
    pool: Pool, schedule: Schedule, work: Work, ensemble: int, sample: int, count: int, written: int
) -> int:
    """Sum the values and their squares or, where cells are averaged in groups, each group's."""
    groups, each = schedule.samples[sample].n, schedule.cells_per_sample
    values, places = work.values, work.places

    if each == 1:
        for edge in range(schedule.samples[sample].first_edge, schedule.samples[sample].last_edge):
            work.own_digits[written] = _count_up_to(schedule.edges[edge], values[:count])
            written += 1

    # The bits of a magnitude sort as it does, with NaN on top, and integers vectorise.
    bits, top, total, squares = values.view(np.int64), 0, 0, 0
    for index in range(count):
        x, top = values[index], max(top, bits[index] & (2**63 - 1))
        total, squares = total + nearest_integer(x), squares + nearest_integer(x * x)
    largest: float = np.int64(top).view(np.float64)
    if not largest <= LARGEST_TERM:
        pool.failed[ensemble], largest = 1, 0.0

    end = written + len(places) * (2 if each == 1 else groups)
    for index in range(written, end):
        work.own_digits[index] = 0
    if each == 1 and places[0] == 1 and largest <= LARGEST_SMALL_COUNT:
        work.own_digits[written], work.own_digits[written + len(places)] = total, squares
        return end
    if each == 1:
        of_squares = work.own_digits[end - len(places) :]
        for index in range(count):
            work.squares[index] = values[index] * values[index]
        add_up(work.squares[:count], largest**2, places, of_squares)
        if largest > 2.0**26 or places[0] < 1:  # add what rounding took from each square
            for index in range(count):
                x = values[index]
                work.squares[index] = fused(x, x, -(x * x))
            add_up(work.squares[:count], largest**2, places, of_squares)
    first = 0
    for group in range(1 if each == 1 else groups):
        last = count if each == 1 else own_cells(pool.shares, ensemble, (group + 1) * each)
        add_up(
            values[first:last], largest, places, work.own_digits[written + group * len(places) :]
        )
        first = last
    return end


@compiled
def _count_up_to(edge: float, values: np.ndarray) -> int:
    count = 0
    for index in range(len(values)):
        count += values[index] <= edge
    return count


@compiled
def _finish_stage(schedule: Schedule, batch: Batch, work: Work, rule: Bound, number: int) -> None:
    stage, digits, read = schedule.stages[number], work.team_digits, 0
    first, last = stage.first_statistic, stage.last_statistic
    for ensemble in batch.alive[: work.size[0]]:
        if digits[read] or digits[read + 1]:
            fail(batch, ensemble, Outcome.RAN_AWAY if digits[read] else Outcome.FAULTY)
        read += _FLAGS
        for sample in range(stage.first_sample, stage.last_sample):
            read = _read_empirical_cdf(schedule, work, sample, read)
            mean, variance, read = _read_sample(schedule, work, sample, read)
            work.sums[2 * sample], work.sums[2 * sample + 1] = mean, variance
        derive_statistics(schedule, work.sums, batch.statistics[ensemble], first, last)
    work.size[0] = apply_rule(batch, rule, work.size[0], first, last)


@compiled
def _read_empirical_cdf(schedule: Schedule, work: Work, sample: int, read: int) -> int:
    """Fill in a sample's empirical CDF. Groups of cells may span ranks, so are counted here."""
    own, each, places = schedule.samples[sample], schedule.cells_per_sample, work.places
    for edge in range(own.first_edge, own.last_edge):
        if each == 1:
            count, read = work.team_digits[read], read + 1
        else:
            count = 0
            for group in range(own.n):
                total = total_of(work.team_digits[read + group * len(places) :], places)
                count += total / each <= schedule.edges[edge]
        work.sums[2 * len(schedule.samples) + edge] = count / own.n
    return read


@compiled
def _read_sample(
    schedule: Schedule, work: Work, sample: int, read: int
) -> tuple[float, float, int]:
    """A sample's mean and variance from the team's digits, and where the next digits begin."""
    n, each, places = schedule.samples[sample].n, schedule.cells_per_sample, work.places
    sums = work.team_digits[read:]
    first = total_of(sums, places)
    if each == 1:
        deviations = squared_deviations(sums, sums[len(places) :], places, n)
        return first / n, deviations / (n - 1), read + 2 * len(places)
    offsets = squares = 0.0
    for group in range(1, n):
        offset = total_of(sums[group * len(places) :], places) - first
        offsets, squares = offsets + offset, squares + offset * offset
    variance = (squares - offsets * offsets / n) / ((n - 1) * each * each)
    return (first + offsets / n) / each, variance, read + n * len(places)


class KeptCells:
    """Keeps each cell's measured values, of which an ensemble otherwise leaves only sums.

    It serves a batch of one ensemble. On several ranks, every sample must have all its cells.
    """

    def __init__(self, run_stage: Bound, pool: Pool, schedule: Schedule) -> None:
        self._shares = pool.shares
        self._values = np.zeros((len(schedule.samples), pool.slots_each + PADDING))
        self.run_stage = Bound(_run_and_keep, run_stage, pool, schedule, self._values)

    @property
    def own(self) -> tuple[int, np.ndarray]:
        """This rank's first cell, and its values by (sample, cell)."""
        return int(self._shares.first[0]), self._values[:, : self._shares.size[0]]


@compiled
def _run_and_keep(
    run_stage: Bound, pool: Pool, schedule: Schedule, values: np.ndarray, number: int
) -> int:
    digits = call_bound(run_stage, number)
    if digits:
        stage = schedule.stages[number]
        for sample in range(stage.first_sample, stage.last_sample):
            _observe_sample(pool, schedule, 0, stage.donors, sample, values[sample])
    return digits
