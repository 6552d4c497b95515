"""What a command tells its user as it goes: a bar on a terminal, and now and then a line in a log.

Within `with Reporter(...)`, a thread breaks any long silence with the current activity. It can do
so while compiled code runs, and it calls neither MPI nor HDF5.
"""

import math
import shutil
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from mfabc_hpc.common.activity import current_activity
from mfabc_hpc.runtime.storage.status import Status

# The lines of a log come ever less often, so that a long job's log stays short.
_FIRST_GAP_SECONDS, _LONGEST_GAP_SECONDS = 5.0, 600.0
_SILENCE_SECONDS, _POLL_SECONDS = 2.0, 0.25


class Reporter:
    """Shows progress and messages on the standard error. `label` tells apart a sweep's runs."""

    def __init__(self, speaks: bool, label: str = "", may_draw: bool = True) -> None:
        self._speaks, self._prefix = speaks, f"{label}: " if label else ""
        self._draws = speaks and may_draw and is_watched()
        self._bar: Any = None
        self._gap, self._last_heard = _FIRST_GAP_SECONDS, time.monotonic()
        self._next_line = self._last_heard + self._gap
        self._lock, self._ended = threading.RLock(), threading.Event()

    def __enter__(self) -> Self:
        if self._speaks:
            self._ended = threading.Event()
            threading.Thread(target=self._watch, args=(self._ended,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self.close()

    def say(self, text: str) -> None:
        if self._speaks:
            with self._lock:
                self.close()
                sys.stderr.write(f"{self._prefix}{text}\n")
                sys.stderr.flush()

    def warn(self, text: str) -> None:
        self.say(f"Warning: {text}")

    def show(self, status: Status) -> None:
        accepted = "" if status.acceptance is None else f", {status.acceptance:.1%} accepted"
        self._last_heard = time.monotonic()
        self._display(status, work_done(status.done, status.unit, status.total) + accepted)

    def close(self) -> None:
        """Clear the bar, to make way for other output."""
        with self._lock:
            self._last_heard = time.monotonic()
            if self._bar is not None:
                self._bar.close()
                self._bar = None

    def _watch(self, ended: threading.Event) -> None:
        began = time.monotonic()
        while not ended.wait(_POLL_SECONDS):
            with self._lock, suppress(OSError):
                now, (name, count, unit) = time.monotonic(), current_activity()
                if now - self._last_heard > _SILENCE_SECONDS and not ended.is_set():
                    counted = f"{work_done(done, unit)}, " if count and (done := count()) else ""
                    status = Status(name, 0, 0, unit, None, None, "running")
                    self._display(status, f"{counted}{duration(now - began)} so far")

    def _display(self, status: Status, counts: str) -> None:
        with self._lock:
            if self._draws:
                self._draw(status, counts)
            elif time.monotonic() >= self._next_line and not 0 < status.total <= status.done:
                self._gap = min(1.5 * self._gap, _LONGEST_GAP_SECONDS)
                self._next_line = time.monotonic() + self._gap
                left = status.seconds_left
                ending = "" if left is None else f", about {duration(left)} left"
                self.say(f"{status.phase}: {counts}{ending}")

    def _draw(self, status: Status, counts: str) -> None:
        from tqdm import tqdm

        label = self._prefix + status.phase
        layout = (
            "{desc} {percentage:3.0f}%|{bar}| {unit}{postfix}" if status.total else "{desc}: {unit}"
        )
        if self._bar is None:
            columns, lines = (size or 80 for size in shutil.get_terminal_size())
            self._bar = tqdm(
                desc=label,
                total=status.total,
                unit=counts,
                leave=False,
                bar_format=layout,
                ncols=columns - 1,
                nrows=lines,
            )
        bar, left = self._bar, status.seconds_left
        bar.desc, bar.unit, bar.bar_format = label, counts, layout
        bar.n, bar.total = status.done, status.total
        bar.set_postfix_str("" if left is None else f"{duration(left)} left")


def is_watched() -> bool:
    """Whether the standard error goes to a notebook or a terminal, perhaps through a launcher."""
    if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel."):
        return True
    process = Path("/proc/self")
    with suppress(OSError):
        for _ in range(3):
            parent = (process / "stat").read_bytes().rpartition(b")")[2].split()[1]
            process = Path("/proc", parent.decode())
            if (process / "comm").read_bytes().startswith((b"mpirun", b"mpiexec")):
                return str((process / "fd" / "2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return False


def work_done(done: int, unit: str, total: int = 0) -> str:
    """Progress in words, as in "3 of 10 steps". `unit` is a plural, and a total of 0 is unknown."""
    out_of = f" of {total:,}" if total else ""
    return f"{done:,}{out_of} {unit.removesuffix('s') if (total or done) == 1 else unit}"


def duration(seconds: float) -> str:
    """Seconds in words, as in "2 min 5 s"."""
    if seconds < 10:
        return f"{seconds:.1f} s"
    minutes, seconds = divmod(math.floor(seconds + 0.5), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours:,} h {minutes} min"
    return f"{minutes} min {seconds} s" if minutes else f"{seconds} s"
