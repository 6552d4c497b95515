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


def times_without_rounding(times: np.ndarray, start: float = 0.0) -> np.ndarray:
    """As `without_rounding`, and with 0 or the `start` in place of times that all but are.

    Next to 0 only the other times give a scale. Steps that count up from a negative time miss 0 by
    a share of that time, and a sum such as 0.1 + 0.2 − 0.3 by a few of its terms' last digits.
    """
    noise = max(
        RELATIVE_TOLERANCE * -np.nanmin(times, initial=0),
        4 * np.spacing(np.nanmax(np.abs(times), initial=0)),
    )
    times = np.where(np.abs(times) <= noise, 0.0, times)
    is_start = are_equal(times, start) | (np.abs(times - start) <= noise)
    return without_rounding(np.where(is_start, start, times))
