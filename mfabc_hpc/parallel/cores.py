"""How many cores the ranks on each node may use."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple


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
