"""The cells of a table's columns, by meaning, and the numbers that they hold."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain

import numpy as np

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.limits import MAX_MAGNITUDE
from mfabc_hpc.problem.wording import listed, quoted
from mfabc_hpc.reading.tables.numbers import (
    is_numeric,
    proven_decimal_mark,
    read_number,
    reads_either_way,
)
from mfabc_hpc.reading.tables.sheets import Cell
from mfabc_hpc.reading.tables.titles import Meaning

_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Column:
    meaning: Meaning
    title: str
    cells: list[Cell]
    is_percent: bool = False

    @cached_property
    def text(self) -> str:
        """All its cells of text, to see at once whether any has a certain character."""
        return "".join([cell for cell in self.cells if isinstance(cell, str)])


@dataclass(frozen=True)
class DataTable:
    """`numbers` has what the user calls each row: its number in a file, or its index in arrays."""

    source: str
    numbers: Sequence[int]
    columns: list[Column]
    separator: str | None = None
    is_file: bool = True

    def place(self, rows: Iterable[int]) -> str:
        """Name rows, given by their positions in the columns."""
        return place_of(self.source, {self.numbers[row] for row in rows}, self.is_file)

    def place_of_cell(self, column: Column, row: int) -> str:
        return f"{self.place([row])}, column {quoted(column.title)}"


def place_of(source: str, numbers: Iterable[int], is_file: bool = True) -> str:
    ordered = sorted(numbers)
    one, many = ("row", "rows") if is_file else ("index", "indices")
    return f"{source}, {one if len(ordered) == 1 else many} {listed(ordered)}"


def read_numbers(
    table: DataTable, decimal: str | None, notes: list[str]
) -> list[tuple[Meaning, np.ndarray]]:
    """Each numeric column, with NaN where a cell is missing."""
    columns = [column for column in table.columns if column.meaning.role != "observable"]
    if decimal is None:
        decimal = _find_decimal_mark(table, columns)
        for column in columns:
            _check_grouping(table, column, decimal, notes)
    return [(column.meaning, _read_column(table, column, decimal)) for column in columns]


def _texts_with(mark: str, column: Column) -> Iterator[tuple[int, str]]:
    for row, cell in enumerate(column.cells if mark in column.text else ()):
        if isinstance(cell, str) and mark in cell:
            yield row, cell


def _find_decimal_mark(table: DataTable, columns: list[Column]) -> str:
    for column in columns:
        for _, text in chain(_texts_with(".", column), _texts_with(",", column)):
            if mark := proven_decimal_mark(text):
                return mark
    # Semicolons suggest a country where a point may group thousands.
    for mark in ",." if table.separator == ";" else ",":
        for column in columns:
            for row, text in _texts_with(mark, column):
                if reads_either_way(text):
                    raise _ambiguity(table, column, row)
    return "."


def _check_grouping(table: DataTable, column: Column, decimal: str, notes: list[str]) -> None:
    """Among fractions, 1,234 may be a slip of the pen, unless the table groups elsewhere too."""
    grouping = _OTHER_MARK[decimal]
    rows = (row for row, text in _texts_with(grouping, column) if reads_either_way(text))
    if (row := next(rows, None)) is None:
        return
    has_fractions = any(is_numeric(text) for _, text in _texts_with(decimal, column))
    if has_fractions and not _shows_grouping(table):
        raise _ambiguity(table, column, row)
    notes.append(
        f"{table.place_of_cell(column, row)}: the {_MARK_NAMES[grouping]} in "
        f"{quoted(column.cells[row])} is taken to group thousands."
    )


def _shows_grouping(table: DataTable) -> bool:
    texts = (text for column in table.columns for _, text in _texts_with(",", column))
    return any("." in text and is_numeric(text) for text in texts)


def _ambiguity(table: DataTable, column: Column, row: int) -> InputError:
    return InputError(
        f"{table.place_of_cell(column, row)}: the mark in {quoted(column.cells[row])} may be "
        'decimal or may group thousands; set data.decimal to "." or ","'
    )


def _read_column(table: DataTable, column: Column, decimal: str) -> np.ndarray:
    numbers = _read_plain(column, decimal)
    if numbers is None:
        numbers = _read_each(table, column, decimal)
    for row in np.flatnonzero(np.abs(numbers) > MAX_MAGNITUDE)[:1]:
        raise InputError(
            f"{table.place_of_cell(column, row)}: {quoted(column.cells[row])} is too large; "
            f"the limit is {MAX_MAGNITUDE:g}"
        )
    return numbers


def _read_plain(column: Column, decimal: str) -> np.ndarray | None:
    """A shortcut for a column that Python reads as it stands."""
    if column.is_percent or "_" in column.text or _OTHER_MARK[decimal] in column.text:
        return None
    try:
        return np.fromiter(map(float, column.cells), float)
    except ValueError:
        return None


def _read_each(table: DataTable, column: Column, decimal: str) -> np.ndarray:
    is_ratio = column.meaning.role in ("cv", "cv2")
    read = partial(_read_ratio, is_percent=column.is_percent) if is_ratio else read_number
    values: list[float] = []
    try:
        for cell in column.cells:
            values.append(read(cell, decimal))
    except ValueError:
        row = len(values)
        cause = f"{quoted(column.cells[row])} is not a number{_advice(column, row, decimal)}"
        raise InputError(f"{table.place_of_cell(column, row)}: {cause}") from None
    return np.array(values, float)


def _read_ratio(cell: Cell, decimal: str, is_percent: bool) -> float:
    if isinstance(cell, str) and cell.rstrip().endswith("%"):
        return read_number(cell.rstrip()[:-1], decimal) / 100
    return read_number(cell, decimal) / (100 if is_percent else 1)


def _advice(column: Column, row: int, decimal: str) -> str:
    cell = str(column.cells[row])
    if is_numeric(cell) and _OTHER_MARK[decimal] in cell and "%" not in cell:
        return f" in a table with a decimal {_MARK_NAMES[decimal]}; use one mark throughout"
    if "±" in cell or "+/-" in cell:
        return "; give the mean and its sd or sem a column each"
    return "; write a plain number, or NA if it is missing"
