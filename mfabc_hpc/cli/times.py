"""The value of `--times`."""

import math

import numpy as np

from mfabc_hpc.errors import InputError

MAX_TIMES = 1_000_000


def parse_times(text: str) -> np.ndarray:
    """`first:last:step` with both ends included, or a list with commas."""

    def refusal(cause: str) -> InputError:
        return InputError(f"--times: {text[:60]!r} {cause}. Write 0:50:1, or 2,9,21.")

    try:
        numbers = [float(part) for part in text.split(":" if ":" in text else ",")]
    except ValueError:
        raise refusal("is neither a range nor a list of numbers") from None
    if not all(map(math.isfinite, numbers)):
        raise refusal("holds a number that is not finite")
    if ":" not in text:
        return np.array(numbers)
    if len(numbers) != 3 or numbers[2] <= 0 or numbers[1] < numbers[0]:
        raise refusal("needs a first time, a later one, and a step above zero")
    first, last, step = numbers
    if not (intervals := (last - first) / step) < MAX_TIMES:
        raise refusal(f"holds more than {MAX_TIMES:,} times")
    # Rounding makes 3 × 0.1 the same time as an event at 0.3.
    times = [float(f"{first + step * i:.14g}") for i in range(math.ceil(intervals - 1e-9))]
    return np.array([*times, last])
