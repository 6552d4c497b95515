"""What a job tells its user as it goes: a bar on a terminal, and now and then a line in a log."""

import math
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from mfabc_hpc.storage.progress import Status

_FIRST_GAP_SECONDS, _LONGEST_GAP_SECONDS = 10.0, 600.0


class Reporter:
    """Writes to the standard error. `label` tells apart the runs of a sweep."""

    def __init__(self, speaks: bool, label: str = "", may_draw: bool = True) -> None:
        self._speaks, self._prefix = speaks, f"{label}: " if label else ""
        self._draws = speaks and may_draw and _is_watched()
        self._bar: Any = None
        self._gap = _FIRST_GAP_SECONDS
        self._next_line = time.monotonic() + self._gap

    def say(self, text: str) -> None:
        if self._speaks:
            self.close()
            sys.stderr.write(f"{self._prefix}{text}\n")
            sys.stderr.flush()

    def warn(self, text: str) -> None:
        self.say(f"Warning: {text}")

    def show(self, status: Status) -> None:
        total = f" of {status.total:,}" if status.total else ""
        accepted = "" if status.acceptance is None else f", {status.acceptance:.1%} accepted"
        counts = f"{status.done:,}{total} {status.unit}{accepted}"
        if self._draws:
            self._draw(status, counts)
        elif time.monotonic() >= self._next_line and not 0 < status.total <= status.done:
            self._gap = min(1.5 * self._gap, _LONGEST_GAP_SECONDS)
            self._next_line = time.monotonic() + self._gap
            left = status.seconds_left
            ending = "" if left is None else f", about {duration(left)} left"
            self.say(f"{status.phase}: {counts}{ending}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _draw(self, status: Status, counts: str) -> None:
        from tqdm import tqdm

        label = self._prefix + status.phase
        if self._bar is None:
            layout = "{desc} {percentage:3.0f}%|{bar}| {unit}{postfix}"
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
        bar.desc, bar.unit = label, counts
        bar.n, bar.total = status.done, status.total
        bar.set_postfix_str("" if left is None else f"{duration(left)} left")


def _is_watched() -> bool:
    """Whether the standard error is a terminal: ours, or that of the launcher which relays it."""
    process = Path("/proc/self")
    with suppress(OSError):
        for _ in range(3):
            parent = (process / "stat").read_bytes().rpartition(b")")[2].split()[1]
            process = Path("/proc", parent.decode())
            if (process / "comm").read_bytes().startswith((b"mpirun", b"mpiexec")):
                return str((process / "fd" / "2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    return sys.stderr.isatty()


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    minutes, seconds = divmod(math.floor(seconds + 0.5), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours:,} h {minutes} min"
    return f"{minutes} min {seconds} s" if minutes else f"{seconds} s"
