"""Cut a span of time into windows, in each of which a solver cannot miss what the rates do.

An adaptive solver sees a rate only at its steps, so a pulse could pass between two. A window ends
at every knot of an input, and is shortened until interval bounds show either that every part of
every rate is gentle in it, or that the rates vary too little to matter.
"""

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
from mfabc_hpc.engines.codegen.native import Bound, call_address, call_bound, compiled
from mfabc_hpc.model.formula import TIME, Formula, Symbol
from mfabc_hpc.model.model import Model

# What a survey finds out about a window.
NEXT_KNOT, VARIATION, DEFICIT, IS_ROUGH, IS_VALID = _RESULTS = range(5)

_MOST_WINDOWS = 50_000  # between two knots
_SLIVER = 2.0**-49  # of the time. A solver stops this short of a knot, so as not to read past it
_NEAR_THE_END = 1 - 2.0**-10


class Survey(NamedTuple):
    """What the rates may do within a window, in each lane. The last two are flags."""

    next_knot: Vector
    variation: Vector
    deficit: Vector
    is_rough: Vector
    is_valid: Vector


def survey(
    code: Code, model: Model, values: Mapping[Formula, Vector], until: Vector, probe: Vector
) -> Survey:
    """Bound the rates up to `until`, from `values`, in which the clock is at the window's start."""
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
    return Survey(knot, variation, deficit, bounds.is_rough, is_valid)


def _inputs_of(model: Model, formulas: list[Formula]) -> Iterator[str]:
    return (name for name in model.network.inputs if any(name in f.symbols for f in formulas))


class _SurveyArguments(NamedTuple):
    """Bound the rates from the clock's time to `until`, and evaluate them at `probe`."""

    parameters: np.ndarray
    state: np.ndarray
    results: np.ndarray
    until: float
    probe: float


def _load_survey(model: Model, names: Sequence[str]) -> int:
    """The address of a function that takes a `_SurveyArguments`. `names` are the state's."""
    return machine.load(f"survey {names} {model!r}", lambda: _write_survey(model, names))("survey")


def _write_survey(model: Model, names: Sequence[str]) -> str:
    module = ir.Module()
    code, given = function_taking(module, "survey", _SurveyArguments)
    code = code.narrowed(1)
    values: dict[Formula, Vector] = {
        Symbol(name): code.load(array, index)
        for array, own in ((given.parameters, model.parameters), (given.state, names))
        for index, name in enumerate(own)
    }
    found = survey(code, model, values, code.broadcast(given.until), code.broadcast(given.probe))
    flags = (flag.select(1.0, 0.0) for flag in (found.is_rough, found.is_valid))
    for index, result in zip(_RESULTS, (*found[:IS_ROUGH], *flags), strict=True):
        code.store(result, given.results, index)
    code.finish()
    return str(module)


class Windows(NamedTuple):
    survey: int
    flow: Bound
    parameters: np.ndarray
    state: np.ndarray
    span: np.ndarray
    clock: int  # its place in the state
    negligible: float
    results: np.ndarray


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
    survey = _load_survey(model, names)
    clock, results = names.index(TIME.name), np.zeros(len(_RESULTS))
    return Bound(_flow, Windows(survey, flow, *arrays, clock, tolerance / 100, results))


@compiled
def _flow(windows: Windows, _: int) -> int:
    now = windows.state[windows.clock]
    end = now + windows.span[0]
    while now < end:
        _survey(windows, now, now)
        stop = min(windows.results[NEXT_KNOT], end)
        if not _flow_between_knots(windows, now, stop):
            return 0
        now = stop
    return 1


@compiled
def _flow_between_knots(windows: Windows, now: float, end: float) -> bool:
    found, length = windows.results, end - now
    for _ in range(_MOST_WINDOWS):
        shortest = 4 * _SLIVER * abs(now) + 2.0**-600
        until = end if length >= end - now else min(now + max(length, shortest), end)
        last = max(now, until - _SLIVER * abs(until))
        probe = _survey(windows, now, last)
        if not found[IS_VALID]:
            windows.state[windows.clock], windows.span[0] = probe, math.nan
            return False
        unseen = found[VARIATION] if found[IS_ROUGH] else found[DEFICIT]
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
    survey = _SurveyArguments(windows.parameters, windows.state, windows.results, until, probe)
    call_address(windows.survey, survey)
    return probe
