"""Turn a model's numbers into parameters, so that other numbers need no new machine code."""

from dataclasses import replace

import numpy as np

from mfabc_hpc.model.formula import ZERO, Call, Formula, Number, Symbol, call
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import Use, rewrite_formulas


def with_numbers_as_parameters(model: Model) -> tuple[Model, np.ndarray]:
    """The model with a new first parameter in place of each number, and their values.

    A number stays where the engines choose their method by it, so that the draws are the same: a
    whole exponent, a sign, and a 0 that may switch a reaction off.
    """
    names: list[str] = []
    values: list[float] = []
    done: dict[tuple[Formula, bool], Formula] = {}

    def lifted(formula: Formula, keeps_zeros: bool) -> Formula:
        match formula:
            case Number(value) if value < 0:
                return call("neg", lifted(Number(-value), keeps_zeros))
            case Number(value) if not (keeps_zeros and formula == ZERO):
                names.append(f"(number {len(names)})")
                values.append(value)
                return Symbol(names[-1])
            case Call("*", factors):
                return call("*", *(lifted(factor, keeps_zeros) for factor in factors))
            case Call():
                # Reactions that have a factor in common must still be seen to.
                if (formula, keeps_zeros) not in done:
                    done[formula, keeps_zeros] = with_arguments_lifted(formula, keeps_zeros)
                return done[formula, keeps_zeros]
        return formula

    def with_arguments_lifted(formula: Call, keeps_zeros: bool) -> Formula:
        match formula:
            case Call("^", (base, Number(power))) if power.is_integer():
                return call("^", lifted(base, keeps_zeros), power)
        return call(formula.operation, *(lifted(each, keeps_zeros) for each in formula.arguments))

    def rewrite(formula: Formula, use: Use, _: str) -> Formula:
        return lifted(formula, keeps_zeros=use in (Use.RATE, Use.INITIAL_VALUE))

    network, observables = rewrite_formulas(model.network, dict(model.observables), rewrite)
    parameters = (*names, *model.parameters)
    general = replace(model, network=network, parameters=parameters, observables=observables)
    return general, np.array(values)
