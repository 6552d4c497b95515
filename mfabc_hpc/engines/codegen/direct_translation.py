"""A quicker way from a Python function to LLVM's IR, through the internals of a numba that we know.

`numba.njit` optimises each function and turns it into machine code, only to inline it afterwards.
Here the parts stay as IR until they are joined, and count no references to arrays. The results
have the same bits as those of `translation.py`.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numba
from numba import types
from numba.core import cgutils, codegen, compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, type_callable

from mfabc_hpc.engines.codegen.declarations import RAISED, undeclared
from mfabc_hpc.engines.codegen.translation import read_arguments, with_one_entry


@global_compiler_lock
def write_entry(function: Callable[..., int], plain_arguments: tuple[Any, ...]) -> str:
    """A module whose `entry(memory, number)` calls the function with the arguments in memory."""
    while undeclared:
        _declare(undeclared.pop())
    arguments_type = numba.typeof(plain_arguments)

    @intrinsic
    def call_with(_: Any, memory: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            fixed = read_arguments(context, builder, arguments_type, values[0])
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
    return with_one_entry(whole.library.get_llvm_str(), whole.fndesc.llvm_cfunc_wrapper_name)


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
