"""Joining the ranks of a job, and checking that they were launched well and have enough cores.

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

from mfabc_hpc.engines.codegen import cache as code_cache
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.runtime import crowded_cores, thread_pools
from mfabc_hpc.runtime.mpi.launchers import (
    cannot_start,
    check_operating_system,
    first_can_tell,
    first_number,
    launched_processes,
    launched_rank,
    launcher_advice,
)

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

    check_operating_system()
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
    # A thousand ranks that each read the sources would be felt by a shared file system.
    code_cache.adopt_source_hash(world.first(code_cache.source_hash), is_first=world.rank == 0)
    return world


def launch_findings(world: Ranks) -> list[Finding]:
    """What will make this job slow. This is collective."""
    nodes = _nodes(world)
    findings = []
    if crowded := [node for node in nodes if node.ranks > node.cores]:
        host, ranks, cores, _ = crowded[0]
        findings.append(crowded_cores(host, ranks=ranks, cores=cores, nodes=len(crowded)))
    if threaded := [node for node in nodes if node.threads > max(node.cores, node.ranks)]:
        host, _, cores, threads = threaded[0]
        names = [name for name in THREAD_VARIABLES if (first_number(name) or 1) > 1]
        variables = ", ".join(names) or "OMP_NUM_THREADS"
        findings.append(
            thread_pools(host, variables, threads=threads, cores=cores, nodes=len(threaded))
        )
    return findings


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


class Placement(NamedTuple):
    """Where one rank runs. `quota` is in cores, and is shared by the ranks of its `cgroup`."""

    host: str
    cores: frozenset[int]
    quota: float
    cgroup: str
    threads: int


class Node(NamedTuple):
    """The ranks and threads that a job puts on one host, and the cores that they may use."""

    host: str
    ranks: int
    cores: int
    threads: int


def usable_cores() -> frozenset[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def _nodes(world: Ranks) -> list[Node]:
    threads = max(first_number(name) or 1 for name in THREAD_VARIABLES)
    own = Placement(os.uname().nodename, usable_cores(), *cpu_quota(), threads)
    return nodes_of(world.gather(own))


def nodes_of(placements: Iterable[Placement]) -> list[Node]:
    """Add up the placements on each host."""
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
