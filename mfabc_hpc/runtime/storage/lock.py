"""One job to a folder. The kernel holds the lock, so it ends with its process."""

from __future__ import annotations

import errno
import os
import time
from contextlib import suppress
from pathlib import Path

from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime.storage.files import LOCK, TEMPORARY_SUFFIX, discard, make_folder, writing
from mfabc_hpc.runtime.storage.status import last_report_time, load_status

PATIENCE_SECONDS = 2.0  # The ranks of a killed job take a moment to die.
RECENT_SECONDS = 60.0
HELD_BY_ANOTHER = (errno.EACCES, errno.EAGAIN)

# A process loses its lock when it closes any descriptor of the file, so it must not probe its own.
_held_here: set[str] = set()


class FolderLock:
    """Creates the folder and holds it. One rank of a job does this."""

    def __init__(self, folder: Path) -> None:
        self.folder = Path(folder)

    def __enter__(self) -> FolderLock:
        make_folder(self.folder)
        self._key = os.path.realpath(self.folder)
        if self._key in _held_here:
            raise self._refusal("this process")
        with writing(self.folder):
            if not os.access(self.folder, os.W_OK):
                is_read_only = os.statvfs(self.folder).f_flag & os.ST_RDONLY
                raise OSError(errno.EROFS if is_read_only else errno.EACCES, "")
            self._descriptor = os.open(self.folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            self._acquire()
        except BaseException:
            os.close(self._descriptor)
            raise
        _held_here.add(self._key)
        self._sign()
        for leftover in self.folder.glob(f".*{TEMPORARY_SUFFIX}"):
            discard(leftover)
        return self

    def __exit__(self, *exception: object) -> None:
        # The file stays: removing it would let two jobs lock two files of one name.
        _held_here.discard(self._key)
        with suppress(OSError):
            os.close(self._descriptor)

    def _acquire(self) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                os.lockf(self._descriptor, os.F_TLOCK, 0)
                return
            except OSError as error:
                if error.errno not in HELD_BY_ANOTHER:
                    self._watch_for_a_writer()
                    return
            if time.monotonic() > deadline:
                raise self._refusal(self._holder())
            time.sleep(0.05)

    def _watch_for_a_writer(self) -> None:
        """On a file system without locks, a live job shows itself by reporting progress."""
        if _reported_lately(self.folder):
            before = last_report_time(self.folder)
            time.sleep(2 * PATIENCE_SECONDS)
            if last_report_time(self.folder) != before:
                raise self._refusal(self._holder())

    def _sign(self) -> None:
        holder = f"process {os.getpid()} on {os.uname().nodename}"
        if job := os.environ.get("SLURM_JOB_ID"):
            holder = f"Slurm job {job}, {holder}"
        with suppress(OSError):
            os.ftruncate(self._descriptor, 0)
            os.pwrite(self._descriptor, os.fsencode(holder), 0)

    def _holder(self) -> str:
        return os.pread(self._descriptor, 200, 0).decode(errors="replace") or "unnamed"

    def _refusal(self, holder: str) -> InputError:
        return InputError(
            f"{self.folder}: another job is writing to this folder ({holder}). "
            "Wait for it, stop it, or choose another folder."
        )


def is_locked(folder: Path) -> bool:
    """Whether a job holds the folder. This only asks: it never takes the lock."""
    if os.path.realpath(folder) in _held_here:
        return True
    try:
        descriptor = os.open(Path(folder, LOCK), os.O_RDONLY)
    except OSError:
        return False
    try:
        os.lockf(descriptor, os.F_TEST, 0)
    except OSError as error:
        return error.errno in HELD_BY_ANOTHER or _reported_lately(folder)
    finally:
        os.close(descriptor)
    return False


def _reported_lately(folder: Path) -> bool:
    progress = load_status(folder)
    age = time.time() - (last_report_time(folder) or 0)
    return progress is not None and progress.state == "running" and age < RECENT_SECONDS
