"""Dealing out independent tasks, such as the fits of a sweep, to teams as they come free.

Rank 0 deals, and works too: it answers between its own blocks of work. So that nobody waits for
that, a team whose tasks are short asks for a few seconds' worth before it runs out. Only messages
between the teams' leaders are used, which every MPI library has, and no file.
"""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

from mfabc_hpc.errors import MfabcError, Stopped
from mfabc_hpc.runtime.job import BLOCK_SECONDS, StopReason
from mfabc_hpc.runtime.mpi.ranks import POLL_SECONDS, Ranks, RankTeams
from mfabc_hpc.runtime.progress import Reporter
from mfabc_hpc.runtime.storage.status import Status

Task = TypeVar("Task")
Result = TypeVar("Result")

AHEAD_SECONDS = 5.0  # of work that a team may hold, which is ten of the dealer's blocks
_DEALER = 0
_ANOTHER_TEAM = "a request to another team"


class TaskResults(NamedTuple, Generic[Result]):
    """The finished tasks' results, in the tasks' order, and the error that ended the job early."""

    results: list[Result]
    error: MfabcError | None


def run_tasks(
    world: Ranks,
    team_size: int,
    tasks: Sequence[Task],
    work: Callable[[Ranks, Task, StopReason], Result],
    stop_reason: StopReason,
    show: Callable[[int], None] = lambda finished: None,
    ahead_seconds: float = AHEAD_SECONDS,
) -> TaskResults[Result]:
    """Do each task once, on some team, beginning with the first. It is collective.

    Args:
        world: The ranks, which all have the same tasks.
        team_size: How many ranks work on a task together.
        tasks: What there is to do.
        work: Called on all the ranks of a team, with the team, a task and a function that says
            whether to stop. It must call that function every second or so, since messages are
            answered there. An `MfabcError` that it raises stops every team, so a failure that
            concerns one task alone should be its result.
        stop_reason: Why this rank wants to stop, if it does. Every team then stops.
        show: Called often on rank 0, with the number of tasks that are known to be finished.
        ahead_seconds: How much work a team may ask for in advance. Give 0 where the time of one
            task is no guide to that of the next.

    Returns:
        The same on every rank. A failure comes before a `Stopped` as the error.
    """
    teams = RankTeams(world, team_size)
    team = teams.team
    queue: _Queue | None = None
    if world.rank == _DEALER:
        queue = _Dealer(teams.peers, len(tasks), stop_reason, show)
    elif team.rank == 0:
        queue = _Worker(teams.peers, len(tasks), stop_reason, ahead_seconds)
    poll = queue.poll if queue else stop_reason

    results: dict[int, Result] = {}
    error = None
    try:
        while (number := team.first(lambda: queue.take() if queue else None)) is not None:
            if reason := next(filter(None, team.gather(poll())), None):
                raise Stopped(reason)
            results[number] = work(team, tasks[number], poll)
    except MfabcError as raised:
        error = raised
    if queue:
        queue.leave(stops_all=error is not None)
    world.rest()
    teams.free()

    ends = world.gather((results if queue else {}, error))
    results = {number: result for own, _ in ends for number, result in own.items()}
    errors = sorted((e for _, e in ends if e), key=lambda each: isinstance(each, Stopped))
    if not errors and len(results) < len(tasks):  # the stop came while no task was under way
        errors.append(Stopped(_ANOTHER_TEAM))
    return TaskResults([results[number] for number in sorted(results)], next(iter(errors), None))


class TaskProgress:
    """Shows how many of `total` tasks are finished, where `waiting` were not when the job began."""

    def __init__(self, reporter: Reporter, phase: str, unit: str, total: int, waiting: int) -> None:
        self._reporter, self._waiting = reporter, waiting
        self._status = Status(phase, 0, total, unit, None, None, "running")
        self._began = self._last_shown = time.monotonic()

    def show(self, finished: int) -> None:
        if (now := time.monotonic()) - self._last_shown >= BLOCK_SECONDS:
            self._last_shown, left = now, self._waiting - finished
            seconds = (now - self._began) * left / finished if finished else None
            done = self._status.total - left
            self._reporter.show(replace(self._status, done=done, seconds_left=seconds))


class _Request(NamedTuple):
    """From a worker to the dealer."""

    team: int
    finished: int  # by that team, in all
    wanted: int = 0
    is_idle: bool = False
    stops_all: bool = False
    is_last: bool = False


class _Answer(NamedTuple):
    """From the dealer to a worker."""

    tasks: range | None = None  # for a request that wanted some
    stops: bool = False
    is_last: bool = False


class _Queue:
    """A leader's end of the dealing. Each team begins with the task of its own number."""

    def __init__(self, leaders: Ranks, count: int, stop_reason: StopReason) -> None:
        self._leaders, self._stop_reason = leaders, stop_reason
        self._held = deque(range(count)[leaders.rank : leaders.rank + 1])
        self._finished, self._is_busy = 0, False
        self._is_stopping = False
        self._sending: list[Any] = []

    def take(self) -> int | None:
        """The next task, now that the last is finished. None if there is no more to do."""
        if self._is_busy:
            self._finished += 1
        self._refill()
        self._is_busy = bool(self._held)
        return self._held.popleft() if self._held else None

    def poll(self) -> str | None:
        """Deal with the messages that have come. Returns the reason to stop, if there is one."""
        if reason := self._stop_reason():
            self._stop_all()
        self._read()
        return reason or (_ANOTHER_TEAM if self._is_stopping else None)

    def leave(self, stops_all: bool) -> None:
        """End this leader's part, with no message left on its way."""
        if stops_all:
            self._stop_all()
        self._take_leave()
        self._leaders.wait_for(self._sending)

    def _wait_until(self, is_over: Callable[[], bool]) -> None:
        while not is_over():
            time.sleep(POLL_SECONDS)
            self.poll()

    def _send(self, message: _Request | _Answer, leader: int) -> None:
        self._sending = [request for request in self._sending if not request.Test()]
        self._sending.append(self._leaders.communicator.isend(message, leader))

    def _arrivals(self) -> Iterator[Any]:
        communicator = self._leaders.communicator
        # Some libraries read the network only after a probe has found nothing.
        while self._leaders.size > 1 and (communicator.Iprobe() or communicator.Iprobe()):
            yield communicator.recv()

    def _refill(self) -> None:
        raise NotImplementedError

    def _read(self) -> None:
        raise NotImplementedError

    def _stop_all(self) -> None:
        raise NotImplementedError

    def _take_leave(self) -> None:
        raise NotImplementedError


class _Dealer(_Queue):
    """Rank 0, which holds the tasks that no team has been given."""

    def __init__(
        self, leaders: Ranks, count: int, stop_reason: StopReason, show: Callable[[int], None]
    ) -> None:
        super().__init__(leaders, count, stop_reason)
        self._undealt, self._show = range(leaders.size, count), show
        self._present = set(range(1, leaders.size))
        self._finished_by = [0] * leaders.size

    def _refill(self) -> None:
        self._read()  # those who are waiting come first
        if not self._held:
            self._held.extend(self._deal(1, is_idle=True))

    def _deal(self, wanted: int, is_idle: bool) -> range:
        """Shares shrink towards the end, so that the teams end together (guided scheduling)."""
        count = min(wanted, len(self._undealt) // (2 * self._leaders.size))
        if is_idle:
            count = max(count, 1)
        dealt, self._undealt = self._undealt[:count], self._undealt[count:]
        return dealt

    def _read(self) -> None:
        for request in self._arrivals():
            self._finished_by[request.team] = request.finished
            if request.stops_all:
                self._stop_all()
            if request.wanted:
                self._send(_Answer(self._deal(request.wanted, request.is_idle)), request.team)
            if request.is_last:
                self._present.remove(request.team)
                self._send(_Answer(is_last=True), request.team)
        self._show(self._finished + sum(self._finished_by))

    def _stop_all(self) -> None:
        if not self._is_stopping:
            self._is_stopping, self._undealt = True, range(0)
            for leader in self._present:
                self._send(_Answer(stops=True), leader)

    def _take_leave(self) -> None:
        self._wait_until(lambda: not self._present)


class _Worker(_Queue):
    """Any other leader. It has at most one request for tasks open."""

    def __init__(
        self, leaders: Ranks, count: int, stop_reason: StopReason, ahead_seconds: float
    ) -> None:
        super().__init__(leaders, count, stop_reason)
        self._ahead_seconds, self._began = ahead_seconds, time.monotonic()
        self._is_answered, self._has_left, self._is_dismissed = True, False, False
        self._asks_at = 1  # it asks ahead once it holds no more tasks than this

    def _refill(self) -> None:
        self._read()
        self._wait_until(lambda: bool(self._held) or self._is_answered)
        # Never more than it has finished, since a few quick tasks are a poor guide.
        rate = self._finished / (time.monotonic() - self._began + 1e-9)
        stock = min(self._finished, int(self._ahead_seconds * rate))
        if not self._held:
            self._ask(max(1, stock), is_idle=True)
            self._wait_until(lambda: self._is_answered)
        if (
            self._is_answered
            and stock
            and 0 < len(self._held) <= min(self._asks_at, (stock + 1) // 2)
        ):
            self._ask(stock + 1 - len(self._held), is_idle=False)

    def _ask(self, wanted: int, is_idle: bool) -> None:
        self._is_answered = False
        self._send(_Request(self._leaders.rank, self._finished, wanted, is_idle), _DEALER)

    def _read(self) -> None:
        for answer in self._arrivals():
            if answer.tasks is not None:
                self._held.extend(answer.tasks)
                self._is_answered = True
                # An empty answer means that the end is near, when tasks go only to idle teams.
                self._asks_at = (len(self._held) + 1) // 2 if answer.tasks else 0
            self._is_stopping |= answer.stops
            self._is_dismissed |= answer.is_last

    def _stop_all(self) -> None:
        if not (self._is_stopping or self._has_left):
            self._is_stopping = True
            self._send(_Request(self._leaders.rank, self._finished, stops_all=True), _DEALER)

    def _take_leave(self) -> None:
        self._has_left = True
        self._send(_Request(self._leaders.rank, self._finished, is_last=True), _DEALER)
        self._wait_until(lambda: self._is_dismissed)
