"""Adaptive steps of dy/dt = f(y), by Dormand and Prince's pair (J Comput Appl Math 6:19, 1980).

Where stability, not accuracy, would hold them to many more steps, a stiff method takes over.
"""

import numpy as np

from mfabc_hpc.engines.codegen.native import Bound, call_address, compiled
from mfabc_hpc.engines.moments.rosenbrock import SMALL_COUNT, Rosenbrock, stiff_steps

# Each row makes the argument of the next slope. The last but one is the step, the last its error.
_TABLEAU = np.array([
    [1/5, 0, 0, 0, 0, 0, 0],
    [3/40, 9/40, 0, 0, 0, 0, 0],
    [44/45, -56/15, 32/9, 0, 0, 0, 0],
    [19372/6561, -25360/2187, 64448/6561, -212/729, 0, 0, 0],
    [9017/3168, -355/33, 46732/5247, 49/176, -5103/18656, 0, 0],
    [35/384, 0, 500/1113, 125/192, -2187/6784, 11/84, 0],
    [71/57600, 0, -71/16695, 71/1920, -17253/339200, 22/525, -1/40],
])  # fmt: skip
_STEPS_BETWEEN_TESTS = 64
_STIFF = 2.0  # of step × fastest rate. The pair is stable up to 3.3, and accurate far below 1
_MANY_STEPS = 500


def runge_kutta(
    stiff: Rosenbrock,
    parameters: np.ndarray,
    state: np.ndarray,
    span: np.ndarray,
    tolerance: float,
    most_steps: int,
) -> Bound:
    """A function that moves `state` on by `span[0]`, and returns whether it could."""
    work = np.zeros((len(_TABLEAU) + 1, len(state)))
    return Bound(_flow, stiff, parameters, state, span, _TABLEAU, work, tolerance, most_steps)


@compiled
def _flow(
    stiff: Rosenbrock, parameters: np.ndarray, state: np.ndarray, span: np.ndarray,
    tableau: np.ndarray, work: np.ndarray, tolerance: float, most_steps: int, _: int,
) -> int:  # fmt: skip
    slopes, trial, left, step = stiff.slopes, work[7], span[0], span[0] / 4
    next_test = _STEPS_BETWEEN_TESTS
    call_address(slopes, (parameters, state, work[0], 0))
    for taken in range(most_steps):
        step = min(step, left)
        for stage in range(6):
            for i in range(len(state)):
                trial[i] = state[i] + step * _weighted_slope(tableau, work, stage, i)
            call_address(slopes, (parameters, trial, work[stage + 1], 0))
        error = 0.0
        for i in range(len(state)):
            allowed = tolerance * max(abs(state[i]), SMALL_COUNT)
            error += (step * _weighted_slope(tableau, work, 6, i) / allowed) ** 2
        if error <= 1:
            if taken >= next_test:
                next_test += _STEPS_BETWEEN_TESTS
                if left > _MANY_STEPS * step and _is_stiff(tableau, work):
                    break
            for i in range(len(state)):
                state[i], work[0, i] = trial[i], work[6, i]
            if step == left:
                return 1
            left -= step
        growth = 0.9 * error**-0.1
        step *= min(growth, 5.0) if growth > 0.2 else 0.2
    stiff.step[0] = step
    return stiff_steps(stiff, parameters, state, left, tolerance, most_steps) >= 0


@compiled
def _is_stiff(tableau: np.ndarray, work: np.ndarray) -> bool:
    """The last two slopes are taken at one time, so their difference shows the fastest rate."""
    slopes = arguments = 0.0
    for i in range(work.shape[1]):
        slopes += (work[6, i] - work[5, i]) ** 2
        apart = _weighted_slope(tableau, work, 5, i) - _weighted_slope(tableau, work, 4, i)
        arguments += apart**2
    return slopes > _STIFF**2 * arguments


@compiled
def _weighted_slope(tableau: np.ndarray, work: np.ndarray, row: int, i: int) -> float:
    total = 0.0
    for stage in range(row + 1):
        total += tableau[row, stage] * work[stage, i]
    return total
