"""A team's ranks evaluate batches together: rank 0 hands them out, and all simulate a share.

A round runs in compiled code, which calls the MPI library that mpi4py has loaded: between two ranks
of a node, a message from Python costs several times what the library takes. No result code is read
there, so a round must run within `Ranks.errors_are_fatal`.
"""

import ctypes
import time
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mfabc_hpc.engines.batch import Batch, Rule, keep_all, make_batch
from mfabc_hpc.engines.codegen.inputs import stated_values
from mfabc_hpc.engines.codegen.native import Bound, call_address, call_bound, compiled
from mfabc_hpc.engines.delays import with_delays_as_events
from mfabc_hpc.engines.gillespie import advance as advance_code
from mfabc_hpc.engines.gillespie import ensembles
from mfabc_hpc.engines.gillespie.draws import Ensembles, make_draws
from mfabc_hpc.engines.gillespie.ensembles import KeptCells, Work
from mfabc_hpc.engines.gillespie.layout import PoolLayout
from mfabc_hpc.engines.gillespie.pool import make_pool
from mfabc_hpc.engines.gillespie.shares import Shares, reweigh
from mfabc_hpc.engines.gillespie.steady_start import make_steady_start
from mfabc_hpc.engines.schedule import Schedule
from mfabc_hpc.errors import MfabcError
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.stationary_law import with_drawn_start
from mfabc_hpc.runtime.mpi.ranks import GIVE_WAY_MICROSECONDS, Ranks

T = TypeVar("T")

_STATUS_WORDS = 16  # more than any library's MPI_Status
_ROUNDS_BETWEEN_WEIGHINGS = 8  # Balancing the shares costs a message.
_CLOCK = getattr(time, "CLOCK_MONOTONIC", 0)  # Windows must get far enough to be refused.


class MpiCalls(NamedTuple):
    """MPI's handles and the addresses of its functions, or zeros for a team of one.

    A crowded team has the non-blocking functions. The blocking ones ignore the request.
    """

    request: np.ndarray
    is_done: np.ndarray
    status: np.ndarray
    communicator: int = 0
    int64: int = 0
    sum: int = 0
    broadcast: int = 0
    all_reduce: int = 0
    test: int = 0
    sleep: int = 0


class BusyTimes(NamedTuple):
    """The nanoseconds that each rank has spent on its shares since they were last weighed."""

    shares: Shares
    own: np.ndarray  # (rank,), with only this rank's entry filled in
    team: np.ndarray
    rounds: np.ndarray
    totals: np.ndarray  # the ensembles of all the rounds, and the nanoseconds that they took
    read_clock: int
    time: np.ndarray  # a timespec


def make_busy_times(team: Ranks, shares: Shares, totals: np.ndarray) -> BusyTimes:
    own, everyone, rounds, now = (np.zeros(n, np.int64) for n in (team.size, team.size, 1, 2))
    return BusyTimes(shares, own, everyone, rounds, totals, _address_of("clock_gettime"), now)


def _address_of(name: str, library: str | None = None) -> int:
    # In the dynamic linker's order, so that a preloaded profiler sees these calls too.
    function = getattr(ctypes.CDLL(None), name, None) or getattr(ctypes.CDLL(library), name)
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def make_mpi_calls(team: Ranks) -> MpiCalls:
    """Look up what compiled code needs to send this team's messages."""
    memory = [np.zeros(words, np.int64) for words in (1, 1, _STATUS_WORDS)]
    if team.size == 1 or team.communicator is None:
        return MpiCalls._make([*memory, *MpiCalls._field_defaults.values()])
    from mpi4py import MPI

    address_of = partial(_address_of, library=MPI.__file__)
    if team.crowded:
        addresses = list(map(address_of, ("MPI_Ibcast", "MPI_Iallreduce", "MPI_Test", "usleep")))
    else:
        addresses = [address_of("MPI_Bcast"), address_of("MPI_Allreduce"), 0, 0]
    objects = team.communicator, MPI.INT64_T, MPI.SUM
    return MpiCalls._make([*memory, *(ctypes.c_int64(o.handle).value for o in objects), *addresses])


@compiled
def run_round(
    mpi: MpiCalls, busy: BusyTimes, run_stage: Any, batch: Batch, work: Work, count: int
) -> int:
    """Hand out rank 0's first `count` proposals, and evaluate them. Returns rank 0's count."""
    work.size[0], began = count, _nanoseconds(busy)
    _broadcast(mpi, work.size, 1)
    count, stage = work.size[0], 0
    if count:
        _broadcast(mpi, batch.proposals, count * batch.proposals.shape[1])
        length = _timed(busy, run_stage, stage)
        while length:
            add_across(mpi, work.own_digits, work.team_digits, length)
            stage += 1
            length = _timed(busy, run_stage, stage)
        busy.rounds[0] += 1
        if mpi.communicator and busy.rounds[0] % _ROUNDS_BETWEEN_WEIGHINGS == 0:
            add_across(mpi, busy.own, busy.team, len(busy.own))
            reweigh(busy.shares, busy.team)
            busy.own[busy.shares.rank] = 0
        busy.totals[0] += count
        busy.totals[1] += _nanoseconds(busy) - began
    return count


@compiled
def _timed(busy: BusyTimes, run_stage: Any, stage: int) -> int:
    if len(busy.own) == 1:
        return call_bound(run_stage, stage)
    began = _nanoseconds(busy)
    length = call_bound(run_stage, stage)
    busy.own[busy.shares.rank] += _nanoseconds(busy) - began
    return length


@compiled
def _nanoseconds(busy: BusyTimes) -> int:
    call_address(busy.read_clock, (_CLOCK, busy.time))
    return busy.time[0] * 10**9 + busy.time[1]


@compiled
def add_across(mpi: MpiCalls, own: np.ndarray, total: np.ndarray, words: int) -> int:
    """Sum the first `words` of `own` over the team, into `total`."""
    if mpi.communicator:
        kind = mpi.int64, mpi.sum, mpi.communicator
        call_address(mpi.all_reduce, (own, total, words, *kind, mpi.request))
        _wait(mpi)
    return words


@compiled
def _broadcast(mpi: MpiCalls, array: np.ndarray, words: int) -> None:
    if mpi.communicator:
        call_address(mpi.broadcast, (array, words, mpi.int64, 0, mpi.communicator, mpi.request))
        _wait(mpi)


@compiled
def _wait(mpi: MpiCalls) -> None:
    while mpi.test:
        call_address(mpi.test, (mpi.request, mpi.is_done, mpi.status))
        if mpi.is_done[0]:
            return
        call_address(mpi.sleep, (GIVE_WAY_MICROSECONDS,))


class SharedEnsembles:
    """The Gillespie `Engine`. Every rank of the team makes one.

    Within `lead`, rank 0 calls `evaluate(count)` to fill in the results of the batch's first
    `count` proposals. A count of 0 releases the other ranks.
    """

    def __init__(
        self,
        team: Ranks,
        model: Model,
        schedule: Schedule,
        max_events: int,
        rule: Rule = keep_all,
        capacity: int | None = None,
        keeps_cells: bool = False,
    ) -> None:
        model = with_drawn_start(model, schedule.conditions) or model
        self.model, self.schedule = model, schedule
        self.cells = int(schedule.stages["cells"].max())
        model, schedule = self._stepped = with_delays_as_events(model, schedule, simulates=True)
        capacity = capacity or ensembles.batch_capacity(model, schedule, team.size)
        self.batch = make_batch(model, schedule, capacity)
        self._rule, self._max_events, self._keeps_cells = rule(self.batch), max_events, keeps_cells
        self._totals, self._earlier_events = np.zeros(2, np.int64), 0
        self._bind(team)

    def join(self, team: Ranks) -> None:
        """Work in another team from now on. The batch stays, and `evaluate` is made anew."""
        events = self.events
        self._bind(team)
        self._earlier_events = events

    def _bind(self, team: Ranks) -> None:
        self.team, (model, schedule), capacity = team, self._stepped, len(self.batch.loss)
        self._pool = make_pool(model, capacity, self.cells, team.rank, team.size, self._max_events)
        self._work = work = ensembles.make_work(model, schedule, self._pool)
        live = Ensembles(work.size, self.batch.alive, work.keys)
        draws = make_draws(model, schedule, self._pool, live)
        steady_start = make_steady_start(model, schedule, self._pool, self.batch, live)
        steps = draws, steady_start, self._rule
        run_stage = Bound(ensembles.run_stage, self._pool, schedule, self.batch, work, *steps)
        if self._keeps_cells:
            self._kept = KeptCells(run_stage, self._pool, schedule)
            run_stage = self._kept.run_stage
        busy = make_busy_times(team, self._pool.shares, self._totals)
        self.evaluate = Bound(run_round, make_mpi_calls(team), busy, run_stage, self.batch, work)

    @property
    def events(self) -> int:
        return self._earlier_events + int(self._pool.totals[advance_code.EVENTS])

    @property
    def evaluated(self) -> tuple[int, float]:
        """The ensembles that this rank has had a part in, and the seconds of their rounds."""
        count, nanoseconds = self._totals.tolist()
        return count, nanoseconds / 1e9

    def gather_cells(self) -> np.ndarray:
        """What `keeps_cells` kept, by (sample, cell). Every rank calls this."""
        shares = sorted(self.team.gather(self._kept.own), key=itemgetter(0))
        return np.hstack([values for _, values in shares])

    def lead(self, work: Callable[[], T]) -> T | None:
        """Do `work` on rank 0, while the others simulate for it and then return None."""
        with self.team.errors_are_fatal():
            if self.team.rank > 0:
                while self.evaluate():
                    pass
                return None
            try:
                result = work()
            except MfabcError:
                self.evaluate(0)
                raise
            self.evaluate(0)
            return result

    def explain_fault(self, row: int) -> str:
        """Say why a proposal failed. It is simulated again, to find the cell."""
        alone = SharedEnsembles(Ranks(), self.model, self.schedule, self._max_events, capacity=1)
        alone.batch.proposals[0] = self.batch.proposals[row]
        alone.evaluate(1)
        stepped, names = self._stepped[0], (*self.model.state_names, *self.model.drawn)
        rows = PoolLayout(stepped).saved
        saved = alone._pool.saved[[0, *(rows[name] for name in names)], : self.cells]
        failed = saved[0].view(np.int64) == advance_code.FAILED  # an observable marks no cell
        states = np.unique(saved[1:, failed if failed.any() else slice(None)].T, axis=0)[:10_000]
        own = [stepped.parameters.index(name) for name in self.model.parameters]
        values = stated_values(self.model, alone._work.parameters[own])
        return self.model.explain_fault(values, states)
