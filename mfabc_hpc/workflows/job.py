"""The pace of a run: blocks of work, and between them progress, checkpoints and stopping.

The clocks decide how long a block is and when to save. They never change what is drawn.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from mfabc_hpc.errors import InputError, Stopped
from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.parallel.teams import check_team_size
from mfabc_hpc.samplers.target import Progress, State, Target
from mfabc_hpc.storage.chain_drivers import choose_driver
from mfabc_hpc.storage.checkpoint import Checkpoint, save_checkpoint
from mfabc_hpc.storage.progress import Status, save_status
from mfabc_hpc.workflows.reporting import Reporter

BLOCK_SECONDS = 0.5
CHECKPOINT_SECONDS = 60.0
_SLOWDOWN = 3


@dataclass(frozen=True)
class Options:
    """How a job is run. None of these changes its draws."""

    resume: bool = False
    team_size: int | None = None
    hdf5: str = "auto"
    checkpoint_every: float = CHECKPOINT_SECONDS

    def check(self, ranks: int) -> None:
        check_team_size(ranks if self.team_size is None else self.team_size, ranks)
        choose_driver(self.hdf5, ranks)
        if not self.checkpoint_every > 0:
            raise InputError(f"--checkpoint-every: {self.checkpoint_every:g} is not above zero.")


class Phase(Protocol):
    """A part of a run that can stop after any call of `advance`, and go on from its state."""

    @property
    def finished(self) -> bool: ...
    @property
    def progress(self) -> Progress: ...
    def advance(self, effort: int) -> int:
        """Returns how much of the effort it spent, or 0 if that is no guide to what follows."""

    def state(self) -> State: ...
    def restore(self, state: State) -> None: ...


class Job:
    """Every method is collective. `kept` holds what checkpoints carry from phase to phase."""

    def __init__(
        self,
        world: Ranks,
        folder: Path,
        checkpoint: Checkpoint,
        options: Options,
        stop_reason: Callable[[], str | None],
        reporter: Reporter,
    ) -> None:
        self.world, self.folder, self.options, self.reporter = world, folder, options, reporter
        self.checkpoint, self._stop_reason = checkpoint, stop_reason
        self.kept = {key: value for key, value in checkpoint.state.items() if "/" not in key}
        self._earlier_cost = self.kept.pop("cost", np.zeros(3))
        self._began, self._began_cpu = time.monotonic(), time.process_time()
        self._saved_up_to, self._saving_seconds = self._began, 0.0
        self._progress = Status("set-up", 0, 0, "", None, None, "running")
        self._last_shown = -math.inf
        self._pace = np.zeros(2)  # the seconds and the progress of recent blocks
        self.target: Target | None = None

    def restore(self, name: str, phase: Phase) -> bool:
        """Returns whether the checkpoint was taken in this phase."""
        prefix, state = f"{name}/", self.checkpoint.state
        own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
        if own:
            phase.restore(own)
        return bool(own)

    def drive(self, name: str, phase: Phase, store: Callable[[bool], int] = lambda _: 0) -> None:
        """Take a phase to its end. `store(durable)` writes the new rows, and counts them all."""
        effort, block_seconds = 1, min(BLOCK_SECONDS, self.options.checkpoint_every / 8)
        self._progress = Status(*phase.progress, seconds_left=None, state="running")
        while not phase.finished:
            began, before = time.monotonic(), phase.progress
            spent = phase.advance(effort)
            now = time.monotonic()
            seconds, is_due, reason = self._agree(now - began, block_seconds)
            is_saving = is_due or reason is not None
            rows = store(is_saving)
            if is_saving:
                self.save(name, phase, rows)
                self._saved_up_to, self._saving_seconds = now, time.monotonic() - now
            self._show(phase.progress, before, seconds)
            self._stop_for(reason)
            effort = max(1, min(4 * effort, int(spent * block_seconds / (seconds + 1e-6)), 2**20))

    def save(self, name: str, phase: Phase, rows: int) -> None:
        state = {f"{name}/{key}": value for key, value in phase.state().items()}
        state |= self.kept | {"cost": self.cost()}
        checkpoint = replace(self.checkpoint, rows=rows, state=state)
        self.world.first(lambda: save_checkpoint(self.folder, checkpoint))
        self.checkpoint = checkpoint

    def cost(self) -> np.ndarray:
        """Wall seconds, CPU seconds and events, with those of the jobs that this one continues."""
        events = self.target.evaluator.events if self.target else 0
        own = time.monotonic() - self._began, time.process_time() - self._began_cpu, events
        wall, cpu, all_events = np.array(self.world.gather(own)).T
        return self._earlier_cost + np.array([wall.max(), cpu.sum(), all_events.sum()])

    def report(self, state: str, message: str = "") -> None:
        """Not collective."""
        if self.world.rank == 0:
            self._progress = replace(self._progress, state=state, message=message)  # type: ignore[arg-type]
            save_status(self.folder, self._progress)

    def _agree(self, seconds: float, planned: float) -> tuple[float, bool, str | None]:
        # The next checkpoint must be on disk within the interval, even if the node slows down.
        next_chance = time.monotonic() + _SLOWDOWN * (max(seconds, planned) + self._saving_seconds)
        is_due = next_chance - self._saved_up_to >= self.options.checkpoint_every
        notes = self.world.gather((seconds, is_due, self._stop_reason()))
        reason = next((reason for *_, reason in notes if reason), None)
        return max(seconds for seconds, *_ in notes), notes[0][1], reason

    def _stop_for(self, reason: str | None) -> None:
        if reason:
            raise Stopped(
                f"{self.folder}: stopped at a checkpoint, on {reason}. "
                "To go on, repeat the command with --resume."
            )

    def _show(self, now: Progress, before: Progress, seconds: float) -> None:
        left = None
        if now.unit != "chains" and now.total >= now.done >= before.done:
            self._pace = 0.9 * self._pace + np.array([seconds, now.done - before.done])
            spent, done = self._pace.tolist()
            left = (now.total - now.done) * spent / done if spent > BLOCK_SECONDS and done else None
        else:
            self._pace = np.zeros(2)
        self._progress = Status(*now, seconds_left=left, state="running")
        if time.monotonic() - self._last_shown >= BLOCK_SECONDS / 2:
            self._last_shown = time.monotonic()
            self.report("running")
            self.reporter.show(self._progress)
