"""When two numbers are the same but for rounding, as 0.3 and 0.1 + 0.2 are."""

import numpy as np
from numpy.typing import ArrayLike

# Thousands of additions round by less, and so does printing 15 digits. No clock or pipette is
# nearly as fine.
RELATIVE_TOLERANCE = 1e-12


def are_equal(one: ArrayLike, other: ArrayLike) -> np.ndarray:
    """Whether numbers differ by no more than rounding, element by element."""
    return np.isclose(one, other, rtol=RELATIVE_TOLERANCE, atol=0)


def without_rounding(numbers: np.ndarray) -> np.ndarray:
    """The numbers, with those that differ only by rounding made one: the shortest to write.

    A number with no such neighbour stays exactly as it is, except that −0 becomes 0.
    """
    distinct, places = np.unique(numbers + 0.0, return_inverse=True)
    is_whole = distinct == np.floor(distinct)  # long serial numbers are close, but exact
    joins_next = are_equal(distinct[:-1], distinct[1:]) & ~(is_whole[:-1] & is_whole[1:])
    edges = np.flatnonzero(np.diff(joins_next, prepend=False, append=False))
    for first, last in edges.reshape(-1, 2):
        run = distinct[first : last + 1]
        run[:] = min(run.tolist(), key=lambda number: len(repr(number)))
    return distinct[places]
