"""What compiled code may call: Python functions that are marked for numba, and two intrinsics.

numba takes longer to import than a small run takes, so it hears of these only when code is missing
from the cache. Other folders import them from `native.py`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from mfabc_hpc.engines.codegen.cache import note_source

Function = TypeVar("Function", bound=Callable[..., Any])

RAISED = -(2**63)  # what a bound function returns where it raised an error
undeclared: list[Callable[..., Any]] = []  # those that numba has yet to hear of


def compiled(function: Function) -> Function:
    """Let compiled code call this function. It may not allocate."""
    note_source(function)
    undeclared.append(function)
    return function


def call_address(address: int, arguments: tuple[Any, ...]) -> int:
    """Call generated code that returns an integer. An array goes as a pointer to its data."""
    raise TypeError("only compiled code can call an address")


def fused(a: float, b: float, c: float) -> float:
    """a·b + c, rounded once."""
    raise TypeError("only compiled code can fuse a product with a sum")


@compiled
def call_bound(bound: Any, number: int) -> int:
    result = call_address(bound[0], (bound[1], number))
    if result == RAISED:
        raise RuntimeError
    return result
