"""Code for functions of one set of values. Each takes (parameters, state, results, case)."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from mfabc_hpc.compiler.formula_code import evaluate
from mfabc_hpc.compiler.lanes import ARRAY, INTEGER, Code, Vector
from mfabc_hpc.problem.formula import ZERO, Formula, Symbol


class ScalarFunction(NamedTuple):
    """Each case lists (index in the results, formula). The function returns a whole number."""

    cases: Sequence[Iterable[tuple[int, Formula]]]
    returns: Formula = ZERO


def write_functions(
    parameters: Iterable[str], state: Iterable[str], functions: Mapping[str, ScalarFunction]
) -> str:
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
