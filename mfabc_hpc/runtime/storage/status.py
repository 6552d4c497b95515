"""A small file that says how far a run has come."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

from mfabc_hpc.errors import MfabcError
from mfabc_hpc.runtime.storage.files import PROGRESS, read_json, write_atomically

FORMAT_VERSION = 1
JobState = Literal["running", "stopped", "failed", "finished"]


@dataclass(frozen=True)
class Status:
    """A run's state and progress. `done` and `total` count the `unit`s of the present phase."""

    phase: str
    done: int
    total: int
    unit: str
    acceptance: float | None
    seconds_left: float | None
    state: JobState
    message: str = ""


def save_status(folder: Path, status: Status) -> None:
    """Write the status file. A run does not depend on it, so a failure is passed over."""
    content = {"format_version": FORMAT_VERSION, **asdict(status)}
    text = json.dumps(content, default=lambda number: number.item())  # numpy's scalars
    with suppress(MfabcError):
        write_atomically(Path(folder, PROGRESS), text.encode(), durable=False)


def load_status(folder: Path) -> Status | None:
    """Read the status file. None where there is none, or a power cut has emptied it."""
    try:
        content = read_json(Path(folder, PROGRESS), FORMAT_VERSION) or {}
        del content["format_version"]
        return Status(**content)
    except (MfabcError, KeyError, TypeError):
        return None


def last_report_time(folder: Path) -> float | None:
    try:
        return Path(folder, PROGRESS).stat().st_mtime
    except OSError:
        return None
