"""Sums of reals that do not depend on their order, or on how the terms are shared among ranks.

Each term is cut into whole digits at fixed places, and the digits are summed as integers.
"""

from __future__ import annotations

import numpy as np

from mfabc_hpc.simulation.native import compiled

_DIGIT_BITS = 38  # leaves room for 2²⁵ terms in an int64
LARGEST_TERM = 2.0**56


def place_values(whole: bool) -> np.ndarray:
    """Enough places for the squares of counts, or of reals down to about 10⁻¹⁷."""
    return 2.0 ** (_DIGIT_BITS * np.arange(0 if whole else -4, 3))


@compiled
def add_up(terms: np.ndarray, largest: float, places: np.ndarray, digits: np.ndarray) -> None:
    """Write the digits of the terms' sum. `largest` bounds their size, and they are used up."""
    for place in range(len(places) - 1, -1, -1):
        unit, total = places[place], 0
        if 2 * largest >= unit:
            per_unit = 1 / unit
            for index in range(len(terms)):
                digit = np.rint(terms[index] * per_unit)
                terms[index] -= digit * unit
                total += int(digit)
        digits[place] = total


@compiled
def total_of(digits: np.ndarray, places: np.ndarray) -> float:
    total = 0.0
    for place in range(len(places)):
        total += digits[place] * places[place]
    return total
