"""Where the cells of an xlsx sheet stand, and how a sheet of scattered cells is kept small.

Calamine fills the whole rectangle around a sheet's cells, and ends the process if memory runs out.
So scattered cells are handed to it side by side, and put back in their rows afterwards.
"""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, groupby, pairwise
from operator import itemgetter
from typing import Any

from mfabc_hpc.readers.tables.sheets import check_size

_FIRST_LETTER, _LETTERS = ord("A"), 26
_SMALL_AREA = 2**16
_BYTES_FOR_EACH_PLACE = 8  # a filled cell has about four times as much markup
_WIDEST_GAP = 26  # of empty columns within a table
_ROW_NUMBER = re.compile(rb'<row r="(\d{1,7})"')
_ROW_OR_CELL = re.compile(
    rb"""<(?:\w+:)?(?:(row)|c)(?:\s+(?:r\s*=\s*["']([A-Za-z]*)(\d+).|s\s*=\s*["'](\d+)."""
    rb"""|[^\s<>/]+))*+\s*(/?)>"""
)


def room_for(markup: bytes) -> int:
    """The largest rectangle that calamine may fill for this sheet."""
    return max(_SMALL_AREA, len(markup) // _BYTES_FOR_EACH_PLACE)


def is_plainly_compact(markup: bytes) -> bool:
    """Whether one quick search shows that the cells fit in their room."""
    last = _ROW_NUMBER.match(markup, max(markup.rfind(b"<row "), 0))
    if not last or b"<sheetData" not in markup:  # its tags may have prefixes
        return False
    first_digit, more_digits = int(last[1][:1]), len(last[1]) - 1
    width = min(_LETTERS, room_for(markup) // ((first_digit + 1) * 10**more_digits))
    if not width:
        return False
    rows = rb"[0-%d]?+\d{0,%d}+" % (first_digit, more_digits)
    return not re.search(rb'<c[\s>](?!r="[A-%c]%b")' % (_FIRST_LETTER + width - 1, rows), markup)


def placed_cells(markup: bytes) -> Iterator[tuple[int, int, int, re.Match[bytes]]]:
    """The row, column (both from 1), style and opening tag of each cell that has content."""
    row = column = 0
    for tag in _ROW_OR_CELL.finditer(markup):
        is_row, letters, number, style, is_empty = tag.groups()
        row = int(number) if number else row + bool(is_row)
        column = 0 if is_row else _column_number(letters) if letters else column + 1
        if not (is_row or is_empty):
            yield row, column, int(style or 0), tag


class CellStack:
    """Remembers where the cells stood that `stack` has moved."""

    def __init__(self) -> None:
        self._rows, self._columns = array("q"), array("q")

    def stack(self, markup: bytes) -> bytes:
        """The markup with its cells in A1 to Z1, A2 to Z2 and so on."""
        stacked, copied = bytearray(), 0
        for count, (row, column, _, tag) in enumerate(placed_cells(markup)):
            self._rows.append(row)
            self._columns.append(column)
            address = b"%c%d" % (_FIRST_LETTER + count % _LETTERS, 1 + count // _LETTERS)
            if tag[3]:
                stacked += markup[copied : tag.start(2)] + address
                copied = tag.end(3)
            else:
                stacked += b'%b r="%b"' % (markup[copied : tag.end() - 1], address)
                copied = tag.end() - 1
        return b"".join((stacked, markup[copied:]))

    @property
    def width(self) -> int:
        """Without the strays far to the right, up to which every row would be padded."""
        counts = Counter(self._columns)
        fullest = max(counts, key=counts.__getitem__)
        columns = sorted(column for column in counts if column >= fullest)
        before_gaps = (left for left, right in pairwise(columns) if right - left > _WIDEST_GAP)
        return next(before_gaps, columns[-1])

    def unstack(self, stacked: Iterable[list[Any]], file: str) -> Iterator[tuple[int, list[Any]]]:
        """The sheet's own rows, from those that calamine has read, which begin at A1."""
        values = chain.from_iterable(row + [""] * (_LETTERS - len(row)) for row in stacked)
        placed = zip(self._rows, self._columns, values, strict=False)
        entries = 0
        for number, its_cells in groupby(placed, itemgetter(0)):
            cells: list[Any] = []
            for _, column, value in its_cells:
                if value == "":
                    continue
                if (more := column - len(cells)) > 0:
                    entries += more
                    check_size(file, number, entries)
                    cells += [""] * more
                cells[column - 1] = value
            yield number, cells


@lru_cache(maxsize=2**14)
def _column_number(letters: bytes) -> int:
    return sum((letter & 31) * 26**place for place, letter in enumerate(letters[:-9:-1]))
