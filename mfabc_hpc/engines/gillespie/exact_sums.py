"""Sums of reals that do not depend on their order, or on how the terms are shared among ranks.

Each term is cut into whole digits at fixed places, and the digits are summed as integers.
"""

import numpy as np

from mfabc_hpc.engines.codegen.native import compiled, fused

_DIGIT_BITS = 38  # leaves room for 2²⁵ terms in an int64
LARGEST_SMALL_COUNT = 2.0**18  # its square is a single digit
_NO_FRACTION = 1.5 * 2.0**52
_BITS_OF_NO_FRACTION = np.float64(_NO_FRACTION).view(np.int64)


def place_values(whole: bool) -> np.ndarray:
    """Enough places for the squares of counts, or of reals down to about 10⁻¹⁷."""
    return 2.0 ** (_DIGIT_BITS * np.arange(0 if whole else -4, 3))


@compiled
def nearest_integer(real: float) -> int:
    """Round a number below 2⁵¹. Unlike `int`, this vectorises without AVX-512."""
    return np.float64(real + _NO_FRACTION).view(np.int64) - _BITS_OF_NO_FRACTION  # type: ignore[return-value]


@compiled
def add_up(terms: np.ndarray, largest: float, places: np.ndarray, digits: np.ndarray) -> None:
    """Add the terms to the digits. `largest` bounds their size, and they are used up."""
    for place in range(len(places) - 1, -1, -1):
        unit, total = places[place], 0
        if 2 * largest >= unit:
            per_unit = 1 / unit
            for index in range(len(terms)):
                digit = nearest_integer(terms[index] * per_unit)
                terms[index] -= np.rint(terms[index] * per_unit) * unit
                total += digit
        digits[place] += total


@compiled
def total_of(digits: np.ndarray, places: np.ndarray) -> float:
    total = 0.0
    for place in range(len(places)):
        total += digits[place] * places[place]
    return total


@compiled
def squared_deviations(sums: np.ndarray, squares: np.ndarray, places: np.ndarray, n: int) -> float:
    """Σ(x − mean)² from the digits of Σx and Σx², in twice the precision since these cancel."""
    total, total_rest = _split_total(sums, places)
    square, square_rest = _split_total(squares, places)
    mean = total / n
    excess = fused(-mean, 1.0 * n, total) + total_rest
    deviations = fused(-mean, total, square) + square_rest - mean * (total_rest + excess)
    rounding = 1e-29 * square + (n * places[0] if places[0] < 1 else 0.0)
    return deviations if deviations > rounding else 0.0


@compiled
def _split_total(digits: np.ndarray, places: np.ndarray) -> tuple[float, float]:
    """The nearest real and what that leaves out, by Knuth's two-sum of each half digit."""
    total = rest = 0.0
    for half in range(2 * len(places)):
        term = (digits[half >> 1] & (-(2**32) if half & 1 else 2**32 - 1)) * places[half >> 1]
        if term:
            new = total + term
            added = new - total
            total, rest = new, rest + (total - (new - added)) + (term - added)
    return total + rest, rest - ((total + rest) - total)
