"""Code that finds what the rates may do within a window of time, in each lane."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.formulas import evaluate
from mfabc_hpc.engines.codegen.inputs import InputTable
from mfabc_hpc.engines.codegen.intervals import Bounds, Interval
from mfabc_hpc.engines.codegen.lanes import FLAG, Code, Vector, function_taking
from mfabc_hpc.model.formula import TIME, Formula, Symbol
from mfabc_hpc.model.model import Model


class Findings(NamedTuple):
    """The last two are flags."""

    next_knot: Vector
    variation: Vector
    deficit: Vector
    is_rough: Vector
    is_valid: Vector


def survey(
    code: Code, model: Model, values: Mapping[Formula, Vector], until: Vector, probe: Vector
) -> Findings:
    """`values` has every symbol, with the clock at the window's start."""
    window, rates = Interval(values[TIME], until), model.varying_rates.values()

    def look_up(part: Formula) -> Interval | None:
        if TIME.name in part.symbols:
            return window if part == TIME else None
        value = evaluate(code, part, values.get)
        return Interval(value, value)

    bounds, zero = Bounds(code, look_up), code.constant(0.0)
    formulas = dict.fromkeys(f for each in rates for f in (each.rate, *each.signals))
    intervals = {formula: bounds.of(formula) for formula in formulas}
    knot, deficit, is_valid = code.constant(math.inf), zero, code.constant(True, FLAG)
    for name in _inputs_of(model, list(formulas)):
        knot = knot.apply("minnum", InputTable(values[Symbol(name)]).next_knot(window.low))
    # A rate that mixes time with species may be negative at their means, and not in any cell.
    for rate in (each.rate for each in rates if not each.is_mixed):
        deficit = deficit.apply("maxnum", -intervals[rate].low)
        value = evaluate(code, rate, {**values, TIME: probe}.get, True)
        is_valid &= (value >= 0) & (value < math.inf)
    variation = sum((high - low for low, high in intervals.values()), zero)
    return Findings(knot, variation, deficit, bounds.is_rough, is_valid)


def _inputs_of(model: Model, formulas: list[Formula]) -> Iterator[str]:
    return (name for name in model.network.inputs if any(name in f.symbols for f in formulas))


# MERGED: Code that tells a solver what the rates may do within a window of time.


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
    code = code.narrowed(1)
    values: dict[Formula, Vector] = {
        Symbol(name): code.load(array, index)
        for array, own in ((given.parameters, model.parameters), (given.state, names))
        for index, name in enumerate(own)
    }
    found = survey(code, model, values, code.broadcast(given.until), code.broadcast(given.probe))
    flags = (flag.select(1.0, 0.0) for flag in (found.is_rough, found.is_valid))
    for index, finding in zip(FINDINGS, (*found[:IS_ROUGH], *flags), strict=True):
        code.store(finding, given.findings, index)
    code.finish()
    return str(module)
