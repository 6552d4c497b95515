"""The columns of a `table` key, such as a pandas frame gives, as a sheet like a workbook's."""

from collections.abc import Iterator, Mapping
from datetime import timedelta

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.numbers import as_cell
from mfabc_hpc.readers.tables.sheets import Cell, Row, Sheet, check_size
from mfabc_hpc.readers.tables.times import CLOCK, WrittenTime

_SOURCE = "data.table"
_TITLE_ROW = -1  # so that the others are numbered from 0, as by `iloc`


def sheet_of(table: Mapping[str, list]) -> Sheet:
    first = next(iter(table))
    length = len(table[first])
    for title, items in table.items():
        if len(items) != length:
            raise InputError(
                f"{_SOURCE}: the column {quoted(title)} has {len(items):,} items, "
                f"but {quoted(first)} has {length:,}"
            )
    check_size(_SOURCE, length, length * len(table))
    columns = [list(map(_as_cell, items)) for items in table.values()]

    def rows() -> Iterator[Row]:
        yield _TITLE_ROW, list(table)
        for number, cells in enumerate(zip(*columns, strict=True)):
            if cells.count("") < len(cells):
                yield number, list(cells)

    return Sheet(_SOURCE, rows, width=len(table))


def _as_cell(item: object) -> Cell:
    if isinstance(item, timedelta):
        return WrittenTime(item.total_seconds(), CLOCK).cell
    return as_cell(item)
