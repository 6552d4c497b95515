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

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, datamodel, externals
from numba.extending import intrinsic

from mfabc_hpc.compiler import machine
from mfabc_hpc.compiler.cache import identity_of
from mfabc_hpc.compiler.inlining import compiled, translate
from mfabc_hpc.errors import MfabcError

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_Entry = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
_RAISED = -(2**63)  # what a bound function returns where it raised an error
_ARRAY_FIELDS = ["meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides"]


class Bound:
    """`function(*arguments, number) -> int`, with all but the last argument fixed.

    The arguments are C-ordered arrays, floats, integers, named tuples of these, and other bound
    functions, which compiled code calls through `call_bound`.
    """

    def __init__(self, function: Callable[..., int], *arguments: Any) -> None:
        check_array_layout()
        self._name = function.__qualname__
        self._arguments = arguments  # the memory below points into their arrays
        plain = _plain(arguments)
        self._memory = ctypes.create_string_buffer(_pack(plain))
        address_of = machine.load(
            identity_of(function) + _describe(plain),
            lambda: _write_entry(function, numba.typeof(plain)),
        )
        self._entry = _Entry(address_of("entry"))
        self.addresses = address_of("entry"), ctypes.addressof(self._memory)

    def __call__(self, number: int = 0) -> int:
        if (result := self._entry(self._memory, number)) == _RAISED:
            raise RuntimeError(f"the compiled function {self._name} raised an error")
        return result


@cache
def check_array_layout() -> None:
    """`_pack` writes arrays as numba keeps them, which is no part of numba's promises."""
    model = datamodel.default_manager[types.Array(types.float64, 1, "C")]
    if list(model._fields) != _ARRAY_FIELDS or struct.calcsize("P") != 8:
        raise MfabcError(
            f"numba {numba.__version__} lays out arrays in a way that mfabc does not know. "
            "Install the version that mfabc-hpc asks for, on a 64-bit Python."
        )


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


def _write_entry(function: Callable[..., int], arguments_type: Any) -> str:
    @intrinsic
    def call_with(_: Any, memory: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            layout = context.get_data_type(arguments_type).as_pointer()
            fixed = context.unpack_value(
                builder, arguments_type, builder.bitcast(values[0], layout)
            )
            arguments = [*cgutils.unpack_tuple(builder, fixed), values[1]]
            callee = translate(function, (*arguments_type, types.int64))
            context.add_linking_libs([callee.library])
            status, result = context.call_internal_no_propagate(
                builder, callee.fndesc, callee.signature, arguments
            )
            result = context.cast(builder, result, callee.signature.return_type, types.int64)
            return builder.select(status.is_error, result.type(_RAISED), result)

        return types.int64(memory, number), generate

    def entry(memory: Any, number: int) -> int:
        return call_with(memory, number)

    callback = numba.cfunc(types.int64(types.voidptr, types.int64), **_OPTIONS)(entry)
    module = binding.parse_assembly(callback.inspect_llvm())
    for definition in module.functions:
        if definition.name == callback.native_name:
            definition.name = "entry"
        elif not definition.is_declaration:
            definition.linkage = "internal"
    return str(module)


@intrinsic
def call_address(_: Any, address: Any, arguments: Any) -> Any:
    """Call generated code that returns an integer. An array goes as a pointer to its data."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        passed = []
        for index, kind in enumerate(arguments):
            value = builder.extract_value(values[1], index)
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            passed.append(value)
        prototype = ir.FunctionType(ir.IntType(64), [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], prototype.as_pointer()), passed)

    return types.int64(address, arguments), generate


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once."""
    real = types.float64
    return real(real, real, real), lambda context, builder, signature, values: builder.fma(*values)


@compiled
def call_bound(bound: Any, number: int) -> int:
    result = call_address(bound[0], (bound[1], number))
    if result == _RAISED:
        raise RuntimeError
    return result


# numba's code may name helpers of its own, which it otherwise registers when it first compiles.
externals.c_math_functions.install(None)
