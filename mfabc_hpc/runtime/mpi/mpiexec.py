"""The command and the environment that start ranks on this machine, and keep them off the network.

The launcher must belong to the MPI library that mpi4py loads. MPICH's `mpiexec.gforker` is taken
where there is one, since it opens no port. Hydra and Open MPI's launchers listen on every
interface, and have no setting against it.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from mfabc_hpc.errors import InputError, Stopped, argument, how_to_resume
from mfabc_hpc.runtime.mpi.launch import THREAD_VARIABLES
from mfabc_hpc.runtime.mpi.launchers import launcher_advice
from mfabc_hpc.runtime.stopping import received_signal

# The longest that a launch may show no sign of life. Imports from a busy file server take tens of
# seconds.
LAUNCH_SECONDS = 120.0
POLL_SECONDS = 0.02

_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
# Ranks on one machine talk through shared memory. Left alone, their libraries would also listen on
# its network interfaces, and take seconds to look for a fast one.
LOCAL_ONLY = {
    "UCX_TLS": "self,sm",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": _LOOPBACK,
    "I_MPI_FABRICS": "shm",
    "HYDRA_BOOTSTRAP": "fork",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "127.0.0.0/8",
}
# A launcher that saw these would call a scheduler, use its other nodes, or join its job.
_OUTER_JOB_PREFIXES = (
    *("SLURM_", "PBS_", "LSB_", "PE_HOSTFILE", "FLUX_", "PALS_", "COBALT_"),
    *("HYDRA_", "I_MPI_HYDRA_", "I_MPI_PMI", "MPIEXEC_", "MPI_LOCAL", "MPI_APPNUM"),
    *("PMI_", "PMIX_", "PRTE_MCA_plm", "PRTE_MCA_ras"),
    *("OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte_", "OMPI_MCA_plm", "OMPI_MCA_ras"),
)
# What the dynamic linker and Python read before any of our code runs.
_START_UP_PREFIXES = ("PATH", "HOME", "TMPDIR", "LANG", "LC_", "LD_", "DYLD_", "PYTHON")

# Another process is asked, because a library that is loaded here could never be unloaded.
_WHICH_LIBRARY = """
import contextlib, mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print(" ".join(MPI.Get_library_version().replace("\\0", "").split()))
with contextlib.suppress(OSError):
    print(*{line[line.find("/"):] for line in open("/proc/self/maps") if "/libmpi" in line}, sep="")
"""


class _Launcher(NamedTuple):
    """A kind of launcher, known by one of its file `names` and one of its `marks`.

    A mark is a text in its answer to `--version`.
    """

    names: tuple[str, ...]
    marks: tuple[str, ...]
    options: tuple[str, ...] = ()


_GFORKER = _Launcher(("mpiexec.gforker",), ("-usize",))  # It answers with its usage.
_HYDRA = _Launcher(("mpiexec.hydra", "mpiexec", "mpirun"), ("HYDRA", "Intel(R) MPI"))
_OPEN_MPI = _Launcher(
    ("mpiexec.openmpi", "mpiexec", "mpirun"),
    ("Open MPI", "OpenRTE"),
    ("--allow-run-as-root", "--oversubscribe", "--bind-to", "none"),
)


def launcher() -> tuple[str, ...]:
    """The launcher's path and options, which `-n` and a command may follow."""
    return _find_launcher(os.environ.get("MPI4PY_LIBMPI"), os.environ.get("PATH", ""))


def rank_environment() -> dict[str, str]:
    """The environment of the ranks. They import what this process would, by its `sys.path`."""
    inherited = {
        name: text for name, text in os.environ.items() if not name.startswith(_OUTER_JOB_PREFIXES)
    }
    python_path = os.pathsep.join(map(os.path.abspath, sys.path))
    one_thread = dict.fromkeys(THREAD_VARIABLES, "1")
    return one_thread | inherited | LOCAL_ONLY | {"PYTHONPATH": python_path}


def launcher_environment(path: str) -> dict[str, str]:
    """As much of the ranks' environment as this launcher can pass on.

    gforker fails with more than 193 variables, and a cluster's modules often set more.
    """
    whole = rank_environment()
    if Path(path).name not in _GFORKER.names:
        return whole
    return {name: text for name, text in whole.items() if name.startswith(_START_UP_PREFIXES)}


def stopped_in_launch(reason: str) -> Stopped:
    return Stopped(f"stopped on {reason}, before the ranks had started. {how_to_resume()}")


def kill_group(process: subprocess.Popen) -> None:
    """End a process that has a session of its own, and all that it has started there."""
    with suppress(ProcessLookupError, PermissionError):  # The second is macOS's word for the first.
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


@cache
def _find_launcher(chosen_library: str | None, search_path: str) -> tuple[str, ...]:
    """Search for the launcher. The answer holds until either argument changes."""
    printed, _ = _output(sys.executable, "-P", "-c", _WHICH_LIBRARY)
    version, *files = printed.split("\n")
    if not version:
        raise InputError(
            f"{argument('ranks')}: no MPI library could be loaded. Install one with `pip install "
            "mpich`, load your site's MPI module, or name its library in MPI4PY_LIBMPI."
        )
    kinds = [_OPEN_MPI] if version.startswith("Open MPI") else [_GFORKER, _HYDRA]
    folders = [] if "CRAY" in version else _folders(files, search_path)
    for folder in folders:
        for kind in kinds:
            for path in (str(folder / name) for name in kind.names):
                answer = "".join(_output(path, "--version")) if os.access(path, os.X_OK) else ""
                if any(mark in answer for mark in kind.marks):
                    return path, *kind.options
    raise InputError(
        f"{argument('ranks')}: found no mpiexec that belongs to the MPI library ({version[:30]}). "
        "Put its folder on PATH, or `pip install mpich`, which brings both. Or else leave out "
        f"{argument('ranks')}, and launch the job yourself. {launcher_advice(version)}"
    )


def _folders(library_files: list[str], search_path: str) -> Iterator[Path]:
    """Where launchers may be. The library's own installation comes first."""
    for file in filter(None, library_files):
        yield from (parent / "bin" for parent in Path(file).parents[:3])
    yield Path(sys.executable).parent
    yield from map(Path, filter(os.path.isabs, search_path.split(os.pathsep)))


def _output(*command: str) -> tuple[str, str]:
    """A command's standard output and error, or nothing where it cannot be started."""
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=errors,
                env=rank_environment(),
                start_new_session=True,
            )
        except OSError:
            return "", ""
        try:
            _wait_for(process)
        finally:
            kill_group(process)
        output.seek(0)
        errors.seek(0)
        return os.fsdecode(output.read()), os.fsdecode(errors.read())


def _wait_for(process: subprocess.Popen) -> None:
    """Wait until it ends or its time is up, unless the user stops us."""
    deadline = time.monotonic() + LAUNCH_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        if reason := received_signal():
            raise stopped_in_launch(reason)
        with suppress(subprocess.TimeoutExpired):
            process.wait(POLL_SECONDS)
