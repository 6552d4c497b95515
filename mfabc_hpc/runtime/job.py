"""A fit as it goes: blocks of work, and between them progress, checkpoints and stopping.

The clocks decide how long a block is and when to save. They never change what is drawn.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfabc_hpc.common.activity import doing
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.phase import Phase, Progress
from mfabc_hpc.runtime.sinks import Sink
from mfabc_hpc.runtime.storage.checkpoint import from_arrays, to_arrays
from mfabc_hpc.runtime.storage.status import Status

BLOCK_SECONDS = 0.5  # about the longest wait for a stop, or for news of progress
_BLOCKS_FOR_CHECKPOINT = 8  # at least, so that checkpoints can keep to a short interval
_GROWTH, _MOST_EFFORT = 4, 2**20  # a short block says little of what a long one will cost
_SLOWDOWN = 3  # of a node, that a checkpoint's deadline allows for
_MEMORY = 0.9  # the weight that each block leaves to those before it, in the time left

StopReason = Callable[[], str | None]  # why this rank wants to stop, if it does


@dataclass
class CheckpointExtras:
    """What checkpoints carry from phase to phase. None stands for what is not yet known."""

    epsilon: float | None = None
    origins: np.ndarray | None = None  # where the pilot says that start-up should begin
    burn_in_steps: int | None = None
    start_up_simulations: int | None = None
    cost: np.ndarray | None = None  # of the jobs that this one continues


class Job:
    """Takes the phases of one fit to their ends. Every method is collective."""

    def __init__(self, world: Ranks, sink: Sink, stop_reason: StopReason) -> None:
        self.world, self.sink, self._stop_reason = world, sink, stop_reason
        self.extras = from_arrays(CheckpointExtras(), sink.state)
        self.count_events: Callable[[], int] = lambda: 0  # that this rank has simulated
        self._began, self._began_cpu = time.monotonic(), time.process_time()
        self._saved_up_to, self._saving_seconds = self._began, 0.0
        self._recent = np.zeros(2)  # the seconds and the progress of recent blocks

    def restore(self, name: str, phase: Phase) -> bool:
        """Give a phase its saved state. Returns whether the checkpoint was taken in this phase."""
        prefix, arrays = f"{name}/", self.sink.state
        if not any(key.startswith(prefix) for key in arrays):
            return False
        phase.state = from_arrays(phase.state, arrays, prefix)
        return True

    def drive(self, name: str, phase: Phase, store: Callable[[bool], int] = lambda _: 0) -> None:
        """Take a phase to its end. `store(durable)` writes the new rows, and counts them all."""
        planned = min(BLOCK_SECONDS, self.sink.checkpoint_every / _BLOCKS_FOR_CHECKPOINT)
        effort, self._status = 1, Status(*phase.progress, seconds_left=None, state="running")
        while not phase.finished:
            began, before = time.monotonic(), phase.progress
            with doing(before.phase):
                spent = phase.advance(effort)
            now = time.monotonic()
            seconds, is_due, reason = self._agree(now - began, planned)
            is_saving = is_due or reason is not None
            rows = store(is_saving)
            if is_saving:
                self.save(name, phase, rows)
                self._saved_up_to, self._saving_seconds = now, time.monotonic() - now
            left = self._seconds_left(phase.progress, before, seconds)
            self._status = Status(*phase.progress, seconds_left=left, state="running")
            self.sink.show(self._status)
            if reason:
                raise self.sink.stopped(reason)
            fitting = int(spent * planned / (seconds + 1e-6))
            effort = max(1, min(fitting, _GROWTH * effort, _MOST_EFFORT))

    def save(self, name: str, phase: Phase, rows: int) -> None:
        """Take a checkpoint, at which `rows` rows have been written for good."""
        extras = to_arrays(replace(self.extras, cost=self.cost()))
        self.sink.save(self.world, to_arrays(phase.state, f"{name}/") | extras, rows)

    def cost(self) -> np.ndarray:
        """Wall seconds, CPU seconds and events, with those of the jobs that this one continues."""
        own = time.monotonic() - self._began, time.process_time() - self._began_cpu
        wall, cpu, events = np.array(self.world.gather((*own, self.count_events()))).T
        earlier = 0 if self.extras.cost is None else self.extras.cost
        return earlier + np.array([wall.max(), cpu.sum(), events.sum()])

    def _agree(self, seconds: float, planned: float) -> tuple[float, bool, str | None]:
        """How long the block took, whether a checkpoint is due, and any rank's reason to stop."""
        # The next checkpoint must be on disk within the interval, even if the node slows down.
        next_chance = time.monotonic() + _SLOWDOWN * (max(seconds, planned) + self._saving_seconds)
        is_due = next_chance - self._saved_up_to >= self.sink.checkpoint_every
        notes = self.world.gather((seconds, is_due, self._stop_reason()))
        reason = next((reason for *_, reason in notes if reason), None)
        return max(seconds for seconds, *_ in notes), notes[0][1], reason

    def _seconds_left(self, now: Progress, before: Progress, seconds: float) -> float | None:
        # The chains that find a start first say nothing of how long the last will take.
        if now.unit == "chains" or not now.total >= now.done >= before.done:
            self._recent = np.zeros(2)
            return None
        self._recent = _MEMORY * self._recent + np.array([seconds, now.done - before.done])
        spent, done = self._recent.tolist()
        return (now.total - now.done) * spent / done if spent > BLOCK_SECONDS and done else None
