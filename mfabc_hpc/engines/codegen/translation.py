"""From a Python function to LLVM's IR, by numba. Only a launch that must compile imports this.

`numba.njit` would optimise each function and turn it into machine code, and again for every literal
that it is called with, only to inline it afterwards. That is half of a cold start.
"""

import struct
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, codegen, compiler, datamodel
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, type_callable

from mfabc_hpc.engines.codegen.native import RAISED, call_address, fused, undeclared
from mfabc_hpc.errors import MfabcError

_ARRAY_FIELDS = ["meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides"]


@global_compiler_lock
def write_entry(function: Callable[..., int], plain_arguments: tuple[Any, ...]) -> str:
    """A module whose `entry(memory, number)` calls the function with the arguments in memory."""
    _check_array_layout()
    while undeclared:
        _declare(undeclared.pop())
    arguments_type = numba.typeof(plain_arguments)

    @intrinsic
    def call_with(_: Any, memory: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            layout = context.get_data_type(arguments_type).as_pointer()
            fixed = context.unpack_value(
                builder, arguments_type, builder.bitcast(values[0], layout)
            )
            arguments = [*cgutils.unpack_tuple(builder, fixed), values[1]]
            callee = _to_ir(function, (*arguments_type, types.int64))
            context.add_linking_libs([callee.library])
            status, result = context.call_internal_no_propagate(
                builder, callee.fndesc, callee.signature, arguments
            )
            result = context.cast(builder, result, callee.signature.return_type, types.int64)
            return builder.select(status.is_error, result.type(RAISED), result)

        return types.int64(memory, number), generate

    def entry(memory: Any, number: int) -> int:
        return call_with(memory, number)

    whole = _to_ir(entry, (types.voidptr, types.int64), is_entry=True)
    whole.library.finalize()
    module = binding.parse_assembly(whole.library.get_llvm_str())
    for definition in module.functions:
        if definition.name == whole.fndesc.llvm_cfunc_wrapper_name:
            definition.name = "entry"
        elif not definition.is_declaration:
            definition.linkage = "internal"
    return str(module)


def register_helpers() -> None:
    """Let machine code find the functions of numba's own C library."""
    cpu_target.target_context.refresh()


def _check_array_layout() -> None:
    """A bound function's arrays are written as numba keeps them, which it does not promise."""
    model = datamodel.default_manager[types.Array(types.float64, 1, "C")]
    if list(model._fields) != _ARRAY_FIELDS or struct.calcsize("P") != 8:
        raise MfabcError(
            f"numba {numba.__version__} lays out arrays in a way that mfabc does not know. "
            "Install the version that mfabc-hpc asks for, on a 64-bit Python."
        )


def _declare(function: Callable[..., Any]) -> None:
    @wraps(function)
    def infer_types(*arguments: Any) -> Any:
        return _to_ir(function, tuple(map(types.unliteral, arguments))).signature

    def write_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _to_ir(function, signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    type_callable(function)(lambda _: infer_types)
    lower_builtin(function, types.VarArg(types.Any))(write_call)


@cache
def _to_ir(function: Callable[..., Any], arguments: tuple[Any, ...], is_entry: bool = False) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.forceinline = True
    flags.no_cfunc_wrapper, flags.nrt, flags.error_model = not is_entry, False, "numpy"
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = (_WholeLibrary if is_entry else _PartLibrary)(
        contexts[1].codegen(), function.__name__
    )
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library=library)


class _WholeLibrary(codegen.JITCodeLibrary):
    """Is optimised, but stays as IR."""

    def _optimize_functions(self, module: Any) -> None:
        """As numba's, which also sets up its passes for each function that is only declared."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager()
                passes.run(function, builder)

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartLibrary(_WholeLibrary):
    """Is left for its caller to optimise."""

    def _optimize_final_module(self) -> None:
        pass


@type_callable(call_address)
def _type_call_address(_: Any) -> Any:
    return lambda address, arguments: types.int64


@lower_builtin(call_address, types.Integer, types.BaseTuple)
def _write_call_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    passed = []
    for index, kind in enumerate(signature.args[1]):
        value = builder.extract_value(values[1], index)
        if isinstance(kind, types.Array):
            value = context.make_array(kind)(context, builder, value).data
        passed.append(value)
    prototype = ir.FunctionType(ir.IntType(64), [value.type for value in passed])
    return builder.call(builder.inttoptr(values[0], prototype.as_pointer()), passed)


@type_callable(fused)
def _type_fused(_: Any) -> Any:
    return lambda a, b, c: types.float64(*[types.float64] * 3)


@lower_builtin(fused, *[types.float64] * 3)
def _write_fused(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.fma(*values)
