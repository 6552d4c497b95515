"""The mean, variance and n that the rows of a table state."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.tables.table import DataTable, check_count
from mfabc_hpc.readers.tables.titles import SPREADS


class Moments(NamedTuple):
    """What is missing is NaN. `row` is the position of the first row that they come from."""

    row: int
    observable: str
    time: float
    mean: float
    variance: float
    n: float


def stated_moments(
    table: DataTable,
    observable: str,
    rows: np.ndarray,
    columns: dict[str, np.ndarray],
    default_n: float,
) -> Iterator[Moments]:
    check_count(table, len(rows))
    kind = next((role for role in SPREADS if role in columns), "variance")
    absent = np.full(len(table.numbers), math.nan)
    stated = (columns.get(role, absent)[rows].tolist() for role in ("time", "mean", kind, "n"))
    for row, time, mean, spread, n in zip(rows.tolist(), *stated, strict=True):
        if spread < 0:
            raise InputError(
                f"{table.place([row])}: the {kind} is {format_number(spread)}, "
                "but cannot be negative"
            )
        sample_size = default_n if math.isnan(n) else n
        if kind == "sem" and spread > 0 and math.isnan(sample_size):
            raise InputError(
                f"{table.place([row])}: a sem gives a variance only with n; "
                "add a column n, or set data.n"
            )
        yield Moments(row, observable, time, mean, _variance(kind, spread, mean, sample_size), n)


def _variance(kind: str, spread: float, mean: float, n: float) -> float:
    if spread == 0:
        return 0.0
    return {
        "variance": spread,
        "sd": spread**2,
        "sem": spread**2 * n,
        "fano": spread * mean,
        "cv": (spread * mean) ** 2,
        "cv2": spread * mean**2,
    }[kind]


def check_repeat(table: DataTable, first: Moments, other: Moments) -> None:
    """Two rows for one point must say the same."""
    numbers = [(each.mean, each.variance, each.n) for each in (first, other)]
    if np.array_equal(*numbers, equal_nan=True):
        return
    advice = "keep one, or name the column in data.columns.value if each row is one sample"
    if table.others:
        advice += ", or state the conditions or data.columns.replicate if they differ by one"
    raise InputError(
        f"{table.place([first.row, other.row])}: give different values for "
        f"{quoted(other.observable)} at time {format_number(other.time)}; {advice}"
    )


def check_sizes(table: DataTable, replicates: list[Moments], default_n: float) -> None:
    """Each n at one point is whole, and is known if the moments of several are to be pooled."""
    for each in replicates:
        if each.n % 1 > 0 or (len(replicates) > 1 and each.n < 1):
            raise InputError(f"{table.place([each.row])}: {describe_bad_n(each.n)}")
        if len(replicates) > 1 and math.isnan(each.n) and math.isnan(default_n):
            raise InputError(
                f"{table.place(own.row for own in replicates)}: the moments of replicates can be "
                "fitted only with n; add a column n, or set data.n. If each row is one sample, "
                "name its column in data.columns.value"
            )


def describe_bad_n(n: float) -> str:
    return f"n is {format_number(n)}, but must be a whole number of at least 2"
