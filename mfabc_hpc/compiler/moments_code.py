"""Code for the moment equations. Every function takes (parameters, state, results, number)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from llvmlite import ir

from mfabc_hpc.compiler.formula_code import evaluate
from mfabc_hpc.compiler.lanes import ARRAY, INTEGER, Code, Vector
from mfabc_hpc.compiler.model import Model
from mfabc_hpc.moments.equations import Equations, moment_equations
from mfabc_hpc.problem.algebra import derivative
from mfabc_hpc.problem.formula import ZERO, Formula, Symbol, substitute


class _Function:
    def __init__(self, module: Any, name: str, model: Model, equations: Equations) -> None:
        self.code = Code(module, name, [ARRAY, ARRAY, ARRAY, INTEGER], width=1)
        parameters, state, self._results, self.number = self.code.arguments
        self._places = {name: (parameters, i) for i, name in enumerate(model.parameters)}
        self._places |= {name: (state, i) for i, name in enumerate(equations.initial)}

    def value(self, formula: Formula) -> Vector:
        def look_up(part: Formula) -> Vector | None:
            return self.code.load(*self._places[part.name]) if isinstance(part, Symbol) else None

        return evaluate(self.code, formula, look_up)

    def give(self, results: Iterable[tuple[int, Formula]]) -> None:
        """All are worked out before any is stored, so the results may overwrite the state."""
        for index, value in [(index, self.value(formula)) for index, formula in results]:
            self.code.store(value, self._results, index)


def write_moments(model: Model, with_variances: bool, as_matrix: bool) -> str:
    """`slopes` gives dy/dt or, `as_matrix`, the entries of [A b] in dy/dt = A y + b."""
    module, equations = ir.Module(), moment_equations(model, with_variances)
    events = model.network.timed_events
    slopes = _matrix(equations) if as_matrix else enumerate(equations.slopes.values())
    for name, results in {
        "start": enumerate(equations.initial.values()),
        "event_times": enumerate(event.time for event in events),
        "slopes": slopes,
        "outputs": enumerate(equations.outputs),
    }.items():
        function = _Function(module, name, model, equations)
        function.give(results)
        function.code.finish(function.value(model.is_valid).total() if name == "start" else None)

    function = _Function(module, "jump", model, equations)
    builder, places = function.code.builder, {name: i for i, name in enumerate(equations.initial)}
    for number, jump in enumerate(equations.jumps):
        with builder.if_then(builder.icmp_signed("==", function.number, INTEGER(number))):
            function.give((places[name], formula) for name, formula in jump.items())
    function.code.finish()
    return str(module)


def _matrix(equations: Equations) -> Iterable[tuple[int, Formula]]:
    size, origin = len(equations.slopes), dict.fromkeys(equations.slopes, ZERO)
    for row, slope in enumerate(equations.slopes.values()):
        entries = [*(derivative(slope, name) for name in origin), substitute(slope, origin)]
        yield from enumerate(entries, start=row * (size + 1))
