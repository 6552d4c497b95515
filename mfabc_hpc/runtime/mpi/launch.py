"""Starting MPI, and catching the ways in which a launch goes wrong.

The command imports this before numpy, whose thread pools read their size only once.
"""

from __future__ import annotations

import math
import os
import sys
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime.mpi.launchers import (
    cannot_start,
    first_can_tell,
    first_number,
    launched_processes,
    launched_rank,
    launcher_advice,
)

# MERGED: How many cores the ranks on each node may use.


class Placement(NamedTuple):
    """Where one rank runs. `quota` is in cores, and is shared by the ranks of its `cgroup`."""

    host: str
    cores: frozenset[int]
    quota: float
    cgroup: str
    threads: int


class Node(NamedTuple):
    host: str
    ranks: int
    cores: int
    threads: int


def own_placement(threads: int) -> Placement:
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = os.sched_getaffinity(0) if has_affinity else range(os.cpu_count() or 1)
    return Placement(os.uname().nodename, frozenset(cores), *cpu_quota(), threads)


def nodes_of(placements: Iterable[Placement]) -> list[Node]:
    by_host = defaultdict(list)
    for placement in placements:
        by_host[placement.host].append(placement)
    nodes = []
    for host, here in by_host.items():
        allowed = frozenset().union(*(placement.cores for placement in here))
        quota = sum({placement.cgroup: placement.quota for placement in here}.values())
        cores = math.ceil(min(len(allowed), quota))
        nodes.append(Node(host, len(here), cores, sum(placement.threads for placement in here)))
    return nodes


def cpu_quota(root: Path = Path("/")) -> tuple[float, str]:
    """The tightest limit among this process's control groups and their parents, and its owner."""
    limits = [(math.inf, "")]
    for line in _text(root / "proc/self/cgroup").splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / controllers / level
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            fields = " ".join(_text(folder / file) for file in files).split()
            if len(fields) == 2 and all(field.isdecimal() for field in fields):
                limits.append((int(fields[0]) / int(fields[1]), str(folder)))
    return min(limits)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


if TYPE_CHECKING:
    from mfabc_hpc.runtime.mpi.ranks import Ranks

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
    return launched_rank() == 0


@cache
def join_world() -> Ranks:
    """All the ranks of the job. A process that runs alone does not start MPI."""
    from mfabc_hpc.runtime.mpi.ranks import Ranks

    launched = launched_processes()
    if launched == 1 and _running_mpi() is None:
        return Ranks()
    mpi = _running_mpi() or _start_mpi()
    if mpi.COMM_WORLD.size == 1:
        if (launched or 1) > 1 or not is_first_process():
            processes = f"{launched} processes" if launched else "processes"
            raise _mismatch(mpi, f"each of the {processes} would do the whole job alone")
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
        names = ", ".join(name for name in THREAD_VARIABLES if (first_number(name) or 1) > 1)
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
    if cannot_start(MPI.Get_library_version()):
        raise _mismatch(MPI, "MPI cannot start")
    MPI.Init_thread(MPI.THREAD_FUNNELED)
    return MPI


def _mismatch(mpi: Any, consequence: str) -> InputError:
    name, version = mpi.get_vendor()
    return _refusal(
        f"The launcher does not match the MPI library, {name} {'.'.join(map(str, version))}: "
        f"{consequence}. {launcher_advice(mpi.Get_library_version())} To use another library, "
        "name it in MPI4PY_LIBMPI; the `mpich` package, if installed, hides the site's."
    )


def _refusal(message: str) -> InputError:
    if launched_rank() == 1 and not first_can_tell():
        print(f"mfabc: error: {message}", file=sys.stderr, flush=True)
    if not is_first_process():
        time.sleep(2)  # The first to exit may get the others killed, before one has printed.
    return InputError(message)


def _nodes(world: Ranks) -> list[Node]:
    threads = max(first_number(name) or 1 for name in THREAD_VARIABLES)
    return nodes_of(world.gather(own_placement(threads)))


def _cores_of(nodes: list[Node]) -> str:
    first = nodes[0]
    others = f" (one of {len(nodes)} such nodes)" if len(nodes) > 1 else ""
    return f"{first.cores} core{'s' * (first.cores != 1)} on {first.host}{others}"
