"""An input's table as generated code reads it, and the code that does.

The code is given the table's address, as a real. Evenly spaced buckets lead from a time to a knot
near it, and a sparse table holds the extremes of every run of 2ᵏ knots. So a value, or the range
over any window, takes a few loads however many rows there are.
"""

from functools import cache
from typing import Any

import numpy as np

from mfabc_hpc.engines.codegen.lanes import (
    ARRAY,
    INTEGER,
    REAL,
    Scattered,
    Variable,
    Vector,
    small_real,
)
from mfabc_hpc.model.inputs import Input
from mfabc_hpc.model.model import Model

# The header holds three reals, two counts, and where each part of the table begins.
_FIRST, _LAST, _SCALE, _KNOTS, _ROUNDS, _BUCKETS, _TIMES, _SLOPES, _LEAST, _MOST = range(10)
_HEADER = 10
_VALUES = _LEAST  # the extremes of single knots come first

# Like machine code, a table is kept for good, since any array of parameters may hold its address.
_tables: dict[float, tuple[Input, np.ndarray]] = {}


@cache
def address_of_input(given: Input) -> float:
    """Where the input's table lies in memory, as a real that can stand among parameters."""
    table = _pack(given)
    _tables[address := float(table.ctypes.data)] = given, table
    return address


def stated_values(model: Model, parameters: np.ndarray) -> list[float | Input]:
    """A model's parameters, with each input in place of its address."""
    return [
        _tables[value][0] if name in model.network.inputs else value
        for name, value in zip(model.parameters, parameters, strict=True)
    ]


def _pack(given: Input) -> np.ndarray:
    times, values = np.array(given.times), np.array(given.values)
    knots, slopes = len(times), np.zeros(len(times))
    if given.interpolation == "linear":
        slopes[:-1] = np.diff(values) / np.diff(times)
    scale = 2 * knots / max(times[-1] - times[0], 1e-300)
    in_bucket = np.bincount(np.rint((times - times[0]) * scale).astype(np.int64))
    before_bucket = np.maximum(np.cumsum(in_bucket) - in_bucket - 1, 0)
    rounds = int(in_bucket.max()).bit_length()
    parts = [
        before_bucket.view(float),
        np.append(times, np.full(2**rounds, np.inf)),
        slopes,
        _extremes(values, np.minimum),
        _extremes(values, np.maximum),
    ]
    starts = np.cumsum([_HEADER, *map(len, parts[:-1])])
    counts = np.array([knots, rounds, *starts], np.int64).view(float)
    return np.concatenate([[times[0], times[-1], scale], counts, *parts])


def _extremes(values: np.ndarray, extreme: Any) -> np.ndarray:
    levels = [values]
    for level in range(len(values).bit_length() - 1):
        levels.append(extreme(levels[-1], np.roll(levels[-1], -(2**level))))
    return np.concatenate(levels)


class InputTable:
    """Writes the code that reads an input. All lanes read the table that the first points to."""

    def __init__(self, address: Vector) -> None:
        self._code = code = address.code
        self._table = code.builder.inttoptr(code.builder.fptoui(address.scalar(), INTEGER), ARRAY)

    def value(self, time: Vector) -> Vector:
        return self._locate(time)[1]

    def slope(self, time: Vector) -> Vector:
        has_begun = time >= self._code.load_one(self._table, _FIRST)
        return has_begun.select(self._read(_SLOPES, self._locate(time)[0]), 0.0)

    def extremes(self, begin: Vector, end: Vector) -> tuple[Vector, Vector]:
        """The least and the greatest value from one time to another."""
        (before, first), (final, last) = self._locate(begin), self._locate(end)
        has_knots = final > before
        count = has_knots.select(final - before, 1)
        level = (small_real(count).reinterpret(INTEGER) >> 52) - 1023
        past = level * self._code.broadcast(self._count(_KNOTS)) + final + 1
        runs = past - count, past - (self._code.constant(1, INTEGER) << level)
        found = []
        for part, extreme in ((_LEAST, "minnum"), (_MOST, "maxnum")):
            within = self._read(part, runs[0]).apply(extreme, self._read(part, runs[1]))
            found.append(has_knots.select(within, first).apply(extreme, first).apply(extreme, last))
        return found[0], found[1]

    def next_knot(self, time: Vector) -> Vector:
        """The time of the next row, or infinity after the last."""
        first = self._code.load_one(self._table, _FIRST)
        return (time < first).select(first, self._read(_TIMES, self._locate(time)[0] + 1))

    def _locate(self, time: Vector) -> tuple[Vector, Vector]:
        """The last knot up to each time, and the value. An idle lane's NaN stays in the table."""
        code = self._code
        first, last, scale = (code.load_one(self._table, i) for i in (_FIRST, _LAST, _SCALE))
        time = (time > first).select((time < last).select(time, last), first)
        bucket = ((time - first) * scale + 2.0**52).reinterpret(INTEGER) & 2**32 - 1
        knot = Variable(code, self._read(_BUCKETS, bucket, INTEGER))
        with code.count_down(self._count(_ROUNDS)) as power:
            further = knot.get() + code.broadcast(code.builder.shl(INTEGER(1), power))
            knot.set_where(self._read(_TIMES, further) <= time, further)
        index = knot.get()
        since = time - self._read(_TIMES, index)
        return index, self._read(_SLOPES, index).apply("fma", since, self._read(_VALUES, index))

    def _count(self, entry: int) -> Any:
        return self._code.narrowed(1).load(self._table, entry, kind=INTEGER).scalar()

    def _read(self, part: int, index: Vector, kind: Any = REAL) -> Vector:
        return Scattered(self._code, kind, self._table, index.lanes(), self._count(part)).get()
