"""A team's round in compiled code, which calls the MPI library that mpi4py has loaded.

Between two ranks of a node, a message from Python costs several times what the library takes.
No result code is read here, so a round must run within `Group.errors_are_fatal`.
"""

from __future__ import annotations

import ctypes
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.parallel.group import GIVE_WAY_MICROSECONDS, Group
from mfabc_hpc.simulation.ensembles import Batch, Work
from mfabc_hpc.simulation.inlining import compiled
from mfabc_hpc.simulation.native import call_address, call_bound
from mfabc_hpc.simulation.shares import Shares, reweigh

_STATUS_WORDS = 16  # more than any library's MPI_Status
_ROUNDS_BETWEEN_WEIGHINGS = 8
_CLOCK = time.CLOCK_MONOTONIC


class Wire(NamedTuple):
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


class Pace(NamedTuple):
    """The nanoseconds that each rank has spent on its shares since they were last weighed."""

    shares: Shares
    own: np.ndarray  # (rank,), with only this rank's entry filled in
    team: np.ndarray
    rounds: np.ndarray
    read_clock: int
    time: np.ndarray  # a timespec


def make_pace(team: Group, shares: Shares) -> Pace:
    own, everyone, rounds, now = (np.zeros(n, np.int64) for n in (team.size, team.size, 1, 2))
    return Pace(shares, own, everyone, rounds, _address_of("clock_gettime"), now)


def _address_of(name: str, library: str | None = None) -> int:
    # In the dynamic linker's order, so that a preloaded profiler sees these calls too.
    function = getattr(ctypes.CDLL(None), name, None) or getattr(ctypes.CDLL(library), name)
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def make_wire(team: Group) -> Wire:
    memory = [np.zeros(words, np.int64) for words in (1, 1, _STATUS_WORDS)]
    if team.size == 1 or team.communicator is None:
        return Wire._make([*memory, *Wire._field_defaults.values()])
    from mpi4py import MPI

    address_of = partial(_address_of, library=MPI.__file__)
    if team.crowded:
        addresses = list(map(address_of, ("MPI_Ibcast", "MPI_Iallreduce", "MPI_Test", "usleep")))
    else:
        addresses = [address_of("MPI_Bcast"), address_of("MPI_Allreduce"), 0, 0]
    objects = team.communicator, MPI.INT64_T, MPI.SUM
    return Wire._make([*memory, *(ctypes.c_int64(o.handle).value for o in objects), *addresses])


@compiled
def run_round(wire: Wire, pace: Pace, run_stage: Any, batch: Batch, work: Work, count: int) -> int:
    """Hand out rank 0's first `count` proposals, and evaluate them. Returns rank 0's count."""
    work.size[0] = count
    _broadcast(wire, work.size, 1)
    count, stage = work.size[0], 0
    if count:
        _broadcast(wire, batch.proposals, count * batch.proposals.shape[1])
        length = _timed(pace, run_stage, stage)
        while length:
            add_across(wire, work.own_sums, work.team_sums, length)
            stage += 1
            length = _timed(pace, run_stage, stage)
        pace.rounds[0] += 1
        if wire.communicator and pace.rounds[0] % _ROUNDS_BETWEEN_WEIGHINGS == 0:
            add_across(wire, pace.own, pace.team, len(pace.own))
            reweigh(pace.shares, pace.team)
            pace.own[pace.shares.rank] = 0
    return count


@compiled
def _timed(pace: Pace, run_stage: Any, stage: int) -> int:
    began = _nanoseconds(pace)
    length = call_bound(run_stage, stage)
    pace.own[pace.shares.rank] += _nanoseconds(pace) - began
    return length


@compiled
def _nanoseconds(pace: Pace) -> int:
    if len(pace.own) > 1:
        call_address(pace.read_clock, (_CLOCK, pace.time))
    return pace.time[0] * 10**9 + pace.time[1]


@compiled
def add_across(wire: Wire, own: np.ndarray, total: np.ndarray, words: int) -> int:
    if wire.communicator:
        kind = wire.int64, wire.sum, wire.communicator
        call_address(wire.all_reduce, (own, total, words, *kind, wire.request))
        _wait(wire)
    return words


@compiled
def _broadcast(wire: Wire, array: np.ndarray, words: int) -> None:
    if wire.communicator:
        call_address(wire.broadcast, (array, words, wire.int64, 0, wire.communicator, wire.request))
        _wait(wire)


@compiled
def _wait(wire: Wire) -> None:
    while wire.test:
        call_address(wire.test, (wire.request, wire.is_done, wire.status))
        if wire.is_done[0]:
            return
        call_address(wire.sleep, (GIVE_WAY_MICROSECONDS,))
