"""A text file or a workbook as a `DataTable`."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from operator import itemgetter
from pathlib import Path
from typing import Any

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.limits import MAX_FILE_BYTES, MAX_TABLE_CELLS
from mfabc_hpc.problem.wording import listed, quoted
from mfabc_hpc.reading.tables.columns import TIME, Columns, Stated, choose
from mfabc_hpc.reading.tables.header import Header, find_header
from mfabc_hpc.reading.tables.numbers import is_missing, is_numeric
from mfabc_hpc.reading.tables.sheets import SPACES, Cell, Row, Sheet, check_size, split_text
from mfabc_hpc.reading.tables.table import Column, DataTable, place_of
from mfabc_hpc.reading.tables.titles import Vocabulary, folded, is_percent
from mfabc_hpc.reading.text_file import decode, read_bytes

_ZIP, _OLD_OFFICE, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"
_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average")


def read_file(
    path: Path, data: dict[str, Any], observables: Iterable[str], notes: list[str]
) -> DataTable:
    stated: Stated = {
        role: [title for title in ([titles] if isinstance(titles, str) else titles) if title]
        for role, titles in data.get("columns", {}).items()
    }
    vocabulary = Vocabulary(observables)
    expected = [*vocabulary.observables, *(title for each in stated.values() for title in each)]
    sheets = _read_sheets(path, data, expected, notes)
    header = find_header(sheets, vocabulary, stated)
    if header.sheet.name and len(sheets) > 1:
        notes.append(f"{header.sheet.source}: is the only sheet with a table, and was read.")
    chosen = choose(header.columns, header.titles, stated, header.place)
    _note_columns(header, chosen, notes)
    return _Body(header, chosen).read(notes)


def _read_sheets(
    path: Path, data: dict[str, Any], expected: list[str], notes: list[str]
) -> list[Sheet]:
    content = read_bytes(path, MAX_FILE_BYTES)
    if content.startswith((_ZIP, _OLD_OFFICE)):
        from mfabc_hpc.reading.tables.workbook import read_workbook

        return read_workbook(content, str(path), data.get("sheet"), notes)
    if content.startswith(_GZIP):
        raise InputError(f"{path}: is compressed; unpack it with gunzip")
    if "sheet" in data:
        notes.append(f"{path}: is not a workbook, so data.sheet is not used.")
    text, code_page = decode(content, str(path), data.get("encoding"), expected)
    if code_page:
        notes.append(f"{path}: was read as {code_page}; set data.encoding if names look wrong.")
    return split_text(text, str(path))


def _note_columns(header: Header, chosen: Columns, notes: list[str]) -> None:
    role_at = {index: role for (role, _), indices in chosen.items() for index in indices}
    renamed = [
        f"{quoted(title)} as {role_at[index]}"
        for index, title in enumerate(header.titles)
        if index in role_at and folded(title) != role_at[index]
    ]
    unused = [quoted(t) for index, t in enumerate(header.titles) if t and index not in role_at]
    if renamed:
        notes.append(f"{header.sheet.source}: read {listed(renamed)}.")
    if unused:
        notes.append(f"{header.sheet.source}: these columns are not used: {listed(unused)}.")


class _Body:
    """The rows below a header. Text may stand above and below the data, and comments anywhere."""

    def __init__(self, header: Header, chosen: Columns) -> None:
        self._header = header
        self._source = header.sheet.source
        self._columns = [(meaning, index) for meaning, each in chosen.items() for index in each]
        self._time = chosen[TIME][0]
        self._measured = [index for (role, _), index in self._columns if role != "observable"]
        self._skipped: list[int] = []
        self._untitled = [index for index, title in enumerate(header.titles) if not title]
        self._with_untitled_cells: list[int] = []
        self._in_percent: set[int] = set()
        self._read_units(header.titles)

    def read(self, notes: list[str]) -> DataTable:
        pick = itemgetter(*(index for _, index in self._columns))
        numbers: list[int] = []
        cells: list[Cell] = []
        for number, row in self._without_total(self._data_rows()):
            numbers.append(number)
            cells.extend(pick(row))
            if len(cells) > MAX_TABLE_CELLS:  # short rows have been filled up
                check_size(self._source, len(numbers), len(cells))
        if not numbers:
            raise InputError(f"{self._header.place}: there are no numbers below this header")
        if self._skipped:
            notes.append(f"{place_of(self._source, self._skipped)}: skipped, as not data.")
        if self._with_untitled_cells:
            place = place_of(self._source, self._with_untitled_cells)
            notes.append(f"{place}: cells in columns with no title are not used.")
        titles, stride = self._header.titles, len(self._columns)
        columns = [
            Column(meaning, titles[index], cells[offset::stride], index in self._in_percent)
            for offset, (meaning, index) in enumerate(self._columns)
        ]
        return DataTable(self._source, numbers, columns, self._header.sheet.separator)

    def _without_total(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Skip a last row of sums, which has a label in a first column that is not read."""
        if (first := next(rows, None)) is None:
            return
        last = first
        for row in rows:
            yield last
            last = row
        label, usual = (folded(str(cells[0])).rstrip(":") for _, cells in (last, first))
        if label in _TOTALS and label != usual and all(index for _, index in self._columns):
            self._skipped.append(last[0])
        else:
            yield last

    def _data_rows(self) -> Iterator[Row]:
        width, time = len(self._header.titles), self._time
        is_time = lru_cache(maxsize=4096)(is_numeric)
        has_begun, interruption = False, None
        for number, given in self._header.sheet.rows():
            if number <= self._header.number:
                if number < self._header.number:
                    self._skipped.append(number)
                continue
            row = given if len(given) >= width else given + [""] * (width - len(given))
            cell = row[time]
            is_data = is_time(cell) if isinstance(cell, str) else not math.isnan(cell)
            if is_data and not (time and _begins(row, "# ")):
                if interruption:
                    raise self._not_a_time(*interruption)
                if len(given) != width or self._untitled:
                    self._check_strays(number, given)
                has_begun = True
                yield number, row
            elif not self._is_aside(number, row):
                if has_begun:
                    interruption = interruption or (number, row)
                else:
                    self._read_units(row)

    def _read_units(self, row: Sequence[Cell]) -> None:
        self._in_percent.update(index for index in self._measured if is_percent(str(row[index])))

    def _is_aside(self, number: int, row: list[Cell]) -> bool:
        """Whether a row with no time may stand amid the data. One with measurements is refused."""
        if all(map(is_missing, row)):
            return True
        self._skipped.append(number)
        titles = self._header.titles
        if _begins(row, "#") or all(
            folded(str(row[i])) == folded(titles[i]) for i in self._measured
        ):
            return True
        if any(is_numeric(row[index]) for index in self._measured):
            raise self._not_a_time(number, row)
        has_lead = any(not is_missing(cell) for cell in row[: max(self._measured) + 1])
        return not has_lead

    def _not_a_time(self, number: int, row: list[Cell]) -> InputError:
        cell = row[self._time]
        cause = f"{quoted(cell)} is not a time; write times as plain numbers, in one unit"
        if is_missing(cell):
            cause = "the time is missing; give every row its own"
        return InputError(f"{self._source}, row {number}: {cause}, or remove the row")

    def _check_strays(self, number: int, row: list[Cell]) -> None:
        width, separator = len(self._header.titles), self._header.sheet.separator
        is_too_long = any(map(_is_filled, row[width:]))
        if is_too_long or any(_is_filled(row[i]) for i in self._untitled if i < len(row)):
            self._with_untitled_cells.append(number)
        # Beside a workbook's table there may be remarks, but in a text the columns have slipped.
        if (separator and is_too_long) or (separator == SPACES and len(row) != width):
            advice = "; with decimal commas, separate the columns by semicolons or tabs"
            raise InputError(
                f"{self._source}, row {number}: has {len(row)} cells, but the header has {width}"
                + (advice if separator == "," else "")
            )


def _begins(row: list[Cell], mark: str) -> bool:
    first = row[0]
    return isinstance(first, str) and first.startswith(mark) and not is_missing(first)


def _is_filled(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())
