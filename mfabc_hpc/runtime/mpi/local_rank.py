"""One rank of a job that `local_job.py` has started."""

import io
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import nullcontext, suppress
from multiprocessing.connection import Client, Connection
from pathlib import Path
from typing import Any, NamedTuple

from mfabc_hpc.errors import MfabcError, as_command
from mfabc_hpc.runtime.mpi.launch import abort, is_first_process, join_world
from mfabc_hpc.runtime.stopping import trap_early

_ORPHAN_SECONDS = 3.0  # to reach a checkpoint, once the caller has died


class Task(NamedTuple):
    """The function that every rank calls, and how messages should look to its caller."""

    work: Callable[[], Any]
    is_command: bool
    is_watched: bool
    encoding: str | None


class Joined:
    """The message that MPI has started on all the ranks."""


class Reply(NamedTuple):
    """What the task returned or raised."""

    value: Any = None
    error: Exception | None = None

    @property
    def is_fatal(self) -> bool:
        """Our own errors reach all the ranks. Any other may leave some waiting for ever."""
        return self.error is not None and not isinstance(self.error, MfabcError)


class _Relay(io.TextIOBase):
    """Stands in for the standard error, and writes to the caller's."""

    def __init__(self, caller: Connection, task: Task) -> None:
        self._caller, self._task, self._lock = caller, task, threading.Lock()

    @property
    def encoding(self) -> str | None:  # type: ignore[override]
        return self._task.encoding

    def isatty(self) -> bool:
        return self._task.is_watched

    def write(self, text: str) -> int:
        self.send(text)
        return len(text)

    def send(self, message: object) -> None:
        with self._lock, suppress(OSError):
            self._caller.send(message)


def serve(address: str) -> None:
    """Do the task that comes from the socket at `address`, and send back the reply."""
    trap_early()
    try:
        # gforker would close these streams at the first byte that is not ASCII.
        with log_beside(address).open("ab") as log:
            os.dup2(log.fileno(), sys.stdout.fileno())
            os.dup2(log.fileno(), sys.stderr.fileno())
        caller = Client(address, "AF_UNIX")
        caller.send(os.getpid())
        os.environ.update(caller.recv())  # before numpy and MPI are loaded, which read it
        pickled = caller.recv_bytes()
    except (EOFError, OSError):
        _remove(address)
        sys.exit(1)
    threading.Thread(target=_listen, args=(caller, address), daemon=True).start()
    task: Task = pickle.loads(pickled)
    sys.stderr = relay = _Relay(caller, task)
    reply = _reply_to(task, relay)
    if is_first_process() or reply.is_fatal:
        relay.send(reply)
    if reply.is_fatal:
        abort(1)


def log_beside(address: str) -> Path:
    """The file for what the launcher and the ranks' libraries print."""
    return Path(address).with_name("log")


def _reply_to(task: Task, relay: _Relay) -> Reply:
    try:
        with as_command() if task.is_command else nullcontext():
            if join_world().rank == 0:
                relay.send(Joined())
            return Reply(task.work())
    except MfabcError as error:
        return Reply(error=error)
    except Exception as error:
        try:
            copy = pickle.loads(pickle.dumps(error))
        except Exception:
            copy = RuntimeError(repr(error))
        copy.add_note(f"On one of the job's ranks:\n{traceback.format_exc()}")
        return Reply(error=copy)


def _listen(caller: Connection, address: str) -> None:
    """Raise the signals that the caller sends, and stop once it has gone."""
    with suppress(EOFError, OSError):
        while True:
            os.kill(os.getpid(), caller.recv())
    _remove(address)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(_ORPHAN_SECONDS)
    os._exit(1)


def _remove(address: str) -> None:
    """Remove the folder that a killed caller has left behind."""
    with suppress(OSError):
        log_beside(address).unlink(missing_ok=True)
        Path(address).unlink(missing_ok=True)
        Path(address).parent.rmdir()
