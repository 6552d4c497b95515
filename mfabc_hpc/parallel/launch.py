"""Starting MPI, and catching the ways in which a launch goes wrong.

The command imports this before numpy, whose thread pools read their size only once.
"""

from __future__ import annotations

import os
import sys
import time
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from mfabc_hpc.errors import InputError
from mfabc_hpc.parallel.cores import Node, nodes_of, own_placement

if TYPE_CHECKING:
    from mfabc_hpc.parallel.ranks import Ranks

# The innermost launcher comes first: an mpirun may itself run inside a Slurm step.
SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PMI_ID", "PALS_RANKID")
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def limit_thread_pools() -> None:
    """The ranks are the parallelism: give each one thread, unless the user has said otherwise."""
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, "1")


def is_first_process() -> bool:
    """Whether to print. This holds for one process even where MPI could not start."""
    return not _first_number(*RANK_VARIABLES, "SLURM_PROCID")


@cache
def join_world() -> Ranks:
    """All the ranks of the job. A process that runs alone does not start MPI."""
    from mfabc_hpc.parallel.ranks import Ranks

    launched = _first_number(*SIZE_VARIABLES)
    if launched is None and _first_number(*RANK_VARIABLES) is None:
        launched = 1
    if launched == 1 and _running_mpi() is None:
        return Ranks()
    mpi = _running_mpi() or _start_mpi()
    if mpi.COMM_WORLD.size == 1:
        if launched is not None and launched > 1:
            raise _mismatch(mpi, f"each of the {launched} processes would do the whole job alone")
        return Ranks()
    world = Ranks(mpi.COMM_WORLD, crowded=True)  # Give way until we know that there is room.
    world.crowded = any(node.ranks > node.cores for node in _nodes(world))
    return world


def launch_warnings(world: Ranks) -> list[str]:
    """What will make this job slow. This is collective."""
    nodes = _nodes(world)
    warnings = []
    if crowded := [node for node in nodes if node.ranks > node.cores]:
        warnings.append(
            f"{crowded[0].ranks} ranks share {_cores_of(crowded)}. The results are the same, "
            "but at most one rank for each core is faster."
        )
    if threaded := [node for node in nodes if node.threads > max(node.cores, node.ranks)]:
        names = ", ".join(name for name in THREAD_VARIABLES if (_first_number(name) or 1) > 1)
        warnings.append(
            f"Thread pools may put {threaded[0].threads} threads on {_cores_of(threaded)}. "
            f"Set {names or 'OMP_NUM_THREADS'} to 1: mfabc uses ranks, not threads."
        )
    return warnings


def abort(status: int) -> None:
    """End all the ranks, where there are others that would wait for this one for ever."""
    mpi = _running_mpi()
    if mpi and mpi.COMM_WORLD.size > 1:
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError):
                stream.flush()
        time.sleep(0.1)  # A launcher drops the output that it has not yet passed on.
        mpi.COMM_WORLD.Abort(status)


def _running_mpi() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _start_mpi() -> Any:
    import mpi4py

    # Some mismatches end the process inside MPI_Init, so look at the library before calling it.
    mpi4py.rc.initialize = False
    mpi4py.rc.finalize = True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        raise _refusal(
            "A launcher started several processes, but no MPI library could be loaded. Load your "
            "site's MPI module, name its library in MPI4PY_LIBMPI, or `pip install mpich`."
        ) from None
    if _cannot_start(MPI.Get_library_version()):
        raise _mismatch(MPI, "MPI cannot start")
    MPI.Init_thread(MPI.THREAD_FUNNELED)
    return MPI


def _cannot_start(library: str) -> bool:
    offers_pmix = "PMIX_RANK" in os.environ
    offers_pmi = "PMI_FD" in os.environ or "PMI_PORT" in os.environ
    if library.startswith("MPICH Version"):
        return offers_pmix and not offers_pmi and "pmix" not in library.lower()
    if library.startswith("Open MPI") and not offers_pmix:
        return (offers_pmi or "SLURM_STEP_ID" in os.environ) and _open_mpi_lacks_pmi()
    return False


def _open_mpi_lacks_pmi() -> bool:
    """Some sites build Open MPI 4 with Slurm's or Cray's PMI. In doubt, let it try."""
    import subprocess

    try:
        parts = subprocess.check_output(["ompi_info", "--parsable"], timeout=30)
    except (OSError, subprocess.SubprocessError):
        return False
    return not any(b"mca:pmix:%s:" % name in parts for name in (b"s1", b"s2", b"cray"))


def _mismatch(mpi: Any, consequence: str) -> InputError:
    name, version = mpi.get_vendor()
    plugin = "pmix" if name == "Open MPI" else "pmi2"
    return _refusal(
        f"The launcher does not match the MPI library, {name} {'.'.join(map(str, version))}: "
        f"{consequence}. Use that library's own mpirun, or `srun --mpi={plugin}`. To use another "
        "library, name it in MPI4PY_LIBMPI; the `mpich` package, if installed, hides the site's."
    )


def _refusal(message: str) -> InputError:
    if not is_first_process():
        time.sleep(2)  # The first to exit may get the others killed, before one has printed.
    return InputError(message)


def _nodes(world: Ranks) -> list[Node]:
    threads = max(_first_number(name) or 1 for name in THREAD_VARIABLES)
    return nodes_of(world.gather(own_placement(threads)))


def _cores_of(nodes: list[Node]) -> str:
    first = nodes[0]
    others = f" (one of {len(nodes)} such nodes)" if len(nodes) > 1 else ""
    return f"{first.cores} core{'s' * (first.cores != 1)} on {first.host}{others}"


def _first_number(*names: str) -> int | None:
    values = (os.environ.get(name, "").partition(",")[0].strip() for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)
