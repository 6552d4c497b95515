"""Findings about the machine that a job runs on. None of them changes a result."""

from mfabc_hpc.common.wording import counted
from mfabc_hpc.findings import declare


@declare("crowded-cores", "warning")
def crowded_cores(host: str, *, ranks: int, cores: int, nodes: int) -> str:
    """A node has more ranks than cores, so they take turns. Start at most one for each core."""
    return (
        f"{ranks} ranks share {_cores_on(host, cores, nodes)}. The results are the same, "
        "but at most one rank for each core is faster."
    )


@declare("thread-pools", "warning")
def thread_pools(host: str, variables: str, *, threads: int, cores: int, nodes: int) -> str:
    """Each rank may start several threads, which compete for the cores.

    Set the environment variables that the message names to 1.
    """
    return (
        f"Thread pools may put {threads} threads on {_cores_on(host, cores, nodes)}. "
        f"Set {variables} to 1: mfabc uses ranks, not threads."
    )


@declare("unsafe-cache", "warning")
def unsafe_cache(folder: str) -> str:
    """Other users could put machine code in the compile cache, so every job compiles afresh.

    Point MFABC_CACHE at a folder that only you can write to.
    """
    return (
        f"{folder}: other users can write to this folder, so it is not used as the compile cache, "
        "and every job compiles afresh. Set MFABC_CACHE to a folder that only you can write to "
        "(`mkdir -m 700` makes one)."
    )


def _cores_on(host: str, cores: int, nodes: int) -> str:
    others = f" (one of {nodes} such nodes)" if nodes > 1 else ""
    return f"{counted(cores, 'core')} on {host}{others}"
