"""Noticing that it is time to stop: a signal has come, or the wall-time limit is near.

A handler only takes note. The ranks compare notes between blocks of work, and stop together.
"""

from __future__ import annotations

import math
import os
import re
import signal
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from mfabc_hpc.errors import InputError, argument
from mfabc_hpc.runtime.mpi.launch import is_first_process
from mfabc_hpc.runtime.mpi.launchers import check_operating_system, is_under_hydra

ECHO_SECONDS = 2.0  # A launcher may pass on a Ctrl-C that the rank has already had.
LARGEST_BASE_MARGIN_SECONDS = 30.0
STOPPING = "\nmfabc: stopping at the next checkpoint.\n"
HYDRA_WILL_KILL = (
    "mfabc: please wait. At a second Ctrl-C, mpirun kills the job and gives an exit status of its "
    "own. --resume then goes on from the last checkpoint.\n"
)
WALLTIME = re.compile(r"(?:([0-9]{1,9})-)?([0-9]{1,9}(?::[0-9]{1,9}){0,2})")

_imported_at = time.monotonic()
_first_arrivals: dict[int, float] = {}


def parse_walltime(text: str) -> float:
    """Seconds, from any of the forms of Slurm's `--time`. A bare number is minutes."""
    text = str(text)
    if text.strip().upper() in ("UNLIMITED", "INFINITE"):
        return math.inf
    if match := WALLTIME.fullmatch(text.strip()):
        days, clock = match.groups()
        fields = [int(field) for field in clock.split(":")]
        units = (3600, 60, 1) if days or len(fields) == 3 else (60, 1)
        seconds = 86400 * int(days or 0) + sum(map(math.prod, zip(fields, units, strict=False)))
        if seconds > 0:
            return float(seconds)
    raise InputError(
        f"{argument('walltime')}: "
        f"{text[:40]!r} is not a time above zero. Write hours:minutes:seconds, as in "
        "02:00:00, or minutes, minutes:seconds, days-hours or days-hours:minutes:seconds."
    )


def trap_early() -> None:
    """From now on, remember signals for `StopRequests` to report, where they would have killed."""
    _trap()


def received_signal(only: signal.Signals | None = None) -> str | None:
    """The name of the first trapped signal that has come, of any kind or of `only` this one."""
    for number in _first_arrivals.copy():  # A handler may add to it at any moment.
        if only in (None, number):
            return "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
    return None


class StopRequests:
    """Traps the signals while it is open.

    `walltime` counts from now or, for a command that trapped them early, from the process's start.
    """

    def __init__(self, walltime: float | None) -> None:
        self._deadline = math.inf
        if walltime is not None:
            margin = min(walltime / 10, LARGEST_BASE_MARGIN_SECONDS)
            used = _process_age() if signal.getsignal(signal.SIGTERM) is _note else 0.0
            self._deadline = time.monotonic() - used + walltime - margin
        self._last_asked = math.inf
        self._longest_gap = 0.0

    def __enter__(self) -> StopRequests:
        self._handlers = _trap()
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if self._handlers and _note not in self._handlers.values():
            _first_arrivals.clear()

    def reason(self) -> str | None:
        """Why this rank wants to stop, if it does."""
        if name := received_signal():
            return name
        now = time.monotonic()
        self._longest_gap = max(self._longest_gap, now - self._last_asked)
        self._last_asked = now
        # Going on takes one more gap, and the checkpoint after it may take another.
        return "the wall-time limit" if now + 2 * self._longest_gap >= self._deadline else None


def _trap() -> dict[int, Any]:
    """Install the handler, and return those that it replaces."""
    check_operating_system()
    if threading.current_thread() is not threading.main_thread():
        return {}
    numbers = signal.SIGUSR1, signal.SIGTERM, signal.SIGINT
    return {number: signal.signal(number, _note) for number in numbers}


def _note(number: int, frame: object) -> None:
    now = time.monotonic()
    if number == signal.SIGINT and number not in _first_arrivals and is_first_process():
        text = STOPPING + HYDRA_WILL_KILL if is_under_hydra() else STOPPING
        with suppress(OSError):  # Not print, which the signal may have interrupted.
            os.write(2, text.encode())
    first_arrival = _first_arrivals.setdefault(number, now)
    if number == signal.SIGINT and now - first_arrival > ECHO_SECONDS:
        raise KeyboardInterrupt


def _process_age() -> float:
    try:
        after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2]
        started = int(after_name.split()[19]) / os.sysconf("SC_CLK_TCK")
        return max(0.0, time.clock_gettime(time.CLOCK_BOOTTIME) - started)
    except (OSError, AttributeError):
        return time.monotonic() - _imported_at
