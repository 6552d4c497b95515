"""Code for functions of one set of values. Each takes (parameters, state, results, case)."""

import ctypes
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.formulas import evaluate
from mfabc_hpc.engines.codegen.lanes import ARRAY, INTEGER, Code, Vector
from mfabc_hpc.model.formula import ZERO, Formula, Symbol

_Function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


class ScalarFunction(NamedTuple):
    """A function that returns a whole number. Each case lists (index in the results, formula)."""

    cases: Sequence[Iterable[tuple[int, Formula]]]
    returns: Formula = ZERO


def write_functions(
    parameters: Iterable[str], state: Iterable[str], functions: Mapping[str, ScalarFunction]
) -> str:
    """The IR of these functions, whose first two arrays hold the named values."""
    module = ir.Module()
    places = {name: (0, index) for index, name in enumerate(parameters)}
    places |= {name: (1, index) for index, name in enumerate(state)}
    for name, function in functions.items():
        _write(module, name, function, places)
    return str(module)


def _write(
    module: Any, name: str, function: ScalarFunction, places: Mapping[str, tuple[int, int]]
) -> None:
    code = Code(module, name, [ARRAY, ARRAY, ARRAY, INTEGER], width=1)
    *inputs, results, case = code.arguments

    def look_up(part: Formula) -> Vector | None:
        if not isinstance(part, Symbol):
            return None
        array, index = places[part.name]
        return code.load(inputs[array], index)

    for number, formulas in enumerate(function.cases):
        with code.builder.if_then(code.builder.icmp_signed("==", case, INTEGER(number))):
            # All are worked out before any is stored, so the results may overwrite the state.
            for index, value in [(i, evaluate(code, formula, look_up)) for i, formula in formulas]:
                code.store(value, results, index)
    code.finish(evaluate(code, function.returns, look_up).total())


def load_test(columns: Sequence[str], formula: Formula) -> Callable[[np.ndarray], np.ndarray]:
    """A function that says in which rows of an array the formula holds."""
    address_of = machine.load(
        f"rows {columns} {formula}", lambda: _write_row_code(columns, formula)
    )
    function = _Function(address_of("test"))

    def test(rows: np.ndarray) -> np.ndarray:
        rows, results = np.ascontiguousarray(rows, float), np.zeros(len(rows))
        function(rows.ctypes.data, results.ctypes.data, len(rows))
        return results != 0

    return test


def _write_row_code(columns: Sequence[str], formula: Formula) -> str:
    code = Code(ir.Module(), "test", [ARRAY, ARRAY, INTEGER], width=1)
    rows, results, count = code.arguments
    with code.count_down(count) as row:
        first = code.builder.mul(row, INTEGER(len(columns)))
        values: dict[Formula, Vector] = {
            Symbol(name): code.load(rows, first, index) for index, name in enumerate(columns)
        }
        code.store(evaluate(code, formula, values.get), results, row)
    code.finish()
    return str(code.module)
