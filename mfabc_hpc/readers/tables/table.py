"""The cells of a table's columns, by meaning, and the places of its rows."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.limits import MAX_MEASUREMENTS
from mfabc_hpc.common.wording import listed, quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.numbers import as_label
from mfabc_hpc.readers.tables.sheets import Cell
from mfabc_hpc.readers.tables.times import unit_in_title
from mfabc_hpc.readers.tables.titles import Meaning


class Remarks(NamedTuple):
    """`notes` say what was assumed or left out, and `warnings` where that may change the result."""

    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Column:
    meaning: Meaning
    title: str
    cells: list[Cell]
    is_percent: bool = False

    @cached_property
    def text(self) -> str:
        """All its cells of text, to see at once whether any has a certain character."""
        if str not in set(map(type, self.cells)):
            return ""
        return "".join([cell for cell in self.cells if isinstance(cell, str)])

    @property
    def time_unit(self) -> str | None:
        return unit_in_title(self.title) if self.meaning.role == "time" else None

    @cached_property
    def rough_numbers(self) -> np.ndarray:
        """To judge what the column holds, each cell is read on its own, and text is NaN."""
        labels, indices = self.labels
        return np.array([np.nan if isinstance(each, str) else each for each in labels])[indices]

    @cached_property
    def labels(self) -> tuple[list[Cell], np.ndarray]:
        """Its distinct labels, and the index of each row's among them."""
        labels: dict[Cell, int] = {}
        distinct = dict.fromkeys(self.cells)
        index_of = {cell: labels.setdefault(as_label(cell), len(labels)) for cell in distinct}
        return list(labels), np.fromiter(map(index_of.__getitem__, self.cells), np.intp)


@dataclass(frozen=True)
class DataTable:
    """`numbers` has what the user calls each row: its number in a file, or its index in arrays.

    `others` are the columns with no role. Of a large table's, some keep only their title, in
    `dropped`. Of several files or sheets, `parts` has each one's first position and source, and
    `origins` are columns of their names. Where the layout follows cells through time, as one with
    a row for each cell and a column for each time does, `tracks` numbers each row's cell.
    """

    source: str
    numbers: Sequence[int]
    columns: list[Column]
    separator: str | None = None
    row_name: str = "row"
    others: Sequence[Column] = ()
    dropped: Sequence[str] = ()
    parts: Sequence[tuple[int, str]] = ()
    origins: Sequence[Column] = ()
    tracks: Sequence[int] = ()

    @property
    def is_file(self) -> bool:
        return self.row_name != "index"

    def of_role(self, role: str) -> list[Column]:
        return [column for column in self.columns if column.meaning.role == role]

    def place(self, rows: Iterable[int]) -> str:
        """Name rows, given by their positions in the columns."""
        starts, sources = zip(*self.parts or [(0, self.source)], strict=True)
        numbers = defaultdict(set)
        for row in rows:
            numbers[sources[bisect_right(starts, row) - 1]].add(self.numbers[row])
        return listed([place_of(*each, self.row_name) for each in numbers.items()], 3)

    def place_of_cell(self, column: Column, row: int) -> str:
        kind = "row" if self.row_name == "column" else "column"
        return f"{self.place([row])}, {kind} {quoted(column.title)}"


def check_count(table: DataTable, measurements: int) -> None:
    if measurements > MAX_MEASUREMENTS:
        raise InputError(
            f"{table.source}: has more than the limit of {MAX_MEASUREMENTS:,} measurements "
            "(times, for all observables and conditions together)"
        )


def place_of(source: str, numbers: Iterable[int], row_name: str) -> str:
    ordered = sorted(numbers)
    many = "indices" if row_name == "index" else f"{row_name}s"
    return f"{source}, {row_name if len(ordered) == 1 else many} {listed(ordered)}"


def group_indices(columns: Sequence[Column]) -> np.ndarray:
    """For each row, a number from 0 that it shares with the rows that have the same labels."""
    groups = columns[0].labels[1]
    for column in columns[1:]:
        labels, indices = column.labels
        groups = np.unique(groups * len(labels) + indices, return_inverse=True)[1]
    return groups


def split_by(keys: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The `rows` that have each key, in the keys' order."""
    rows = rows[np.argsort(keys[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(keys[rows])) + 1) if len(rows) else []
