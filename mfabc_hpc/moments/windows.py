"""Cuts a span of time into windows, in each of which a solver cannot miss what the rates do.

An adaptive solver sees a rate only at its steps, so a pulse could pass between two. A window ends
at every knot of an input, and is shortened until interval bounds show either that every part of
every rate is gentle in it, or that the rates vary too little to matter.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from mfabc_hpc.compiler import machine
from mfabc_hpc.compiler.formula_code import evaluate
from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.input_code import InputTable
from mfabc_hpc.compiler.interval_code import Bounds, Interval
from mfabc_hpc.compiler.lanes import Vector, function_taking
from mfabc_hpc.compiler.native import Bound, call_address, call_bound
from mfabc_hpc.problem.formula import TIME, Formula, Symbol
from mfabc_hpc.problem.model import Model

_MOST_WINDOWS = 50_000  # between two knots
_SLIVER = 2.0**-49  # of the time. A solver stops this short of a knot, so as not to read past it
_NEAR_THE_END = 1 - 2.0**-10

# What `survey` finds out about a window.
_NEXT_KNOT, _VARIATION, _DEFICIT, _IS_ROUGH, _IS_VALID = _FINDINGS = range(5)


class Survey(NamedTuple):
    """Bound the rates from the clock's time to `until`, and evaluate them at `probe`."""

    parameters: np.ndarray
    state: np.ndarray
    findings: np.ndarray
    until: float
    probe: float


class Windows(NamedTuple):
    survey: int
    flow: Bound
    parameters: np.ndarray
    state: np.ndarray
    span: np.ndarray
    clock: int  # its place in the state
    negligible: float
    findings: np.ndarray


def in_windows(
    model: Model,
    names: Sequence[str],
    flow: Bound,
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray],
    tolerance: float,
) -> Bound:
    """A flow like the given one, on the same parameters, state and span. `names` are the state's.

    Where a rate is negative or not finite it fails, and leaves NaN for the span.
    """
    survey = machine.load(f"survey {names} {model!r}", lambda: _write_survey(model, names))
    clock, findings = names.index(TIME.name), np.zeros(len(_FINDINGS))
    return Bound(_flow, Windows(survey("survey"), flow, *arrays, clock, tolerance / 100, findings))


def _write_survey(model: Model, names: Sequence[str]) -> str:
    module = ir.Module()
    code, given = function_taking(module, "survey", Survey)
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
    for index, finding in zip(_FINDINGS, findings, strict=True):
        code.store(finding, given.findings, index)
    code.finish()
    return str(module)


def _inputs_of(model: Model, formulas: list[Formula]) -> Iterator[str]:
    return (name for name in model.network.inputs if any(name in f.symbols for f in formulas))


@compiled
def _flow(windows: Windows, _: int) -> int:
    now = windows.state[windows.clock]
    end = now + windows.span[0]
    while now < end:
        _survey(windows, now, now)
        stop = min(windows.findings[_NEXT_KNOT], end)
        if not _flow_between_knots(windows, now, stop):
            return 0
        now = stop
    return 1


@compiled
def _flow_between_knots(windows: Windows, now: float, end: float) -> bool:
    found, length = windows.findings, end - now
    for _ in range(_MOST_WINDOWS):
        shortest = 4 * _SLIVER * abs(now) + 2.0**-600
        until = end if length >= end - now else min(now + max(length, shortest), end)
        last = max(now, until - _SLIVER * abs(until))
        probe = _survey(windows, now, last)
        if not found[_IS_VALID]:
            windows.state[windows.clock], windows.span[0] = probe, math.nan
            return False
        unseen = found[_VARIATION] if found[_IS_ROUGH] else found[_DEFICIT]
        if not unseen * (last - now) <= windows.negligible and length > shortest:
            length = min(length, until - now) / 2
            continue
        windows.span[0] = last - now
        if last > now and not call_bound(windows.flow, 0):
            return False
        if until == end:
            return True
        now, length = until, 2 * (until - now)
    return False


@compiled
def _survey(windows: Windows, now: float, until: float) -> float:
    """Returns the time at which the rates were evaluated."""
    windows.state[windows.clock], probe = now, now + _NEAR_THE_END * (until - now)
    survey = Survey(windows.parameters, windows.state, windows.findings, until, probe)
    call_address(windows.survey, survey)
    return probe
