"""Python functions that numba compiles only as parts of others.

`numba.njit` would optimise each and turn it into machine code, and again for every literal that it
is called with, only to inline it afterwards. That is half of a cold start.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

from numba import types
from numba.core import codegen, compiler
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable

from mfabc_hpc.compiler.cache import note_source

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Let compiled code call this function. It may not allocate."""
    note_source(function)

    @wraps(function)
    def infer_types(*arguments: Any) -> Any:
        return translate(function, tuple(map(types.unliteral, arguments))).signature

    def write_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = translate(function, signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    type_callable(function)(lambda _: infer_types)
    lower_builtin(function, types.VarArg(types.Any))(write_call)
    return function


@cache
def translate(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
    flags.nrt, flags.error_model = False, "numpy"
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = _Unfinished(cpu_target.target_context.codegen(), function.__name__)
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library=library)


class _Unfinished(codegen.JITCodeLibrary):
    """Stays as IR, for its caller to optimise."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
