"""Estimates with only the digits that their intervals support."""

import math

_STEPS_ACROSS = 8  # the fewest units of the last digit that an interval spans
_WIDE = 5.0  # a ratio of the ends, beyond which each number has digits of its own
_PLAIN_POWERS = range(-4, 6)


def rounded(low: float, high: float, *inner: float, is_integer: bool = False) -> list[str]:
    """The ends of an interval, and then any values within it."""
    values = low, high, *inner
    if is_integer:
        return [f"{value:z,.0f}" for value in values]
    if low == high or not math.isfinite(high - low):
        return [f"{value:g}" for value in values]
    nearest, furthest = sorted((abs(low), abs(high)))
    last = _power((high - low) / _STEPS_ACROSS)
    if low > 0 or high < 0:
        if furthest > _WIDE * nearest:
            return [_written(value, _power(value) - 1, _power(value)) for value in values]
        last = min(last, _power(nearest) - 1)
    return [_written(value, last, _power(furthest)) for value in values]


def interval_text(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def _power(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _written(value: float, last: int, first: int) -> str:
    """`last` and `first` are the powers of ten of the last digit and of the first."""
    value = round(value, -last)
    if first in _PLAIN_POWERS:
        return f"{value:z,.{max(0, -last)}f}"
    return f"{value / 10.0**first:z.{max(0, first - last)}f}e{first}"
