"""Follow differential equations until they come to rest.

A pause is no rest: a slow change may hide behind fast ones that have ended. So every slope must
also be as small as rounding allows, beside the terms that make it up. That sees changes which are
up to about 1e11 times slower than the fastest.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.codegen.native import call_address, compiled
from mfabc_hpc.engines.moments.rosenbrock import SMALL_COUNT, Rosenbrock, stiff_method, stiff_steps
from mfabc_hpc.model.formula import Formula

RESTLESS = -1
_HORIZON = 1e20  # in units of the fastest time scale
_MOST_STEPS = 4_000
_ROUNDING, _STILL = 1e-12, 1e-4
_LARGEST = 1e32  # the square of the largest count


class Settler(NamedTuple):
    """Equations to follow. The state is kept at times that grow by `ratio` on the way."""

    method: Rosenbrock
    tolerance: float
    ratio: float
    times: np.ndarray
    path: np.ndarray  # (time, unknown)
    gross: np.ndarray


def make_settler(
    parameters: Sequence[str], slopes: Mapping[str, Formula], tolerance: float, ratio: float
) -> Settler:
    count = math.ceil(math.log(_HORIZON, ratio))
    arrays = np.zeros(count), np.zeros((count, len(slopes))), np.zeros(len(slopes))
    return Settler(stiff_method(parameters, slopes), tolerance, ratio, *arrays)


@compiled
def settle(settler: Settler, parameters: np.ndarray, state: np.ndarray) -> int:
    """Move `state` to where it rests. Returns the last row of the path, or RESTLESS."""
    method, times, path, steps = settler.method, settler.times, settler.path, _MOST_STEPS
    call_address(method.jacobian, (parameters, state, method.entries, 0))
    fastest = 0.0
    for entry in method.entries:
        fastest = max(fastest, abs(entry) if np.isfinite(entry) else 0.0)
    call_address(method.slopes, (parameters, state, method.slope, 0))
    for i in range(len(state)):
        path[0, i], fastest = state[i], max(fastest, abs(method.slope[i]) / (1 + abs(state[i])))
    for row in range(1, len(times)):
        times[row] = times[row - 1] * settler.ratio if row > 1 else 1 / (fastest or 1.0)
        span = times[row] - times[row - 1]
        method.step[0] = span
        steps = stiff_steps(method, parameters, state, span, settler.tolerance, steps)
        is_still = True
        for i in range(len(state)):
            if steps < 0 or not abs(state[i]) < _LARGEST:
                return RESTLESS
            path[row, i] = state[i]
            is_still &= abs(state[i] - path[row - 1, i]) <= _STILL * (abs(state[i]) + SMALL_COUNT)
        if is_still and _is_balanced(settler, parameters, state):
            return row
    return RESTLESS


@compiled
def _is_balanced(settler: Settler, parameters: np.ndarray, state: np.ndarray) -> bool:
    method, gross = settler.method, settler.gross
    call_address(method.slopes, (parameters, state, method.slope, 0))
    call_address(method.jacobian, (parameters, state, method.entries, 0))
    for i in range(len(state)):
        gross[i] = 0.0
    for index, entry in enumerate(method.entries):
        row, column = method.places[index, 0], method.places[index, 1]
        if np.isfinite(entry):
            gross[row] += abs(entry) * (abs(state[column]) + SMALL_COUNT)
    is_balanced = True
    for i in range(len(state)):
        is_balanced &= abs(method.slope[i]) <= _ROUNDING * gross[i]
    return is_balanced
