"""A run as it goes: blocks of work, and between them progress, checkpoints and stopping.

The clocks decide how long a block is and when to save. They never change what is drawn.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.arguments import real_number, whole_number
from mfabc_hpc.engines.batch import Engine
from mfabc_hpc.errors import InputError, Stopped, argument, how_to_resume
from mfabc_hpc.runtime.mpi.ranks import Ranks, check_team_size
from mfabc_hpc.runtime.phase import Phase, Progress
from mfabc_hpc.runtime.progress import Reporter
from mfabc_hpc.runtime.storage.chain_drivers import choose_driver
from mfabc_hpc.runtime.storage.checkpoint import Checkpoint, from_arrays, save_checkpoint, to_arrays
from mfabc_hpc.runtime.storage.status import Status, save_status

BLOCK_SECONDS = 0.5
CHECKPOINT_SECONDS = 60.0
_SLOWDOWN = 3
StopReason = Callable[[], str | None]  # why this rank wants to stop, if it does


@dataclass(frozen=True)
class Options:
    """How a job is run. None of these changes its draws."""

    resume: bool = False
    team_size: int | None = None
    hdf5: str = "auto"
    checkpoint_every: float = CHECKPOINT_SECONDS

    def __post_init__(self) -> None:
        size = None if self.team_size is None else whole_number("team_size", self.team_size)
        every = real_number("checkpoint_every", self.checkpoint_every)
        object.__setattr__(self, "team_size", size)
        object.__setattr__(self, "checkpoint_every", every)

    def check(self, ranks: int) -> None:
        check_team_size(ranks if self.team_size is None else self.team_size, ranks)
        choose_driver(self.hdf5, ranks)
        if not self.checkpoint_every > 0:
            raise InputError(
                f"{argument('checkpoint_every')}: {self.checkpoint_every:g} is not above zero."
            )


@dataclass
class Carried:
    """What checkpoints carry from phase to phase. None stands for what is not yet known."""

    epsilon: float | None = None
    origins: np.ndarray | None = None  # where the pilot says that start-up should begin
    burn_in_steps: int | None = None
    start_up_simulations: int | None = None
    cost: np.ndarray | None = None  # of the jobs that this one continues


class Job:
    """Every method is collective."""

    def __init__(
        self,
        world: Ranks,
        folder: Path,
        checkpoint: Checkpoint,
        options: Options,
        stop_reason: StopReason,
        reporter: Reporter,
    ) -> None:
        self.world, self.folder, self.options, self.reporter = world, folder, options, reporter
        self.checkpoint, self._stop_reason = checkpoint, stop_reason
        self.carried = from_arrays(Carried(), checkpoint.state)
        self._began, self._began_cpu = time.monotonic(), time.process_time()
        self._saved_up_to, self._saving_seconds = self._began, 0.0
        self._status = Status("set-up", 0, 0, "", None, None, "running")
        self._last_shown = -math.inf
        self._recent = np.zeros(2)  # the seconds and the progress of recent blocks
        self.engine: Engine | None = None

    def restore(self, name: str, phase: Phase) -> bool:
        """Returns whether the checkpoint was taken in this phase."""
        prefix, arrays = f"{name}/", self.checkpoint.state
        if not any(key.startswith(prefix) for key in arrays):
            return False
        phase.state = from_arrays(phase.state, arrays, prefix)
        return True

    def drive(self, name: str, phase: Phase, store: Callable[[bool], int] = lambda _: 0) -> None:
        """Take a phase to its end. `store(durable)` writes the new rows, and counts them all."""
        effort, block_seconds = 1, min(BLOCK_SECONDS, self.options.checkpoint_every / 8)
        self._status = Status(*phase.progress, seconds_left=None, state="running")
        while not phase.finished:
            began, before = time.monotonic(), phase.progress
            with doing(before.phase):
                spent = phase.advance(effort)
            now = time.monotonic()
            seconds, is_due, reason = self._agree(now - began, block_seconds)
            is_saving = is_due or reason is not None
            rows = store(is_saving)
            if is_saving:
                self.save(name, phase, rows)
                self._saved_up_to, self._saving_seconds = now, time.monotonic() - now
            self._show(phase.progress, before, seconds)
            if reason:
                raise Stopped(
                    f"{self.folder}: stopped at a checkpoint, on {reason}. {how_to_resume()}"
                )
            effort = max(1, min(4 * effort, int(spent * block_seconds / (seconds + 1e-6)), 2**20))

    def save(self, name: str, phase: Phase, rows: int) -> None:
        state = to_arrays(phase.state, f"{name}/")
        state |= to_arrays(replace(self.carried, cost=self.cost()))
        checkpoint = replace(self.checkpoint, rows=rows, state=state)
        self.world.first(lambda: save_checkpoint(self.folder, checkpoint))
        self.checkpoint = checkpoint

    def cost(self) -> np.ndarray:
        """Wall seconds, CPU seconds and events, with those of the jobs that this one continues."""
        events = self.engine.events if self.engine else 0
        own = time.monotonic() - self._began, time.process_time() - self._began_cpu, events
        wall, cpu, all_events = np.array(self.world.gather(own)).T
        earlier = 0 if self.carried.cost is None else self.carried.cost
        return earlier + np.array([wall.max(), cpu.sum(), all_events.sum()])

    def report(self, state: str, message: str = "") -> None:
        """Not collective."""
        if self.world.rank == 0:
            self._status = replace(self._status, state=state, message=message)  # type: ignore[arg-type]
            save_status(self.folder, self._status)

    def _agree(self, seconds: float, planned: float) -> tuple[float, bool, str | None]:
        # The next checkpoint must be on disk within the interval, even if the node slows down.
        next_chance = time.monotonic() + _SLOWDOWN * (max(seconds, planned) + self._saving_seconds)
        is_due = next_chance - self._saved_up_to >= self.options.checkpoint_every
        notes = self.world.gather((seconds, is_due, self._stop_reason()))
        reason = next((reason for *_, reason in notes if reason), None)
        return max(seconds for seconds, *_ in notes), notes[0][1], reason

    def _show(self, now: Progress, before: Progress, seconds: float) -> None:
        left = None
        if now.unit != "chains" and now.total >= now.done >= before.done:
            self._recent = 0.9 * self._recent + np.array([seconds, now.done - before.done])
            spent, done = self._recent.tolist()
            left = (now.total - now.done) * spent / done if spent > BLOCK_SECONDS and done else None
        else:
            self._recent = np.zeros(2)
        self._status = Status(*now, seconds_left=left, state="running")
        if time.monotonic() - self._last_shown >= BLOCK_SECONDS / 2:
            self._last_shown = time.monotonic()
            self.report("running")
            self.reporter.show(self._status)
