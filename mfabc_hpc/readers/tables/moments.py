"""The mean, variance and n at each time, as a table states them or as its cells give them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.limits import MAX_MEASUREMENTS
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.tables.table import DataTable
from mfabc_hpc.readers.tables.titles import SPREADS


class Moments(NamedTuple):
    """What is missing is NaN. `row` is the position of the first row that they come from."""

    row: int
    observable: str
    time: float
    mean: float
    variance: float
    n: float


def check_count(table: DataTable, measurements: int) -> None:
    if measurements > MAX_MEASUREMENTS:
        raise InputError(
            f"{table.source}: has more than the limit of {MAX_MEASUREMENTS:,} measurements "
            "(times, for all observables and conditions together)"
        )


def moments_of_cells(
    table: DataTable,
    observable: str,
    rows: np.ndarray,
    times: np.ndarray,
    columns: list[np.ndarray],
    weights: np.ndarray,
    notes: list[str],
) -> Iterator[Moments]:
    """Pool the values at each time. The sums are exact, so the rows' order does not matter."""
    rows = rows[np.argsort(times[rows], kind="stable")]
    values = np.stack([column[rows] for column in columns], axis=1)
    gaps = np.isnan(values)
    if gaps.any():
        place = table.place(rows[gaps.any(axis=1)].tolist())
        notes.append(f"{place}: missing values of {observable} are left out ({gaps.sum():,}).")
    starts = np.unique(times[rows], return_index=True)[1]
    check_count(table, len(starts))
    counts = np.where(gaps, 0, weights[rows, None])
    blocks = zip(np.split(values, starts[1:]), np.split(counts, starts[1:]), strict=True)
    for row, (block, count) in zip(rows[starts].tolist(), blocks, strict=True):
        sample, count = block[count > 0], count[count > 0]
        n, time = round(float(count.sum())), float(times[row])
        if n == 1:
            raise InputError(
                f"{table.place([row])}: time {format_number(time)} has only one value, and a "
                "variance needs 2; if the values are means, call the column mean"
            )
        if n:
            is_constant = sample.min() == sample.max()
            mean = float(sample[0]) if is_constant else math.fsum((count * sample).tolist()) / n
            variance = math.fsum((count * (sample - mean) ** 2).tolist()) / (n - 1)
            yield Moments(row, observable, time, mean, variance, n)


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
