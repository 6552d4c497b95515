"""Cuts a span of time into windows, in each of which a solver cannot miss what the rates do.

An adaptive solver sees a rate only at its steps, so a pulse could pass between two. A window ends
at every knot of an input, and is shortened until interval bounds show either that every part of
every rate is gentle in it, or that the rates vary too little to matter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.native import Bound, call_address, call_bound
from mfabc_hpc.compiler.window_code import (
    DEFICIT,
    FINDINGS,
    IS_ROUGH,
    IS_VALID,
    NEXT_KNOT,
    VARIATION,
    WindowSurvey,
    load_survey,
)
from mfabc_hpc.problem.formula import TIME
from mfabc_hpc.problem.model import Model

_MOST_WINDOWS = 50_000  # between two knots
_SLIVER = 2.0**-49  # of the time. A solver stops this short of a knot, so as not to read past it
_NEAR_THE_END = 1 - 2.0**-10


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
    survey = load_survey(model, names)
    clock, findings = names.index(TIME.name), np.zeros(len(FINDINGS))
    return Bound(_flow, Windows(survey, flow, *arrays, clock, tolerance / 100, findings))


@compiled
def _flow(windows: Windows, _: int) -> int:
    now = windows.state[windows.clock]
    end = now + windows.span[0]
    while now < end:
        _survey(windows, now, now)
        stop = min(windows.findings[NEXT_KNOT], end)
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
    survey = WindowSurvey(windows.parameters, windows.state, windows.findings, until, probe)
    call_address(windows.survey, survey)
    return probe
