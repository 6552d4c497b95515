"""Reading runs and sweeps, finished or live. This needs neither MPI nor numba."""

import os
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mfabc_hpc.common.arguments import path_of
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding, warnings_of
from mfabc_hpc.findings.release import stored_findings
from mfabc_hpc.findings.results import unfinished
from mfabc_hpc.runtime.storage.chain_format import StoredChains
from mfabc_hpc.runtime.storage.draws import Draws
from mfabc_hpc.runtime.storage.files import (
    CHAINS,
    PLAN,
    SUMMARY,
    holds_run,
    make_folder,
    read_json,
    write_json,
)

FORMAT_VERSION = 1  # of a sweep's list of runs
SUMMARY_VERSION = 1


@dataclass(frozen=True)
class SweepTask:
    """One run of a sweep. `name` is its subfolder."""

    name: str
    method: str
    mean_first: bool
    epsilon: float | None
    repeat: int


def save_plan(folder: Path, tasks: Iterable[SweepTask]) -> None:
    """Store the list of a sweep's runs. Array tasks may race, so each replaces it whole."""
    make_folder(Path(folder))
    plan = {"format_version": FORMAT_VERSION, "tasks": [asdict(task) for task in tasks]}
    write_json(Path(folder, PLAN), plan)


def load_plan(folder: Path) -> list[SweepTask] | None:
    """The list of a sweep's runs, or None where the folder has none."""
    path = Path(folder, PLAN)
    plan = read_json(path, FORMAT_VERSION)
    if plan is None:
        return None
    try:
        tasks = [SweepTask(**task) for task in plan["tasks"]]
        if all(task.name not in ("", "..") and Path(task.name).name == task.name for task in tasks):
            return tasks
    except (KeyError, TypeError):
        pass
    raise InputError(f"{path}: the list of the sweep's runs is damaged.")


class Run(Draws):
    """A stored run, as far as it had been written when it was loaded. It holds no file open.

    It stands for its folder wherever a path is taken.
    """

    def __init__(self, stored: StoredChains) -> None:
        super().__init__(stored)
        self.folder = stored.folder
        self.finished = self.rows_written == self.header.rows
        self.provenance = stored.provenance

    def __fspath__(self) -> str:
        return str(self.folder)

    @cached_property
    def summary(self) -> dict[str, Any] | None:
        """The contents of `summary.json`. None while the run is going, or being lengthened."""
        return read_json(self.folder / SUMMARY, SUMMARY_VERSION) if self.finished else None

    @property
    def findings(self) -> list[Finding]:
        """What a user should know about the result, each with its code and severity."""
        if self.finished and os.path.lexists(self.folder / SUMMARY) and self.summary:
            return list(stored_findings(self.summary))
        return [unfinished(""), *self.problem.findings]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt the result: the sentences of the findings that are not notes."""
        return warnings_of(self.findings)


@dataclass(frozen=True, repr=False)
class Sweep:
    """A stored sweep. Each task is in `runs`, or else in `unreadable`, which gives the reason."""

    folder: Path
    tasks: list[SweepTask]
    runs: Mapping[str, Run]
    unreadable: dict[str, str]

    def __fspath__(self) -> str:
        return str(self.folder)


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Check that all the files of the run are there and whole, and describe it."""
    folder = path_of("run", folder, "a Run or its folder").absolute()
    if folder.name == CHAINS and os.path.isfile(folder):  # noqa: PTH113 (never raises)
        folder = folder.parent
    if not os.path.lexists(folder / CHAINS):
        raise InputError(f"{folder}: {_why_no_chains(folder)}")
    try:
        return Run(_checked(folder))
    except InputError:
        # A job that was resuming may have replaced the files between two of our reads.
        return Run(_checked(folder))


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Load each of a sweep's runs that can be read."""
    folder = path_of("sweep", folder, "a Sweep or its folder").absolute()
    tasks = load_plan(folder)
    if tasks is None:
        raise InputError(f"{folder}: there is no sweep here ({PLAN} is missing).")
    runs, unreadable = {}, {}
    for task in tasks:
        if not holds_run(folder / task.name):
            unreadable[task.name] = "the run has not begun"
            continue
        try:
            runs[task.name] = load_run(folder / task.name)
        except InputError as error:
            unreadable[task.name] = str(error)
    return Sweep(folder, tasks, runs, unreadable)


def _checked(folder: Path) -> StoredChains:
    stored = StoredChains.find(folder)
    for part in stored.files.parts:
        stored.check(part, stored.rows_written)
    return replace(stored, rows_written=_rows_that_arrived(stored))


def _rows_that_arrived(stored: StoredChains) -> int:
    """How many rows can be read. A node that was lost may have counted rows that it never wrote."""
    counted, chains = stored.rows_written, range(stored.files.header.chains)

    def is_blank(row: int) -> bool:
        return stored.is_blank(chains, row)

    # The last rows of all are synced before they are counted.
    if counted in (0, stored.files.header.rows) or not is_blank(counted - 1):
        return counted
    return bisect_left(range(counted - 1), True, key=is_blank)


def _why_no_chains(folder: Path) -> str:
    if not os.path.lexists(folder):
        return "there is no such folder."
    if holds_run(folder):
        return f"this run has no {CHAINS}: it has not got past start-up, or the file was removed."
    if os.path.lexists(folder / PLAN):
        return "this is a sweep. Its runs are in its subfolders."
    return f"there is no run here ({CHAINS} is missing)."
