"""From a Python function to LLVM's IR, through numba's public interface for extensions.

This serves any release of numba. Only a launch that must compile imports it.
"""

import struct
from collections.abc import Callable
from itertools import count
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, register_jitable, type_callable

from mfabc_hpc.engines.codegen.declarations import RAISED, call_address, fused, undeclared
from mfabc_hpc.errors import InputError

_WORD = ir.IntType(64)
_OPTIONS = {"error_model": "numpy"}  # Division by zero gives infinity or NaN, and raises nothing.


def check_numba() -> None:
    """Refuse a setting or a Python with which nothing can be compiled."""
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but mfabc cannot run without compiling. Unset it, or set it "
            "to 0."
        )
    if struct.calcsize("P") != 8:
        raise InputError("mfabc needs a 64-bit Python.")


def write_entry(function: Callable[..., int], plain_arguments: tuple[Any, ...]) -> str:
    """A module whose `entry(memory, number)` calls the function with the arguments in memory."""
    while undeclared:
        register_jitable(forceinline=True, **_OPTIONS)(undeclared.pop())
    arguments_type = numba.typeof(plain_arguments)
    jitted = numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)

    @intrinsic
    def arguments_at(_: Any, memory: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return read_arguments(context, builder, arguments_type, values[0])

        return arguments_type(memory), generate

    @numba.cfunc(types.int64(types.voidptr, types.int64), **_OPTIONS)
    def entry(memory: Any, number: int) -> int:
        arguments = (*arguments_at(memory), number)
        try:
            return jitted(*arguments)
        except Exception:
            return RAISED

    return with_one_entry(entry.inspect_llvm(), entry.native_name)


def read_arguments(context: Any, builder: Any, arguments_type: Any, memory: Any) -> Any:
    """Emit code that builds a tuple from the words that `native.Bound` has laid out."""
    words, places = builder.bitcast(memory, _WORD.as_pointer()), count()

    def next_word() -> Any:
        return builder.load(builder.gep(words, [_WORD(next(places))]))

    def read(kind: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, [read(item) for item in kind])
        if isinstance(kind, types.Array):
            array = cgutils.create_struct_proxy(kind)(context, builder)  # with no owner
            array.nitems = next_word()
            array.itemsize = next_word()
            array.data = builder.inttoptr(next_word(), array.data.type)
            axes = types.UniTuple(types.int64, kind.ndim)
            array.shape = read(axes)
            array.strides = read(axes)
            return array._getvalue()
        if kind == types.float64:
            return builder.bitcast(next_word(), ir.DoubleType())
        return context.cast(builder, next_word(), types.int64, kind)

    return read(arguments_type)


def with_one_entry(module_text: str, name: str) -> str:
    """The module with this function renamed `entry`, and all others hidden."""
    module = binding.parse_assembly(module_text)
    for definition in module.functions:
        if definition.name == name:
            definition.name = "entry"
        elif not definition.is_declaration:
            definition.linkage = "internal"
    return str(module)


def register_helpers() -> None:
    """Let machine code find numba's own C library, as numba does when it first compiles."""
    check_numba()
    numba.njit(types.int64())(lambda: 0)


@type_callable(call_address)
def _type_call_address(_: Any) -> Any:
    return lambda address, arguments: types.int64


@lower_builtin(call_address, types.Integer, types.BaseTuple)
def _write_call_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    passed = []
    for index, kind in enumerate(signature.args[1]):
        value = builder.extract_value(values[1], index)
        if isinstance(kind, types.Array):
            value = cgutils.create_struct_proxy(kind)(context, builder, value=value).data
        passed.append(value)
    prototype = ir.FunctionType(_WORD, [value.type for value in passed])
    return builder.call(builder.inttoptr(values[0], prototype.as_pointer()), passed)


@type_callable(fused)
def _type_fused(_: Any) -> Any:
    return lambda a, b, c: types.float64(*[types.float64] * 3)


@lower_builtin(fused, *[types.float64] * 3)
def _write_fused(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fma(*values)
