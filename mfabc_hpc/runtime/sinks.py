"""Where a fit's draws, checkpoints and progress go: into memory, or into a run's folder."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol, Self

import numpy as np

from mfabc_hpc.common.arguments import real_number, whole_number
from mfabc_hpc.errors import InputError, Stopped, argument, how_to_resume
from mfabc_hpc.runtime.mpi.ranks import Ranks, check_team_size
from mfabc_hpc.runtime.progress import Reporter
from mfabc_hpc.runtime.storage.chain_drivers import choose_driver
from mfabc_hpc.runtime.storage.chain_format import RunHeader
from mfabc_hpc.runtime.storage.chain_writer import ChainWriter
from mfabc_hpc.runtime.storage.checkpoint import Checkpoint, save_checkpoint
from mfabc_hpc.runtime.storage.draws import ChainsInMemory, Draws
from mfabc_hpc.runtime.storage.loading import load_run
from mfabc_hpc.runtime.storage.status import JobState, Status, save_status

CHECKPOINT_SECONDS = 60.0
MOST_BYTES_IN_MEMORY = 8 * 10**9  # a hundred times what the default chains take
_SHOWN_EVERY_SECONDS = 0.25


class RowWriter(Protocol):
    """Takes the rows of this rank's chains, as a `ChainWriter` does."""

    def write(self, first_row: int, block: Mapping[str, np.ndarray]) -> None: ...
    def commit(self, rows: int, durable: bool) -> None: ...


class Sink(Protocol):
    """What a fit hands its output to. Each rank has one, and calls all its methods in step."""

    reporter: Reporter
    checkpoint_every: float  # in seconds

    @property
    def state(self) -> Mapping[str, np.ndarray]:
        """That of the last checkpoint, which is empty for a new fit."""

    def save(self, world: Ranks, state: dict[str, np.ndarray], rows: int) -> None:
        """Keep the sampler's state, which goes with this many written rows."""

    def show(self, status: Status) -> None:
        """Tell how far the fit has come. Ranks do this in their own time."""

    def stopped(self, reason: str) -> Stopped:
        """The error that ends a fit which was asked to stop."""

    def writer(
        self, world: Ranks, header: RunHeader, own_chains: range
    ) -> AbstractContextManager[RowWriter]:
        """Where this rank writes its chains."""

    def draws(self, world: Ranks) -> Draws:
        """All that the ranks wrote."""


class MemorySink:
    """Keeps one fit's draws in memory. It touches no file, and shows nothing."""

    def __init__(self) -> None:
        self.reporter, self.checkpoint_every = Reporter(False), math.inf
        self.state: dict[str, np.ndarray] = {}

    def save(self, world: Ranks, state: dict[str, np.ndarray], rows: int) -> None:
        """A fit in memory is not resumed: it is done again, and gives the same draws."""

    def show(self, status: Status) -> None:
        """Whoever asks for many fits shows their progress as a whole."""

    def stopped(self, reason: str) -> Stopped:
        return Stopped(f"The fit was stopped, on {reason}.")

    @contextmanager
    def writer(self, world: Ranks, header: RunHeader, own_chains: range) -> Iterator[Self]:
        row_bytes = sum(np.dtype(kind).itemsize for kind in header.columns.values())
        if (size := row_bytes * header.chains * header.rows) > MOST_BYTES_IN_MEMORY:
            raise InputError(
                f"{header.problem.source}: these chains would take {size / 1e9:,.0f} GB of memory, "
                f"and the limit is {MOST_BYTES_IN_MEMORY / 1e9:g} GB. Raise sampler.thin."
            )
        self._header, shape = header, (len(own_chains), header.rows)
        self._columns = {name: np.zeros(shape, kind) for name, kind in header.columns.items()}
        yield self

    def write(self, first_row: int, block: Mapping[str, np.ndarray]) -> None:
        for name, column in self._columns.items():
            column[:, first_row : first_row + block[name].shape[1]] = block[name]

    def commit(self, rows: int, durable: bool) -> None:
        """Nothing reads the rows before the end."""

    def draws(self, world: Ranks) -> Draws:
        for name, own in self._columns.items():
            self._columns[name] = np.concatenate(world.gather(own))
        return Draws(ChainsInMemory(self._header, self._columns))


@dataclass(frozen=True)
class Options:
    """How a stored run is carried out. None of these changes its draws."""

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
        """Refuse what a job of this many ranks cannot do."""
        check_team_size(ranks if self.team_size is None else self.team_size, ranks)
        choose_driver(self.hdf5, ranks)
        if not self.checkpoint_every > 0:
            raise InputError(
                f"{argument('checkpoint_every')}: {self.checkpoint_every:g} is not above zero."
            )


class FolderSink:
    """Writes a run's folder as the fit goes, so that it can be watched, killed and resumed.

    The job must hold the folder's lock. Only the rank that `leads` writes the progress file.
    """

    def __init__(
        self, folder: Path, start: Checkpoint, options: Options, reporter: Reporter, leads: bool
    ) -> None:
        self.reporter, self.checkpoint_every = reporter, options.checkpoint_every
        self._folder, self._checkpoint, self._hdf5, self._leads = folder, start, options.hdf5, leads
        self._status = Status("set-up", 0, 0, "", None, None, "running")
        self._last_shown = -math.inf
        self.record_state("running")

    @property
    def state(self) -> Mapping[str, np.ndarray]:
        return self._checkpoint.state

    def save(self, world: Ranks, state: dict[str, np.ndarray], rows: int) -> None:
        checkpoint = replace(self._checkpoint, rows=rows, state=state)
        world.first(lambda: save_checkpoint(self._folder, checkpoint))
        self._checkpoint = checkpoint

    def show(self, status: Status) -> None:
        self._status = status
        if time.monotonic() - self._last_shown >= _SHOWN_EVERY_SECONDS:
            self._last_shown = time.monotonic()
            self.record_state("running")
            self.reporter.show(status)

    def record_state(self, state: JobState, message: str = "") -> None:
        """Write what `mfabc status` shows. It is not collective."""
        if self._leads:
            save_status(self._folder, replace(self._status, state=state, message=message))

    def stopped(self, reason: str) -> Stopped:
        return Stopped(f"{self._folder}: stopped at a checkpoint, on {reason}. {how_to_resume()}")

    def writer(self, world: Ranks, header: RunHeader, own_chains: range) -> ChainWriter:
        driver = choose_driver(self._hdf5, world.size)
        return ChainWriter(self._folder, header, world, own_chains, driver, self._checkpoint.rows)

    def draws(self, world: Ranks) -> Draws:
        return world.first(lambda: load_run(self._folder))
