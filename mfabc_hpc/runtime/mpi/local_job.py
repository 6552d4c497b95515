"""Calling a function on ranks that this process starts, watches and ends.

Each rank connects to a socket in a private folder. The errand goes down it, and then any signal. Up
it come the rank's process id, what it prints, and its reply. A rank whose socket closes stops, so
the job does not outlive this process. `local_rank.py` is the other end.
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
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, partial
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from mfabc_hpc.common.arguments import whole_number
from mfabc_hpc.data.problem import Overrides
from mfabc_hpc.errors import InputError, MfabcError, argument, how_to_resume, is_command, spelt
from mfabc_hpc.inference.preparation import ProblemOrPath
from mfabc_hpc.runtime.mpi.launch import THREAD_VARIABLES, join_world, own_placement
from mfabc_hpc.runtime.mpi.launchers import launcher_advice
from mfabc_hpc.runtime.mpi.local_rank import Errand, Reply, serve
from mfabc_hpc.runtime.progress import is_watched
from mfabc_hpc.runtime.stopping import StopRequests, parse_walltime

# MERGED: The command that starts ranks on this machine, with the launcher of mpi4py's own library.


_PATIENCE_SECONDS = 120
# A launcher that saw these would start ranks on a scheduler's other nodes, or join its job.
_OF_OUTER_JOBS = (
    *("SLURM_", "PBS_", "LSB_", "PE_HOSTFILE", "FLUX_", "PALS_", "COBALT_", "HYDRA_HOST_FILE"),
    *("PMI_", "PMIX_", "MPI_LOCAL", "OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte_"),
)
# Another process is asked, because a library that is loaded here could never be unloaded.
_WHICH_LIBRARY = """
import contextlib, mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print(" ".join(MPI.Get_library_version().replace("\\0", "").split()))
with contextlib.suppress(OSError):
    print(*{line[line.find("/"):] for line in open("/proc/self/maps") if "/libmpi" in line}, sep="")
"""


class _LauncherFamily(NamedTuple):
    """A launcher is of the family if its `--version` has one of the `marks`."""

    names: tuple[str, ...]
    marks: tuple[str, ...]
    options: tuple[str, ...] = ()


_HYDRA = _LauncherFamily(("mpiexec.hydra", "mpiexec", "mpirun"), ("HYDRA", "Intel(R) MPI"))
_OPEN_MPI = _LauncherFamily(
    ("mpiexec.openmpi", "mpiexec", "mpirun"),
    ("Open MPI", "OpenRTE"),
    ("--allow-run-as-root", "--oversubscribe", "--bind-to", "none"),
)
# Ranks on one machine need no network, and looking for a fast one takes seconds.
_DEFAULTS = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "127.0.0.0/8",
    **dict.fromkeys(THREAD_VARIABLES, "1"),
}


def job_environment() -> dict[str, str]:
    """The ranks import what this process would, also where it has changed `sys.path`."""
    own = {name: text for name, text in os.environ.items() if not name.startswith(_OF_OUTER_JOBS)}
    return _DEFAULTS | own | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}


def launch_command(ranks: int) -> list[str]:
    """Up to Python itself, whose arguments may follow."""
    launcher = _launcher(os.environ.get("MPI4PY_LIBMPI"), os.environ.get("PATH", ""))
    return [*launcher, "-n", str(ranks), sys.executable, "-P"]


@cache
def _launcher(chosen_library: str | None, search_path: str) -> tuple[str, ...]:
    """The answer holds until either argument changes."""
    version, *files = _output(sys.executable, "-P", "-c", _WHICH_LIBRARY).split("\n")
    if not version:
        raise InputError(
            f"{argument('ranks')}: no MPI library could be loaded. Install one with `pip install "
            "mpich`, load your site's MPI module, or name its library in MPI4PY_LIBMPI."
        )
    family = _OPEN_MPI if version.startswith("Open MPI") else _HYDRA
    for folder in () if "CRAY" in version else _folders(files, search_path):
        for path in (str(folder / name) for name in family.names):
            said = _output(path, "--version") if os.access(path, os.X_OK) else ""
            if any(mark in said for mark in family.marks):
                return path, *family.options
    raise InputError(
        f"{argument('ranks')}: found no mpiexec that belongs to the MPI library ({version[:30]}). "
        "Put its folder on PATH, or `pip install mpich`, which brings both. Or else leave out "
        f"{argument('ranks')}, and launch the job yourself. {launcher_advice(version)}"
    )


def _folders(library_files: list[str], search_path: str) -> Iterator[Path]:
    """The library's own installation comes first."""
    for file in filter(None, library_files):
        yield from (parent / "bin" for parent in Path(file).parents[:3])
    yield Path(sys.executable).parent
    yield from map(Path, filter(os.path.isabs, search_path.split(os.pathsep)))


def _output(*command: str) -> str:
    """Nothing, if it fails."""
    try:
        ended = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=job_environment(),
            timeout=_PATIENCE_SECONDS,
            start_new_session=True,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return ""
    return os.fsdecode(ended.stdout)


T = TypeVar("T")
_GLANCE_SECONDS, _GRACE_SECONDS = 0.05, 5.0
_LONGEST_FOLDER = 70  # A socket's whole path has room for about 100 bytes.
_LOG_LINES = 12
_SERVE = f"import sys; from {serve.__module__} import serve; serve(sys.argv[1])"


def call_on_ranks(ranks: int, work: Callable[[], T], is_watched: bool) -> T:
    """`work` is collective, and can be pickled. It `is_watched` if a bar may be drawn."""
    with ExitStack() as held:
        stops = held.enter_context(StopRequests(None))
        command = [*launch_command(ranks), "-c", _SERVE]
        is_short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER
        try:
            folder = tempfile.TemporaryDirectory(prefix="mfabc-", dir=None if is_short else "/tmp")
            address = str(Path(held.enter_context(folder), "socket"))
            listener = held.enter_context(socket.socket(socket.AF_UNIX))
            listener.bind(address)
            listener.listen(ranks)
            log = held.enter_context(tempfile.TemporaryFile())
            # In a session of its own, the launcher gets no Ctrl-C, at which it would kill the job.
            launcher = subprocess.Popen(
                [*command, address],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=job_environment() | {"COLUMNS": str(shutil.get_terminal_size().columns)},
                start_new_session=True,
            )
        except OSError as error:
            raise MfabcError(f"{argument('ranks')}: the job could not start ({error}).") from None
        encoding = getattr(sys.stderr, "encoding", None)
        job = _LocalJob(launcher, listener, Errand(work, is_command(), is_watched, encoding))
        held.callback(job.end)
        reply = job.follow(stops)
        if reply is None:
            raise _lost(launcher.returncode, log)
    if reply.error:
        raise reply.error
    return reply.value


class _LocalJob:
    def __init__(self, launcher: subprocess.Popen, listener: socket.socket, errand: Errand) -> None:
        self._launcher, self._listener, self._errand = launcher, listener, errand
        self._process_of: dict[Connection, int | None] = {}  # of the ranks that are alive
        self._told_to_stop: set[Connection] = set()
        self._reply: Reply | None = None

    def follow(self, stops: StopRequests) -> Reply | None:
        """Pass on output and signals until the job is over. None if it gave no reply."""
        while not (self._reply and self._reply.is_fatal):
            has_ended = self._launcher.poll() is not None
            sources: list[Any] = [self._listener, *self._process_of]
            ready = wait(sources, 0 if has_ended else _GLANCE_SECONDS)
            if has_ended and not ready:
                break
            for source in ready:
                if isinstance(source, Connection):
                    self._hear(source)
                else:
                    self._greet(Connection(self._listener.accept()[0].detach()))
            if reason := stops.reason():
                for rank in self._process_of.keys() - self._told_to_stop:
                    _send(rank, signal.SIGINT if reason == "Ctrl-C" else signal.Signals[reason])
                    self._told_to_stop.add(rank)
        return self._reply

    def end(self) -> None:
        self._listener.close()
        for rank, process in self._process_of.items():
            if process:
                with suppress(ProcessLookupError):
                    os.kill(process, signal.SIGKILL)
            rank.close()
        self._launcher.terminate()
        try:
            self._launcher.wait(_GRACE_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(self._launcher.pid, signal.SIGKILL)
            self._launcher.wait()

    def _greet(self, rank: Connection) -> None:
        self._process_of[rank] = None
        _send(rank, self._errand)

    def _hear(self, rank: Connection) -> None:
        try:
            message = rank.recv()
        except (EOFError, OSError):
            del self._process_of[rank]
            rank.close()
            return
        if isinstance(message, Reply):
            self._reply = message
        elif isinstance(message, int):
            self._process_of[rank] = message
        else:
            sys.stderr.write(message)
            sys.stderr.flush()


def _send(rank: Connection, message: Any) -> None:
    with suppress(OSError):  # A rank that has died is noticed when it is next heard.
        rank.send(message)


def _lost(status: int, log: IO[bytes]) -> MfabcError:
    log.seek(0)
    lines = [line for line in log.read().decode(errors="replace").splitlines() if line.strip("=- ")]
    said = "".join(f"\n  {line}" for line in lines[-_LOG_LINES:])
    return MfabcError(
        f"The ranks ended before the job did, with status {status}. If memory ran out, take "
        f"fewer. {how_to_resume()}" + (f" The launcher said:{said}" if said else "")
    )


# MERGED: `ranks=`: a workflow that starts its own MPI job.


_ALWAYS_ALLOWED, _MOST_FOR_A_CORE = 64, 4


def on_ranks(
    workflow: Callable[..., T],
    *,
    ranks: int,
    problem: ProblemOrPath,
    overrides: Overrides,
    walltime: str | None,
    **others: Any,
) -> T:
    """Takes all the workflow's arguments by name, and calls it on that many ranks."""
    from mfabc_hpc.readers.run_file.problem import load_problem

    deadline = time.monotonic() + (math.inf if walltime is None else parse_walltime(walltime))
    ranks, cores = whole_number("ranks", ranks), len(own_placement(1).cores)
    most = max(_ALWAYS_ALLOWED, _MOST_FOR_A_CORE * cores)
    if not 1 <= ranks <= most:
        raise InputError(
            f"{argument('ranks')}: {ranks} is not from 1 to {most}. They all run on this machine, "
            f"where {cores} would give each a core."
        )
    if (size := join_world().size) > 1:
        launcher = spelt(command="start the command", python="start Python")
        raise InputError(
            f"{argument('ranks')}: a launcher has started {size} ranks already. Leave out "
            f"{argument('ranks')} to use those, or {launcher} without mpirun or srun."
        )
    problem = load_problem(problem, overrides)
    if deadline < math.inf:
        minutes, seconds = divmod(max(1, round(deadline - time.monotonic())), 60)
        walltime = f"{minutes // 60}:{minutes % 60}:{seconds}"
    work = partial(workflow, problem, walltime=walltime, **others)
    return work() if ranks == 1 else call_on_ranks(ranks, work, is_watched())
