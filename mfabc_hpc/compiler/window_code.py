"""Code that tells a solver what the rates may do within a window of time."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from mfabc_hpc.compiler import machine
from mfabc_hpc.compiler.formula_code import evaluate
from mfabc_hpc.compiler.input_code import InputTable
from mfabc_hpc.compiler.interval_code import Bounds, Interval
from mfabc_hpc.compiler.lanes import Vector, function_taking
from mfabc_hpc.problem.formula import TIME, Formula, Symbol
from mfabc_hpc.problem.model import Model

# What a survey finds out about a window.
NEXT_KNOT, VARIATION, DEFICIT, IS_ROUGH, IS_VALID = FINDINGS = range(5)


class WindowSurvey(NamedTuple):
    """Bound the rates from the clock's time to `until`, and evaluate them at `probe`."""

    parameters: np.ndarray
    state: np.ndarray
    findings: np.ndarray
    until: float
    probe: float


def load_survey(model: Model, names: Sequence[str]) -> int:
    """The address of a function that takes a `WindowSurvey`. `names` are the state's."""
    return machine.load(f"survey {names} {model!r}", lambda: _write_survey(model, names))("survey")


def _write_survey(model: Model, names: Sequence[str]) -> str:
    module = ir.Module()
    code, given = function_taking(module, "survey", WindowSurvey)
    code, rates = code.narrowed(1), model.varying_rates.values()
    values: dict[Formula, Vector] = {
        Symbol(name): code.load(array, index)
        for array, own in ((given.parameters, model.parameters), (given.state, names))
        for index, name in enumerate(own)
    }
    window = Interval(values[TIME], code.broadcast(given.until))

    def look_up(part: Formula) -> Interval | None:
        if TIME.name in part.symbols:
            return window if part == TIME else None
        value = evaluate(code, part, values.get)
        return Interval(value, value)

    bounds, zero = Bounds(code, look_up), code.constant(0.0)
    formulas = dict.fromkeys(f for each in rates for f in (each.rate, *each.signals))
    intervals = {formula: bounds.of(formula) for formula in formulas}
    knot, deficit, is_valid = code.constant(math.inf), zero, code.constant(1.0)
    for name in _inputs_of(model, list(formulas)):
        knot = knot.apply("minnum", InputTable(values[Symbol(name)]).next_knot(window.low))
    # A rate that mixes time with species may be negative at their means, and not in any cell.
    for rate in (each.rate for each in rates if not each.is_mixed):
        deficit = deficit.apply("maxnum", -intervals[rate].low)
        value = evaluate(code, rate, (values | {TIME: code.broadcast(given.probe)}).get, True)
        is_valid = ((value >= 0) & (value < math.inf)).select(is_valid, 0.0)
    variation = sum((high - low for low, high in intervals.values()), zero)
    findings = knot, variation, deficit, bounds.is_rough.select(1.0, 0.0), is_valid
    for index, finding in zip(FINDINGS, findings, strict=True):
        code.store(finding, given.findings, index)
    code.finish()
    return str(module)


def _inputs_of(model: Model, formulas: list[Formula]) -> Iterator[str]:
    return (name for name in model.network.inputs if any(name in f.symbols for f in formulas))
