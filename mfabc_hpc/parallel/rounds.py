"""A team's round in compiled code, which calls the MPI library that mpi4py has loaded.

Between two ranks of a node, a message from Python costs several times what the library takes.
No result code is read here, so a round must run within `Group.errors_are_fatal`.
"""

from __future__ import annotations

import ctypes
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.parallel.group import GIVE_WAY_MICROSECONDS, Group
from mfabc_hpc.simulation.ensembles import Batch, Work
from mfabc_hpc.simulation.inlining import compiled
from mfabc_hpc.simulation.native import call_address, call_bound

_STATUS_WORDS = 16  # more than any library's MPI_Status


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


def make_wire(team: Group) -> Wire:
    memory = [np.zeros(words, np.int64) for words in (1, 1, _STATUS_WORDS)]
    if team.size == 1 or team.communicator is None:
        return Wire._make([*memory, *Wire._field_defaults.values()])
    from mpi4py import MPI

    # In the dynamic linker's order, so that a preloaded profiler sees these calls too.
    libraries = ctypes.CDLL(None), ctypes.CDLL(MPI.__file__)

    def address_of(name: str) -> int:
        function = getattr(libraries[0], name, None) or getattr(libraries[1], name)
        return ctypes.cast(function, ctypes.c_void_p).value or 0

    if team.crowded:
        addresses = list(map(address_of, ("MPI_Ibcast", "MPI_Iallreduce", "MPI_Test", "usleep")))
    else:
        addresses = [address_of("MPI_Bcast"), address_of("MPI_Allreduce"), 0, 0]
    objects = team.communicator, MPI.INT64_T, MPI.SUM
    return Wire._make([*memory, *(ctypes.c_int64(o.handle).value for o in objects), *addresses])


@compiled
def run_round(wire: Wire, run_stage: Any, batch: Batch, work: Work, count: int) -> int:
    """Hand out rank 0's first `count` proposals, and evaluate them. Returns rank 0's count."""
    work.size[0] = count
    _broadcast(wire, work.size, 1)
    count, stage = work.size[0], 0
    if count:
        _broadcast(wire, batch.proposals, count * batch.proposals.shape[1])
        length = call_bound(run_stage, stage)
        while length:
            add_across(wire, work.own_sums, work.team_sums, length)
            stage += 1
            length = call_bound(run_stage, stage)
    return count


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
