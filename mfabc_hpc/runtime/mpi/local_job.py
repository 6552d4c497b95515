"""`ranks=`: calling a function on ranks that this process starts, watches and ends.

Each rank connects to a socket in a private folder. Its environment and the task go down it, and
then any signal. Up it come the rank's process id, word that MPI has started, what it prints, and
its reply. A rank whose socket closes stops, so the job does not outlive this process.
`local_rank.py` is the other end.
"""

import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import IO, Any, TypeVar

from mfabc_hpc.common.arguments import whole_number
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.errors import (
    InputError,
    MfabcError,
    Stopped,
    argument,
    how_to_resume,
    is_command,
    spelt,
)
from mfabc_hpc.runtime.mpi import mpiexec
from mfabc_hpc.runtime.mpi.launch import join_world, usable_cores
from mfabc_hpc.runtime.mpi.local_rank import Joined, Reply, Task, log_beside, serve
from mfabc_hpc.runtime.progress import duration, is_watched
from mfabc_hpc.runtime.stopping import StopRequests, parse_walltime, received_signal

T = TypeVar("T")

# More ranks than both of these allow would be a slip of the keyboard, and could fill the memory.
_ALWAYS_ALLOWED, _MOST_FOR_A_CORE = 64, 4
_EXIT_SECONDS = 5.0  # for a launcher to end, once it has no more to do
_SIGTERM_SECONDS = 30.0  # for the ranks to reach a checkpoint, which is what Slurm gives them
_LONGEST_FOLDER = 70  # A socket's whole path has room for about 100 bytes.
_LOG_LINES = 12
_SERVE = f"import sys; from {serve.__module__} import serve; serve(sys.argv[1])"


def start_ranks(
    ranks: int,
    workflow: Callable[..., T],
    problem: Problem | str | os.PathLike[str],
    overrides: Overrides,
    walltime: str | None,
) -> T:
    """Read the problem here, and call `workflow(problem, walltime=what is left)` on new ranks."""
    from mfabc_hpc.readers.run_file.problem import load_problem

    deadline = time.monotonic() + (math.inf if walltime is None else parse_walltime(walltime))
    ranks = whole_number("ranks", ranks)
    _check_can_start(ranks)
    problem = load_problem(problem, overrides)
    if deadline < math.inf:
        minutes, seconds = divmod(max(1, round(deadline - time.monotonic())), 60)
        walltime = f"{minutes // 60}:{minutes % 60}:{seconds}"
    work = partial(workflow, problem, walltime=walltime)
    return work() if ranks == 1 else call_on_ranks(ranks, work, is_watched())


def _check_can_start(ranks: int) -> None:
    if (size := join_world().size) > 1:
        launcher = spelt(command="start the command", python="start Python")
        raise InputError(
            f"{argument('ranks')}: a launcher has started {size} ranks already. Leave out "
            f"{argument('ranks')} to use those, or {launcher} without mpirun or srun."
        )
    cores = len(usable_cores())
    most = max(_ALWAYS_ALLOWED, _MOST_FOR_A_CORE * cores)
    if not 1 <= ranks <= most:
        raise InputError(
            f"{argument('ranks')}: {ranks} is not from 1 to {most}. They all run on this machine, "
            f"where {cores} would give each a core."
        )


def call_on_ranks(ranks: int, work: Callable[[], T], is_watched: bool) -> T:
    """Start ranks that all call `work`, and return rank 0's result or raise its error.

    `work` must survive pickling. The job `is_watched` if it may draw a progress bar.
    """
    task = Task(work, is_command(), is_watched, getattr(sys.stderr, "encoding", None))
    with StopRequests(None), ExitStack() as held:
        command = [*mpiexec.launcher(), "-n", str(ranks), sys.executable, "-P", "-c", _SERVE]
        try:
            listener = _listen(held, ranks)
            log = held.enter_context(log_beside(listener.getsockname()).open("a+b"))
            # In a session of its own, the launcher gets no Ctrl-C, at which it would kill the job.
            launcher = subprocess.Popen(
                [*command, listener.getsockname()],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=mpiexec.launcher_environment(command[0]),
                start_new_session=True,
            )
        except OSError as error:
            raise MfabcError(f"{argument('ranks')}: the job could not start ({error}).") from None
        job = _LocalJob(launcher, listener, log, task)
        held.callback(job.end)
        reply = job.follow()
    if reply.error:
        raise reply.error
    return reply.value


def _listen(held: ExitStack, ranks: int) -> socket.socket:
    """A socket in a folder that only this user can enter."""
    is_short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER
    folder = tempfile.TemporaryDirectory(prefix="mfabc-", dir=None if is_short else "/tmp")
    address = str(Path(held.enter_context(folder), "socket"))
    listener = held.enter_context(socket.socket(socket.AF_UNIX))
    listener.bind(address)
    listener.listen(ranks)
    return listener


class _LocalJob:
    """The caller's view of a launcher and its ranks.

    Only the work itself may take any time. Starting, stopping on SIGTERM and exiting each have a
    deadline.
    """

    def __init__(
        self, launcher: subprocess.Popen, listener: socket.socket, log: IO[bytes], task: Task
    ) -> None:
        self._launcher, self._listener, self._log, self._task = launcher, listener, log, task
        self._process_of: dict[Connection, int | None] = {}  # of the ranks that are alive
        self._has_started = False
        self._stop_reason: str | None = None
        self._reply: Reply | None = None
        self._deadline = time.monotonic() + mpiexec.LAUNCH_SECONDS

    def follow(self) -> Reply:
        """Pass on output and signals until the job is over, and return its reply."""
        while not (self._reply and self._reply.is_fatal):
            has_ended = self._launcher.poll() is not None
            sources: list[Any] = [self._listener, *self._process_of]
            ready = wait(sources, 0 if has_ended else mpiexec.POLL_SECONDS)
            if not ready and (has_ended or time.monotonic() > self._deadline):
                break
            for source in ready:
                if isinstance(source, Connection):
                    self._receive(source)
                else:
                    self._accept()
            self._pass_on_stop()
        if self._reply is None:
            raise self._failure()
        return self._reply

    def end(self) -> None:
        """Leave no process behind."""
        self._listener.close()
        for rank, process in self._process_of.items():
            if process:
                with suppress(ProcessLookupError):
                    os.kill(process, signal.SIGKILL)
            rank.close()
        self._launcher.terminate()
        try:
            with suppress(subprocess.TimeoutExpired):
                self._launcher.wait(_EXIT_SECONDS)
        finally:
            mpiexec.kill_group(self._launcher)

    def _accept(self) -> None:
        rank = Connection(self._listener.accept()[0].detach())
        self._process_of[rank] = None
        if not self._has_started:
            self._deadline = time.monotonic() + mpiexec.LAUNCH_SECONDS
        columns = str(shutil.get_terminal_size().columns)
        _send(rank, mpiexec.rank_environment() | {"COLUMNS": columns})
        _send(rank, self._task)

    def _receive(self, rank: Connection) -> None:
        try:
            message = rank.recv()
        except (EOFError, OSError):
            del self._process_of[rank]
            rank.close()
            if not self._has_started or not self._process_of:
                self._end_within(_EXIT_SECONDS)
            return
        if isinstance(message, Joined):
            self._has_started, self._deadline = True, math.inf
        elif isinstance(message, Reply):
            self._reply = message
            self._end_within(_EXIT_SECONDS)
        elif isinstance(message, int):
            self._process_of[rank] = message
        else:
            sys.stderr.write(message)
            sys.stderr.flush()

    def _pass_on_stop(self) -> None:
        reason = received_signal()
        if reason and not self._has_started:
            raise mpiexec.stopped_in_launch(reason)
        if reason and not self._stop_reason:
            self._stop_reason = reason
            for rank in self._process_of:
                _send(rank, signal.SIGINT if reason == "Ctrl-C" else signal.Signals[reason])
        if received_signal(signal.SIGTERM):
            self._end_within(_SIGTERM_SECONDS)

    def _end_within(self, seconds: float) -> None:
        self._deadline = min(self._deadline, time.monotonic() + seconds)

    def _failure(self) -> MfabcError:
        """Why the job gave no reply."""
        status = self._launcher.poll()
        if status is None and received_signal(signal.SIGTERM):
            return Stopped(
                f"stopped on SIGTERM. The ranks reached no new checkpoint in "
                f"{duration(_SIGTERM_SECONDS)}, and were killed. {how_to_resume()}"
            )
        self._log.seek(0)
        lines = self._log.read().decode(errors="replace").splitlines()
        lines = [line for line in lines if line.strip("=- ")][-_LOG_LINES:]
        log = "\n  ".join([" The launcher said:", *lines]) if lines else ""
        if not self._has_started:
            ending = "gave up waiting" if status is None else "the launcher ended"
            return MfabcError(
                f"{argument('ranks')}: the ranks did not start ({ending}). Leave out "
                f"{argument('ranks')} to run on one core, or launch the job yourself.{log}"
            )
        # gforker's status is 0 where a rank was killed.
        with_status = f", with status {status}" if status else ""
        return MfabcError(
            f"The ranks ended before the job did{with_status}. If memory ran out, take fewer. "
            f"{how_to_resume()}{log}"
        )


def _send(rank: Connection, message: Any) -> None:
    with suppress(OSError):  # A rank that has died is noticed when it is next heard.
        rank.send(message)
