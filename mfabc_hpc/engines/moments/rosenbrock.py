"""Adaptive steps of a stiff dy/dt = f(y), by the L-stable Rosenbrock method RODAS.

The method has order 4, and is from Hairer and Wanner, Solving Ordinary Differential Equations II.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.native import call_address, compiled
from mfabc_hpc.engines.codegen.scalar import ScalarFunction, write_functions
from mfabc_hpc.model.algebra import derivative
from mfabc_hpc.model.formula import Formula

SMALL_COUNT = 1e-4  # below this, a tolerance is absolute

# Stage s solves (1/γh − J) u_s = f(y + Σ a_sr u_r) + Σ c_sr u_r / h. The last u is the error.
GAMMA, STAGES = 0.25, 6
_A = [
    [0, 0, 0, 0, 0],
    [1.544, 0, 0, 0, 0],
    [0.9466785280815826, 0.2557011698983284, 0, 0, 0],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817, 0, 0],
    [1.221224509226641, 6.019134481288629, 12.53708332932085, -0.687886036105895, 0],
    [1.221224509226641, 6.019134481288629, 12.53708332932085, -0.687886036105895, 1],
]
_C = [
    [0, 0, 0, 0, 0],
    [-5.6688, 0, 0, 0, 0],
    [-2.430093356833875, -0.2063599157091915, 0, 0, 0],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616, 0, 0],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616, 0],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
     -6.058818238834054],
]  # fmt: skip
TABLEAU = np.array([_A, _C])


class Rosenbrock(NamedTuple):
    """Equations, as the addresses of functions of (parameters, state), and room to solve them."""

    slopes: int
    jacobian: int  # gives only the entries that are not always 0
    places: np.ndarray  # (entry, row or column)
    entries: np.ndarray
    tableau: np.ndarray
    matrix: np.ndarray
    pivots: np.ndarray
    stages: np.ndarray
    trial: np.ndarray
    slope: np.ndarray
    step: np.ndarray  # the size of the next one


def stiff_method(parameters: Sequence[str], slopes: Mapping[str, Formula]) -> Rosenbrock:
    """Compile equations and their Jacobian. `slopes` has each name of the state, in its order."""
    index = {name: number for number, name in enumerate(slopes)}
    pairs = [
        (name, by) for name, slope in slopes.items() for by in sorted(slope.symbols) if by in index
    ]

    def write() -> str:
        entries = (derivative(slopes[name], by) for name, by in pairs)
        functions = {
            "slopes": ScalarFunction([enumerate(slopes.values())]),
            "jacobian": ScalarFunction([enumerate(entries)]),
        }
        return write_functions(parameters, slopes, functions)

    address_of = machine.load(f"jacobian {parameters!r} {slopes!r}", write)
    places = np.array([(index[name], index[by]) for name, by in pairs], np.int64).reshape(-1, 2)
    size = len(slopes)
    return Rosenbrock(
        address_of("slopes"),
        address_of("jacobian"),
        places,
        entries=np.zeros(len(places)),
        tableau=TABLEAU,
        matrix=np.zeros((size, size)),
        pivots=np.zeros(size, np.int64),
        stages=np.zeros((STAGES, size)),
        trial=np.zeros(size),
        slope=np.zeros(size),
        step=np.zeros(1),
    )


@compiled
def stiff_steps(
    method: Rosenbrock, parameters: np.ndarray, state: np.ndarray, span: float, tolerance: float,
    most_steps: int,
) -> int:  # fmt: skip
    """Move `state` on by `span`. Returns how many steps were spare, or −1 if there were too few."""
    left, trial, errors = span, method.trial, method.stages[STAGES - 1]
    for taken in range(most_steps):
        step = min(method.step[0], left)
        _try_step(method, parameters, state, step)
        error = 0.0
        for i in range(len(trial)):
            trial[i] += errors[i]
            error += (errors[i] / (tolerance * max(abs(state[i]), abs(trial[i]), SMALL_COUNT))) ** 2
        growth = 0.9 * error**-0.125
        method.step[0] = step * (min(growth, 6.0) if growth > 0.2 else 0.2)
        if error <= 1:
            for i in range(len(trial)):
                state[i] = trial[i]
            if step == left:
                return most_steps - taken - 1
            left -= step
        if not method.step[0] > 0:
            break
    return -1


@compiled
def _try_step(method: Rosenbrock, parameters: np.ndarray, state: np.ndarray, step: float) -> None:
    """Leaves the solution of order 3 in `trial`."""
    matrix, stages, trial = method.matrix, method.stages, method.trial
    call_address(method.jacobian, (parameters, state, method.entries, 0))
    for row in range(len(matrix)):
        for column in range(len(matrix)):
            matrix[row, column] = 0.0
        matrix[row, row] = 1 / (GAMMA * step)
    for index, entry in enumerate(method.entries):
        if np.isfinite(entry):  # a root or a Hill function may have no derivative at a count of 0
            matrix[method.places[index, 0], method.places[index, 1]] -= entry
    factorise(matrix, method.pivots)
    for stage in range(STAGES):
        for i in range(len(trial)):
            trial[i] = state[i] + _weighted(method.tableau[0], stages, stage, i)
        call_address(method.slopes, (parameters, trial, method.slope, 0))
        for i in range(len(trial)):
            earlier = _weighted(method.tableau[1], stages, stage, i)
            stages[stage, i] = method.slope[i] + earlier / step
        solve_factorised(matrix, method.pivots, stages[stage])


@compiled
def _weighted(weights: np.ndarray, stages: np.ndarray, stage: int, i: int) -> float:
    total = 0.0
    for earlier in range(stage):
        total += weights[stage, earlier] * stages[earlier, i]
    return total


@compiled
def factorise(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """LU factors in place, with partial pivoting. A network's many zero entries cost little."""
    size = len(matrix)
    for k in range(size):
        best = k
        for row in range(k + 1, size):
            if abs(matrix[row, k]) > abs(matrix[best, k]):
                best = row
        pivots[k], end = best, k
        for column in range(k, size):
            matrix[k, column], matrix[best, column] = matrix[best, column], matrix[k, column]
            if matrix[k, column] != 0:
                end = column
        for row in range(k + 1, size):
            if matrix[row, k] != 0:
                factor = matrix[row, k] = matrix[row, k] / matrix[k, k]
                for column in range(k + 1, end + 1):
                    matrix[row, column] -= factor * matrix[k, column]


@compiled
def solve_factorised(matrix: np.ndarray, pivots: np.ndarray, vector: np.ndarray) -> None:
    """Solve for the vector in place. A singular matrix gives infinities or NaN."""
    size = len(matrix)
    for k in range(size):
        known, vector[pivots[k]] = vector[pivots[k]], vector[k]
        vector[k] = known
        if known != 0:
            for row in range(k + 1, size):
                vector[row] -= matrix[row, k] * known
    for k in range(size - 1, -1, -1):
        total = vector[k]
        for column in range(k + 1, size):
            total -= matrix[k, column] * vector[column]
        vector[k] = total / matrix[k, k]
