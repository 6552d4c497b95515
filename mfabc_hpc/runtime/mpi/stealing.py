"""Work stealing: a team's leader that has run out asks the others for half of what they have left.

It needs no estimate of speeds, so it evens out slow cores, busy nodes and costly proposals alike.
"""

import time
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

from mfabc_hpc.errors import MfabcError
from mfabc_hpc.runtime.mpi.ranks import Ranks

T = TypeVar("T")

_PIECE_SECONDS = 0.001  # between looks for a request, so about the longest wait for an answer
_LONE_PIECE_SECONDS = 0.02  # during which Python cannot act on a second Ctrl-C
_LARGEST_GROWTH = 8  # of a piece over the last one, whose time may have been too short to measure
_REQUEST, _ANSWER = 1, 2  # message tags


class Divisible(Protocol):
    """What one team has left to do. Its results may not depend on which team does what."""

    @property
    def is_done(self) -> bool: ...

    def advance(self, effort: int) -> int:
        """Do about `effort` units of it, and return how many were done."""

    def give(self) -> Any:
        """About half of what is left, as a value to be pickled. None if that is too little."""

    def take(self, given: Any) -> None:
        """Go on with what another team gave. This is called only when the team's own is done."""


class Pieces(Generic[T]):
    """Independent items, done a slice at a time. `results` has each slice's, by its first item.

    A slice is at least one part in `parts` of what is left. So slices are few, and the last ones,
    for which another team may be waiting, are short.
    """

    def __init__(self, items: range, work: Callable[[slice], T], parts: int) -> None:
        self._left, self._work, self._parts = items, work, parts
        self.results: dict[int, T] = {}

    @property
    def is_done(self) -> bool:
        return not self._left

    def advance(self, effort: int) -> int:
        count = max(effort, len(self._left) // self._parts)
        piece, self._left = self._left[:count], self._left[count:]
        self.results[piece.start] = self._work(slice(piece.start, piece.stop))
        return len(piece)

    def give(self) -> range | None:
        kept = (len(self._left) + 1) // 2
        self._left, given = self._left[:kept], self._left[kept:]
        return given or None

    def take(self, given: range) -> None:
        self._left = given


class Stealing:
    """One leader's part. `seconds` is the time that it has spent on the work itself."""

    def __init__(self, leaders: Ranks, work: Divisible) -> None:
        self._leaders, self._work = leaders, work
        self._unconfirmed: list[Any] = []
        self._effort, self.seconds = 1, 0.0

    def run(self) -> None:
        """Do this team's work, and then others', until no leader has any left. Collective."""
        rank, size = self._leaders.rank, self._leaders.size
        try:
            self._finish_own()
            # Near ranks cost least to ask, and far ones may be on a slower node.
            for doublings in range((size - 1).bit_length()):
                while (given := self._ask((rank + 2**doublings) % size)) is not None:
                    self._work.take(given)
                    self._finish_own()
        except MfabcError:
            self._refuse_until_all_end()
            raise
        self._refuse_until_all_end()

    def _finish_own(self) -> None:
        planned = _PIECE_SECONDS if self._leaders.size > 1 else _LONE_PIECE_SECONDS
        while not self._work.is_done:
            began = time.perf_counter()
            spent = self._work.advance(self._effort)
            seconds = time.perf_counter() - began
            growth = min(planned / (seconds + 1e-9), _LARGEST_GROWTH)
            self._effort, self.seconds = max(1, int(spent * growth)), self.seconds + seconds
            while (asker := self._asker()) is not None:
                if (given := self._work.give()) is None:
                    self._send(None, asker, _ANSWER)
                else:  # A long message moves only while its sender is in the library.
                    self._leaders.communicator.send(given, asker, _ANSWER)

    def _ask(self, other: int) -> Any:
        self._send(self._leaders.rank, other, _REQUEST)
        while not self._leaders.communicator.Iprobe(other, _ANSWER):
            self._refuse()
        return self._leaders.communicator.recv(source=other, tag=_ANSWER)

    def _refuse_until_all_end(self) -> None:
        """A leader joins the barrier with no request open, so no message outlives it."""
        if self._leaders.size > 1:
            barrier = self._leaders.communicator.Ibarrier()
            while not barrier.Test():
                self._refuse()
            self._leaders.wait_for(self._unconfirmed)

    def _refuse(self) -> None:
        while (asker := self._asker()) is not None:
            self._send(None, asker, _ANSWER)
        self._leaders.give_way()

    def _asker(self) -> int | None:
        if self._leaders.size == 1:
            return None
        communicator = self._leaders.communicator
        # Some libraries read the network only after a probe has found nothing.
        has_come = communicator.Iprobe(tag=_REQUEST) or communicator.Iprobe(tag=_REQUEST)
        return communicator.recv(tag=_REQUEST) if has_come else None

    def _send(self, value: int | None, other: int, tag: int) -> None:
        self._unconfirmed.append(self._leaders.communicator.isend(value, other, tag))
