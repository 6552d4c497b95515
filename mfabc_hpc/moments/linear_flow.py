"""Exact steps of dy/dt = A y + b, by the matrix exponential. Stiffness costs these nothing."""

import math

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.native import Bound, call_address

_MOST_SUBSTEPS = 8  # past this, squaring a matrix is quicker than stepping a vector


def linear_flow(
    slopes: int, parameters: np.ndarray, state: np.ndarray, span: np.ndarray, size: int
) -> Bound:
    """A function that moves `state` on by `span[0]`, and returns whether it could."""
    system = np.zeros((size, size + 1))
    if size == 1:
        return Bound(_flow_of_one, slopes, parameters, state, span, system)
    powers, terms = np.zeros((2, size + 1, size)), np.zeros((2, size))
    return Bound(_flow, slopes, parameters, state, span, system, powers, terms)


@compiled
def _flow_of_one(
    slopes: int, parameters: np.ndarray, state: np.ndarray, span: np.ndarray, system: np.ndarray,
    _: int,
) -> int:  # fmt: skip
    call_address(slopes, (parameters, state, system, 0))
    exponent, inflow = system[0, 0] * span[0], system[0, 1] * span[0]
    state[0] *= math.exp(exponent)
    if inflow != 0:
        state[0] += inflow * (math.expm1(exponent) / exponent if exponent != 0 else 1.0)
    return 1


@compiled
def _flow(
    slopes: int, parameters: np.ndarray, state: np.ndarray, span: np.ndarray, system: np.ndarray,
    powers: np.ndarray, terms: np.ndarray, _: int,
) -> int:  # fmt: skip
    call_address(slopes, (parameters, state, system, 0))
    size, norm = len(system), 0.0
    for row in range(size):
        total = 0.0
        for column in range(size):
            total += abs(system[row, column])
        norm = max(norm, total * span[0])
    if not norm < 1e15:
        return 0
    if norm < _MOST_SUBSTEPS:
        substeps = int(norm) + 1
        for _ in range(substeps):
            _short_step(system, span[0] / substeps, state, 1.0, terms)
        return 1

    # Row j of a power is the image of the j-th unit vector, and the last row that of the inflow.
    squarings = int(math.log2(norm)) + 1
    power, square = powers[0], powers[1]
    for j in range(size + 1):
        for i in range(size):
            power[j, i] = i == j
        _short_step(system, span[0] / (1 << squarings), power[j], 1.0 * (j == size), terms)
    for _ in range(squarings):
        for j in range(size + 1):
            _apply(power, power[j], 1.0 * (j == size), square[j])
        power, square = square, power
    _apply(power, state, 1.0, terms[0])
    for i in range(size):
        state[i] = terms[0, i]
    return 1


@compiled
def _apply(power: np.ndarray, y: np.ndarray, inflow: float, image: np.ndarray) -> None:
    for i in range(len(image)):
        total = inflow * power[len(image), i]
        for j in range(len(image)):
            total += y[j] * power[j, i]
        image[i] = total


@compiled
def _short_step(
    system: np.ndarray, span: float, y: np.ndarray, inflow: float, terms: np.ndarray
) -> None:
    """Taylor's series, for a span with ‖A‖·span ≤ 1."""
    size, term, following = len(system), terms[0], terms[1]
    for i in range(size):
        term[i] = y[i]
    for order in range(1, 20):
        factor, matters = span / order, False
        for i in range(size):
            total = inflow * system[i, size]
            for j in range(size):
                total += system[i, j] * term[j]
            following[i] = total * factor
            y[i] += following[i]
            matters |= abs(following[i]) > 1e-14 * abs(y[i])
        if not matters:
            return
        term, following, inflow = following, term, 0.0
