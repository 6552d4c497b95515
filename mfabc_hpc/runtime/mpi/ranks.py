"""A group of ranks, and the few collective operations that the program needs.

A group of one needs no MPI library. Methods are collective unless they say otherwise.
"""

from __future__ import annotations

import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from mfabc_hpc.common.wording import counted
from mfabc_hpc.errors import InputError, MfabcError, argument

T = TypeVar("T")
POLL_SECONDS = 0.002
_TIMED_MESSAGES, _MESSAGE_WORDS = 31, 256
GIVE_WAY_MICROSECONDS = 10  # A yield does not reach ranks that a launcher put in other sessions.


class _Crash(RuntimeError):
    """What the other ranks raise, where rank 0 met an error that is not one of ours."""


class Ranks:
    """An MPI communicator, or a lone process.

    `crowded` says that ranks outnumber cores, so that a waiting rank must give way.
    """

    def __init__(self, communicator: Any = None, crowded: bool = False) -> None:
        self.communicator = communicator
        self.crowded = crowded
        self.rank: int = communicator.rank if communicator else 0
        self.size: int = communicator.size if communicator else 1

    def split(self, colour: int) -> Ranks:
        """The group of the ranks that give the same colour. `free` it after use."""
        if self.size == 1:
            return Ranks()
        self._meet()
        return Ranks(self.communicator.Split(colour, self.rank), self.crowded)

    def free(self) -> None:
        if self.communicator:
            self.communicator.Free()

    def broadcast(self, value: T) -> T:
        """Rank 0's value, on every rank."""
        if self.size == 1:
            return value
        self._meet()
        return self.communicator.bcast(value)

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]
        self._meet()
        return self.communicator.allgather(value)

    def each(self, work: Callable[[], T]) -> list[T]:
        """Gather the results of `work`. Where it fails on any rank, all raise the same error."""
        return [_unless_failed(result) for result in self.gather(_attempt(work))]

    def first(self, work: Callable[[], T]) -> T:
        """Do long `work` on rank 0 while the others sleep. All get its result, or its error."""
        result: Any = None
        try:
            if self.rank == 0:
                result = _attempt(work)
        except Exception:
            # The error itself might not survive pickling.
            self._announce(_Crash(f"Rank 0 failed:\n{traceback.format_exc()}"))
            raise
        return _unless_failed(self._announce(result))

    def _announce(self, result: T) -> T:
        self.rest()
        return self.broadcast(result)

    def rest(self) -> None:
        """A barrier for long waits, which burns no CPU."""
        if self.size > 1:
            self._barrier(POLL_SECONDS)

    @contextmanager
    def errors_are_fatal(self) -> Iterator[None]:
        """Within this, the library itself reports a failed call and ends the job."""
        if not self.communicator:
            yield
            return
        from mpi4py import MPI

        handler = self.communicator.Get_errhandler()
        self.communicator.Set_errhandler(MPI.ERRORS_ARE_FATAL)
        try:
            yield
        finally:
            self.communicator.Set_errhandler(handler)
            handler.Free()

    def pass_rows(self, moves: Iterable[tuple[np.ndarray, int, int]]) -> None:
        """Copy each (view, source, destination) between two ranks, in place, with no packing.

        A view is (row, item), and only its items need lie next to each other. Each rank lists the
        moves that it has a part in, in an order that all agree on.
        """
        requests = []
        for view, source, destination in moves:
            if view.size:
                from mpi4py import MPI

                rows = MPI.BYTE.Create_hvector(len(view), view[0].nbytes, view.strides[0]).Commit()
                if self.rank == source:
                    requests.append(self.communicator.Isend([view[0], 1, rows], destination))
                else:
                    requests.append(self.communicator.Irecv([view[0], 1, rows], source))
                rows.Free()
        self.wait_for(requests)

    def time_messages(self) -> float:
        """The median seconds of a small sum over all the ranks."""
        own, total = np.zeros((2, _MESSAGE_WORDS), np.int64)
        times = [time.perf_counter()]
        for _ in range(_TIMED_MESSAGES):
            if self.size > 1:
                self._meet()
                self.communicator.Allreduce(own, total)
            times.append(time.perf_counter())
        return max(self.gather(float(np.median(np.diff(times)))))

    def wait_for(self, requests: Iterable[Any]) -> None:
        """Wait until these requests are complete. Not collective."""
        for request in requests:
            while not request.Test():
                self.give_way()

    def give_way(self) -> None:
        """Let other ranks have a crowded core, at each turn of a short wait. Not collective."""
        if self.crowded:
            time.sleep(GIVE_WAY_MICROSECONDS / 1e6)

    def _meet(self) -> None:
        """On crowded cores, wait asleep, since a blocking call would spin."""
        if self.crowded:
            self._barrier(GIVE_WAY_MICROSECONDS / 1e6)

    def _barrier(self, sleep_seconds: float) -> None:
        request = self.communicator.Ibarrier()
        while not request.Test():
            time.sleep(sleep_seconds)


def share_of(count: int, part: int, parts: int) -> range:
    """One of `parts` consecutive ranges of nearly equal length that cover `count` items."""
    return range(-(-count * part // parts), -(-count * (part + 1) // parts))


def _attempt(work: Callable[[], T]) -> T | MfabcError:
    try:
        return work()
    except MfabcError as error:
        return error


def _unless_failed(result: Any) -> Any:
    if isinstance(result, MfabcError | _Crash):
        raise result
    return result


class RankTeams:
    """A job's ranks, split into as many teams of `size` as there is room for.

    Any ranks left over make some teams larger. Making it is collective, and so is `free`.
    """

    def __init__(self, world: Ranks, size: int) -> None:
        self.world, self.size, self.count = world, size, world.size // size
        self.number = world.rank * self.count // world.size
        self.team = world.split(self.number)
        self.peers = world.split(self.team.rank)  # for a leader, all the leaders

    def leader_of(self, number: int) -> int:
        return share_of(self.world.size, number, self.count).start

    def free(self) -> None:
        self.team.free()
        self.peers.free()


def check_team_size(size: int, ranks: int) -> None:
    """Refuse a team size that does not divide the number of ranks."""
    if size < 1 or ranks % size:
        divisors = ", ".join(str(k) for k in range(1, ranks + 1) if ranks % k == 0)
        raise InputError(
            f"{argument('team_size')}: {size} does not divide the {counted(ranks, 'rank')} of this "
            f"job. Choose from {divisors}."
        )
