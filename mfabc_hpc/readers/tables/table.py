"""A table as columns with meanings, and their numbers by one decimal mark and one unit of time."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from mfabc_hpc.common.limits import MAX_MAGNITUDE, MAX_MEASUREMENTS
from mfabc_hpc.common.tolerance import times_without_rounding, without_rounding
from mfabc_hpc.common.wording import listed, listed_names, quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import table_reading
from mfabc_hpc.readers.tables.notation import (
    CLOCK,
    HOW_TO_STATE_STEADY,
    SECONDS_IN,
    Cell,
    WrittenTime,
    as_label,
    converted,
    find_time,
    is_numeric,
    means_steady_state,
    proven_decimal_mark,
    read_number,
    reads_either_way,
    unit_in_title,
)
from mfabc_hpc.readers.tables.sheets import ShownAsPercent
from mfabc_hpc.readers.tables.titles import Meaning

_MARK_NAMES = {".": "point", ",": "comma"}
_OTHER_MARK = {".": ",", ",": "."}
_RATIOS = ("cv", "cv2", "frequency")  # the roles whose numbers may be in percent


@dataclass(frozen=True)
class Column:
    """One column's cells. Its `position` counts from 1, and is 0 if the file has no such column."""

    meaning: Meaning
    title: str
    cells: list[Cell]
    is_percent: bool = False
    position: int = 0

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
        """Its distinct labels, and the index of each row's among them.

        Numbers that differ only by rounding are one label.
        """
        label_of = {cell: as_label(cell) for cell in dict.fromkeys(self.cells)}
        numbers = [label for label in label_of.values() if isinstance(label, float)]
        if not all(map(float.is_integer, numbers)):
            same: dict[Cell, Cell] = dict(
                zip(numbers, without_rounding(np.array(numbers)).tolist(), strict=True)
            )
            label_of = {cell: same.get(label, label) for cell, label in label_of.items()}
        labels: dict[Cell, int] = {}
        index_of = {cell: labels.setdefault(label, len(labels)) for cell, label in label_of.items()}
        return list(labels), np.fromiter(map(index_of.__getitem__, self.cells), np.intp)


@dataclass(frozen=True)
class DataTable:
    """The columns that have roles, and the others. Code gives a row by its position in them.

    `numbers` has what the user calls each row: its number in a file, or its index in arrays.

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
    sources: Collection[str] = ()  # the titles of the columns that others are derived from
    decimal: str | None = None  # the mark, if the user states it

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


def read_numbers(
    table: DataTable, time_unit: str | None, findings: list[Finding]
) -> list[tuple[Meaning, np.ndarray]]:
    """Each column that has a role and holds numbers, with NaN where a cell is missing."""
    columns = _numeric_columns(table)
    decimal = table.decimal or _find_decimal_mark(table, columns)
    for column in () if table.decimal else columns:
        _check_grouping(table, column, decimal, findings)
    _check_percent_spreads(table)
    return [
        (column.meaning, times_without_rounding(_read_times(table, column, decimal, time_unit)))
        if column.meaning.role == "time"
        else (column.meaning, _read_column(table, column, decimal))
        for column in columns
    ]


def numbers_in(
    table: DataTable, column: Column, rows: np.ndarray, findings: list[Finding]
) -> np.ndarray:
    """The numbers that any column has in these rows, by the same decimal mark as the others."""
    if len(rows) < len(column.cells):  # the other rows may hold text
        cells: list[Cell] = [""] * len(column.cells)
        for row in rows.tolist():
            cells[row] = column.cells[row]
        column = replace(column, cells=cells)
    decimal = table.decimal or _find_decimal_mark(table, [*_numeric_columns(table), column])
    if not table.decimal:
        _check_grouping(table, column, decimal, findings)
    return _read_column(table, column, decimal)[rows]


def other_numbers(table: DataTable) -> dict[str, np.ndarray]:
    """The columns with no role that hold numbers alone, by their titles."""
    found, rows = {}, np.arange(len(table.numbers))
    for column in table.others:
        with suppress(InputError):
            found[column.title] = numbers_in(table, column, rows, [])
    return {title: numbers for title, numbers in found.items() if not np.isnan(numbers).all()}


def time_unit_of(table: DataTable) -> str | None:
    """The unit that the times state, in their title or their cells, if they state just one."""
    column = table.of_role("time")[0]
    units = {time.unit for time in _written_times(column).values() if time.value and time.unit}
    if not units:
        return column.time_unit
    return units.pop() if len(units) == 1 else None


def _numeric_columns(table: DataTable) -> list[Column]:
    return [column for column in table.columns if column.meaning.role != "observable"]


def _written_times(column: Column) -> dict[str, WrittenTime]:
    """The cells that are times but no plain numbers, such as `5 min`."""
    distinct = dict.fromkeys(column.cells if column.text else ())
    texts = [cell for cell in distinct if isinstance(cell, str)]
    found = ((text, find_time(text)) for text in texts if not is_numeric(text))
    return {text: time for text, time in found if time and not time.rest}


def _read_times(table: DataTable, column: Column, decimal: str, unit: str | None) -> np.ndarray:
    """The times in `unit`, or else in the one unit that the table has."""
    written, own_unit = _written_times(column), column.time_unit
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


def _check_grouping(
    table: DataTable, column: Column, decimal: str, findings: list[Finding]
) -> None:
    """Among fractions, 1,234 may be a slip of the pen, unless the table groups elsewhere too."""
    grouping = _OTHER_MARK[decimal]
    rows = (row for row, text in _texts_with(grouping, column) if reads_either_way(text))
    if (row := next(rows, None)) is None:
        return
    has_fractions = any(is_numeric(text) for _, text in _texts_with(decimal, column))
    if has_fractions and not _shows_grouping(table):
        raise _ambiguity(table, column, row)
    place, cell = table.place_of_cell(column, row), quoted(column.cells[row])
    findings.append(table_reading(place, "thousands", _MARK_NAMES[grouping], cell))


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
        cell, advice = column.cells[row], f"the limit is {MAX_MAGNITUDE:g}"
        if column.meaning.role == "time" and means_steady_state(cell):
            advice = HOW_TO_STATE_STEADY
        place = table.place_of_cell(column, row)
        raise InputError(f"{place}: {quoted(cell)} is too large; {advice}")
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
