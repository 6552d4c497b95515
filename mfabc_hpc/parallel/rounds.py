"""A team's round in compiled code, which calls the MPI library that mpi4py has loaded.

Between two ranks of a node, a message from Python costs several times what the library takes.
"""

from __future__ import annotations

import ctypes
from typing import Any, NamedTuple

from mfabc_hpc.parallel.group import Group
from mfabc_hpc.simulation.ensembles import Batch, Work
from mfabc_hpc.simulation.inlining import compiled
from mfabc_hpc.simulation.native import call_address, call_bound

_C_INT = 2**32 - 1  # the rest of a result's register holds anything


class Wire(NamedTuple):
    """The addresses of MPI's functions, and its handles. A team of one has zeros."""

    broadcast: int = 0
    all_reduce: int = 0
    communicator: int = 0
    int64: int = 0
    sum: int = 0


def wire_of(team: Group) -> Wire | None:
    """None where the messages must go through Python."""
    if team.size == 1:
        return Wire()
    if team.crowded or team.communicator is None:
        return None
    from mpi4py import MPI

    # In the dynamic linker's order, so that a preloaded profiler sees these calls too.
    for library in (ctypes.CDLL(None), ctypes.CDLL(MPI.__file__)):
        if hasattr(library, "MPI_Bcast") and hasattr(library, "MPI_Allreduce"):
            functions = library.MPI_Bcast, library.MPI_Allreduce
            addresses = (ctypes.cast(function, ctypes.c_void_p).value for function in functions)
            handles = (each.handle for each in (team.communicator, MPI.INT64_T, MPI.SUM))
            return Wire(*(ctypes.c_int64(word or 0).value for word in (*addresses, *handles)))
    return None


@compiled
def run_round(wire: Wire, run_stage: Any, batch: Batch, work: Work, _: int) -> int:
    """Hand out rank 0's batch and evaluate it. Returns its size, or minus MPI's error code."""
    error = _broadcast(wire, work.size, 1)
    count, stage = work.size[0], 0
    if error or count == 0:
        return -error
    error = _broadcast(wire, batch.proposals, count * batch.proposals.shape[1])
    while not error:
        length = call_bound(run_stage, stage)
        if length == 0:
            return count
        if wire.all_reduce:
            sums = work.own_sums, work.team_sums, length, wire.int64, wire.sum, wire.communicator
            error = call_address(wire.all_reduce, sums) & _C_INT
        stage += 1
    return -error


@compiled
def _broadcast(wire: Wire, array: Any, words: int) -> int:
    if not wire.broadcast:
        return 0
    return call_address(wire.broadcast, (array, words, wire.int64, 0, wire.communicator)) & _C_INT
