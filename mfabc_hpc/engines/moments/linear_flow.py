"""Exact steps of dy/dt = A y + b, by the matrix exponential. Stiffness costs these nothing."""

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.codegen.native import Bound, call_address, compiled

_MOST_SUBSTEPS = 8  # past this, squaring a matrix is quicker than stepping a vector


class Exponential(NamedTuple):
    """Room for a matrix exponential.

    Row j of a power is the image of unit vector j, and the last row that of the inflow.
    """

    system: np.ndarray  # [A b]
    columns: np.ndarray  # (row, entry): where A is not 0
    counts: np.ndarray  # (row,): of those entries
    terms: np.ndarray
    powers: np.ndarray  # the first is kept, since measurements are often evenly spaced
    kept_system: np.ndarray
    kept_span: np.ndarray


def linear_flow(
    slopes: int, parameters: np.ndarray, state: np.ndarray, span: np.ndarray, size: int
) -> Bound:
    """A function that moves `state` on by `span[0]`, and returns whether it could."""
    system = np.zeros((size, size + 1))
    if size == 1:
        return Bound(_flow_of_one, slopes, parameters, state, span, system)
    work = Exponential(
        system,
        columns=np.zeros((size, size), np.int64),
        counts=np.zeros(size, np.int64),
        terms=np.zeros((2, size)),
        powers=np.zeros((2, size + 1, size)),
        kept_system=np.zeros_like(system),
        kept_span=np.zeros(1),
    )
    return Bound(_flow, slopes, parameters, state, span, work)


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
    slopes: int, parameters: np.ndarray, state: np.ndarray, span: np.ndarray, work: Exponential,
    _: int,
) -> int:  # fmt: skip
    system, norm, is_kept = work.system, 0.0, span[0] == work.kept_span[0]
    call_address(slopes, (parameters, state, system, 0))
    size = len(system)
    for row in range(size):
        total, count = 0.0, 0
        for column in range(size):
            total += abs(system[row, column])
            work.columns[row, count] = column
            count += system[row, column] != 0
        norm, work.counts[row] = max(norm, total * span[0]), count
        if is_kept:
            for column in range(size + 1):
                is_kept &= system[row, column] == work.kept_system[row, column]
    if not norm < 1e15:
        return 0
    if norm < _MOST_SUBSTEPS:
        substeps = int(norm) + 1
        for _ in range(substeps):
            _short_step(work, span[0] / substeps, state, 1.0)
        return 1
    if not is_kept:
        _exponentiate(work, span[0], int(math.log2(norm)) + 1)
    _apply(work.powers[0], state, 1.0, work.terms[0])
    for i in range(size):
        state[i] = work.terms[0, i]
    return 1


@compiled
def _exponentiate(work: Exponential, span: float, squarings: int) -> None:
    size, work.kept_span[0] = len(work.system), span
    power, square = work.powers[squarings % 2], work.powers[1 - squarings % 2]
    for j in range(size + 1):
        for i in range(size):
            power[j, i], work.kept_system[i, j] = 1.0 if i == j else 0.0, work.system[i, j]
        _short_step(work, span / (1 << squarings), power[j], 1.0 if j == size else 0.0)
    for _ in range(squarings):
        for j in range(size + 1):
            _apply(power, power[j], 1.0 if j == size else 0.0, square[j])
        power, square = square, power


@compiled
def _apply(power: np.ndarray, y: np.ndarray, inflow: float, image: np.ndarray) -> None:
    for i in range(len(image)):
        total = inflow * power[len(image), i]
        for j in range(len(image)):
            total += y[j] * power[j, i]
        image[i] = total


@compiled
def _short_step(work: Exponential, span: float, y: np.ndarray, inflow: float) -> None:
    """Taylor's series, for a span with ‖A‖·span ≤ 1."""
    system, size, term, following = work.system, len(work.system), work.terms[0], work.terms[1]
    for i in range(size):
        term[i] = y[i]
    for order in range(1, 20):
        factor, matters = span / order, False
        for i in range(size):
            total = inflow * system[i, size]
            for entry in range(work.counts[i]):
                j = np.uint64(work.columns[i, entry])  # needs no test for a negative index
                total += system[i, j] * term[j]
            following[i] = total * factor
            y[i] += following[i]
            matters |= abs(following[i]) > 1e-14 * abs(y[i])
        if not matters:
            return
        term, following, inflow = following, term, 0.0
