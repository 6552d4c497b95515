"""The cells of a table's columns, by meaning, and the places of its rows."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.limits import MAX_MAGNITUDE, MAX_MEASUREMENTS
from mfabc_hpc.common.wording import listed, listed_names, quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.notation import (
    CLOCK,
    SECONDS_IN,
    Cell,
    as_label,
    converted,
    find_time,
    is_numeric,
    proven_decimal_mark,
    read_number,
    reads_either_way,
    unit_in_title,
)
from mfabc_hpc.readers.tables.sheets import ShownAsPercent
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


# MERGED: The numbers in a table's columns, by one decimal mark and one unit of time.


_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_RATIOS = ("cv", "cv2", "frequency")


def read_numbers(
    table: DataTable, decimal: str | None, time_unit: str | None, notes: list[str]
) -> list[tuple[Meaning, np.ndarray]]:
    """Each numeric column, with NaN where a cell is missing."""
    columns = _numeric_columns(table)
    decimal = decimal or decimal_mark(table, notes)
    _check_percent_spreads(table)
    return [
        (column.meaning, _read_times(table, column, decimal, time_unit))
        if column.meaning.role == "time"
        else (column.meaning, _read_column(table, column, decimal))
        for column in columns
    ]


def decimal_mark(table: DataTable, notes: list[str]) -> str:
    """The one that the table's numbers show."""
    columns = _numeric_columns(table)
    decimal = _find_decimal_mark(table, columns)
    for column in columns:
        _check_grouping(table, column, decimal, notes)
    return decimal


def other_numbers(table: DataTable, decimal: str) -> dict[str, np.ndarray]:
    """The columns with no role that hold numbers alone, by their titles."""
    found = {}
    for column in table.others:
        with suppress(InputError):
            found[column.title] = _read_column(table, column, decimal)
    return {title: numbers for title, numbers in found.items() if not np.isnan(numbers).all()}


def _numeric_columns(table: DataTable) -> list[Column]:
    return [column for column in table.columns if column.meaning.role != "observable"]


def _read_times(table: DataTable, column: Column, decimal: str, unit: str | None) -> np.ndarray:
    """The times in `unit`, or else in the one unit that the table has."""
    distinct = dict.fromkeys(column.cells if column.text else ())
    texts = [cell for cell in distinct if isinstance(cell, str)]
    found = ((text, find_time(text)) for text in texts if not is_numeric(text))
    written = {text: time for text, time in found if time and not time.rest}
    own_unit = column.time_unit
    if not written:
        return converted(_read_column(table, column, decimal), own_unit, unit)
    plain = [0.0 if cell in written else cell for cell in column.cells]
    times = _read_column(table, Column(column.meaning, column.title, plain), decimal)
    units = {time.unit or own_unit for time in written.values() if time.value}
    units |= {own_unit} if times.any() else set()
    if unit is None and (len(units) > 1 or CLOCK in units):
        fault = "have no unit" if CLOCK in units else "are not all in one unit"
        raise InputError(
            f"{table.source}: the times ({listed_names(written)}) {fault}; "
            f"set data.time_unit to that of the model's rates ({', '.join(SECONDS_IN)})"
        )
    values: dict[Cell, float] = {
        text: converted(time.value, time.unit or own_unit, unit) for text, time in written.items()
    }
    return converted(times, own_unit, unit) + [values.get(cell, 0.0) for cell in column.cells]


def _check_percent_spreads(table: DataTable) -> None:
    """An sd that shows as 25% beside a plain mean may be a cv."""
    shown = {
        column.meaning.role: column
        for column in table.columns
        if column.meaning.role in ("mean", "sd", "sem")
        and ShownAsPercent in set(map(type, column.cells))
    }
    for column in shown.values() if "mean" not in shown else ():
        raise InputError(
            f"{table.source}: the column {quoted(column.title)} shows percentages; "
            "name it in data.columns.cv if they are of the mean, or else remove the % signs"
        )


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
    if column.meaning.role in _RATIOS or "_" in column.text or _OTHER_MARK[decimal] in column.text:
        return None
    try:
        return np.fromiter(map(float, column.cells), float)
    except ValueError:
        return None


def _read_each(table: DataTable, column: Column, decimal: str) -> np.ndarray:
    is_ratio = column.meaning.role in _RATIOS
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
    is_percent = is_percent or isinstance(cell, ShownAsPercent)
    return read_number(cell, decimal) / (100 if is_percent else 1)


def _advice(column: Column, row: int, decimal: str) -> str:
    cell = str(column.cells[row])
    if is_numeric(cell) and _OTHER_MARK[decimal] in cell and "%" not in cell:
        return f" in a table with a decimal {_MARK_NAMES[decimal]}; use one mark throughout"
    if "±" in cell or "+/-" in cell:
        return "; give the mean and its sd or sem a column each"
    return "; write a plain number, or NA if it is missing"
