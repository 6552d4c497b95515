"""numba functions, compiled once and bound to their arguments.

A call through numba's dispatcher checks the type of every array, which takes longer than a
whole ensemble, and its first call loads the compiler. Here the arguments are laid out in memory
once, and a warm start only loads machine code. In return the functions may not allocate.
"""

import ctypes
import struct
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.cache import identity_of
from mfabc_hpc.engines.codegen.declarations import RAISED, call_address, call_bound, compiled, fused

__all__ = ["Bound", "call_address", "call_bound", "compiled", "fused"]

# The releases of numba whose internals `direct_translation.py` has been tested with.
KNOWN_NUMBA = ("0.68.",)

_Entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)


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
            f"{identity_of(function)}{_describe(plain)}{_knows_numba()}",
            lambda: _write_entry(function, plain),
        )
        self._entry = _Entry(address_of("entry"))
        self.addresses = address_of("entry"), ctypes.addressof(self._memory)

    def __call__(self, number: int = 0) -> int:
        if (result := self._entry(self._memory, number)) == RAISED:
            raise RuntimeError(f"the compiled function {self._name} raised an error")
        return result


def _plain(value: Any) -> Any:
    """The value with each bound function replaced by its addresses."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_plain, value))
    return value.addresses if isinstance(value, Bound) else value


def _pack(value: Any) -> bytes:
    """The value as 64-bit words, which `translation.read_arguments` reads."""
    if isinstance(value, tuple):
        return b"".join(map(_pack, value))
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError("a compiled function takes only arrays that are whole and in C order")
        return _pack((value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides))
    assert not isinstance(value, bool), "pass a flag as an integer"
    return struct.pack("d" if isinstance(value, float) else "q", value)


_name_of = cache(str)  # numpy is slow to spell out a type


def _describe(value: Any) -> str:
    """The value's type, for the cache's key."""
    if isinstance(value, tuple):
        return f"{getattr(value, '_fields', '')}({','.join(map(_describe, value))})"
    if isinstance(value, np.ndarray):
        return f"{_name_of(value.dtype)}{value.ndim}"
    return "real" if isinstance(value, float) else "integer"


def _knows_numba() -> bool:
    return machine.numba_version().startswith(KNOWN_NUMBA)


def _write_entry(function: Callable[..., int], plain_arguments: tuple[Any, ...]) -> str:
    from mfabc_hpc.engines.codegen import translation

    translation.check_numba()
    if _knows_numba():
        from mfabc_hpc.engines.codegen import direct_translation

        return direct_translation.write_entry(function, plain_arguments)
    return translation.write_entry(function, plain_arguments)
