"""numba functions, compiled once and bound to their arguments.

A call through numba's dispatcher checks the type of every array, which takes longer than a
whole ensemble, and its first call loads the compiler. Here the arguments are laid out in memory
once, and a warm start only loads machine code. In return the functions may not allocate.
"""

import ctypes
import struct
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.cache import identity_of, note_source

# MERGED: Marks the Python functions that numba compiles, as parts of those that are bound.
#
# numba takes longer to import than a small run takes, so it hears of them only when code is missing
# from the cache.


Function = TypeVar("Function", bound=Callable[..., Any])

undeclared: list[Callable[..., Any]] = []  # those that numba has yet to hear of


def compiled(function: Function) -> Function:
    """Let compiled code call this function. It may not allocate."""
    note_source(function)
    undeclared.append(function)
    return function


_Entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
RAISED = -(2**63)  # what a bound function returns where it raised an error


class Bound:
    """`function(*arguments, number) -> int`, with all but the last argument fixed.

    The arguments are C-ordered arrays, floats, integers, named tuples of these, and other bound
    functions, which compiled code calls through `call_bound`.
    """

    def __init__(self, function: Callable[..., int], *arguments: Any) -> None:
        self._name = function.__qualname__
        self._arguments = arguments  # the memory below points into their arrays
        plain = _plain(arguments)
        self._memory = ctypes.create_string_buffer(_pack(plain))
        address_of = machine.load(
            identity_of(function) + _describe(plain),
            lambda: _write_entry(function, plain),
        )
        self._entry = _Entry(address_of("entry"))
        self.addresses = address_of("entry"), ctypes.addressof(self._memory)

    def __call__(self, number: int = 0) -> int:
        if (result := self._entry(self._memory, number)) == RAISED:
            raise RuntimeError(f"the compiled function {self._name} raised an error")
        return result


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_plain, value))
    return value.addresses if isinstance(value, Bound) else value


def _pack(value: Any) -> bytes:
    """The value as numba lays it out in memory."""
    if isinstance(value, tuple):
        return b"".join(map(_pack, value))
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("a compiled function takes only arrays that are whole and in C order")
        no_owner = 0, 0
        fields = *no_owner, value.size, value.itemsize, value.ctypes.data
        return _pack((*fields, *value.shape, *value.strides))
    assert not isinstance(value, bool), "numba keeps a bool in one byte"
    return struct.pack("d" if isinstance(value, float) else "q", value)


_name_of = cache(str)  # numpy is slow to spell out a type


def _describe(value: Any) -> str:
    if isinstance(value, tuple):
        return f"{getattr(value, '_fields', '')}({','.join(map(_describe, value))})"
    if isinstance(value, np.ndarray):
        return f"{_name_of(value.dtype)}{value.ndim}"
    return "real" if isinstance(value, float) else "integer"


def _write_entry(function: Callable[..., int], plain_arguments: tuple[Any, ...]) -> str:
    from mfabc_hpc.engines.codegen.translation import write_entry

    return write_entry(function, plain_arguments)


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
