"""Compile on one rank, for all."""

from collections.abc import Callable
from typing import TypeVar

from mfabc_hpc.engines.codegen import cache
from mfabc_hpc.runtime.mpi.ranks import Ranks

T = TypeVar("T")


def compile_once(ranks: Ranks, build: Callable[[], T]) -> T:
    """Call `build`, which must send no message, on rank 0 and then on the rest.

    Rank 0 passes on its machine code, so only a rank on another kind of CPU needs the cache.
    """
    built: list[T] = []

    def build_first() -> dict[str, bytes]:
        built.append(build())
        return cache.in_memory

    cache.in_memory.update(ranks.first(build_first))
    return built[0] if built else build()
