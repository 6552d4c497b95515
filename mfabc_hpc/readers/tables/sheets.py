"""A file as rows of cells, before anything is known of their meaning."""

import csv
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import NamedTuple, TypeVar

from mfabc_hpc.common.limits import MAX_ROWS, MAX_TABLE_CELLS, MAX_TITLE_ROWS
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.notation import Cell, as_cell, is_text

Row = tuple[int, list[Cell]]  # with its number, counted from 1 as an editor shows it
_Content = TypeVar("_Content", bound=Cell)

SPACES = " "
PUNCTUATION = "\t;,|"
_ROWS_JUDGED = 20  # for whether they begin with names
_SOURCE = "data.table"
_TITLE_ROW = -1  # of a frame, so that its rows are numbered from 0, as by `iloc`


class ShownAsPercent(float):
    """A number whose format only adds a % sign, so that 25 shows as 25%."""


class Merge(NamedTuple):
    """Merged cells, of which only the first holds the content."""

    rows: range  # by their numbers
    columns: range  # from 0


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet, or a text split at one `separator`. `rows` skips the empty rows.

    A workbook's rows end with their last filled cell, and `width` is that of the widest.
    """

    file: str
    rows: Callable[[], Iterator[Row]]
    separator: str | None = None
    name: str | None = None
    width: int = 0
    merges: Sequence[Merge] = ()
    hides_formats: bool = False
    row_name: str = "row"  # or "column", if the sheet has been turned on its side
    has_tracks: bool = False  # whether rows that share a number are one cell's, at several times

    @property
    def source(self) -> str:
        return f"{self.file}, sheet {quoted(self.name)}" if self.name else self.file

    def splits_titles(self, cells: Sequence[Cell]) -> bool:
        """Whether a row was cut at spaces that lie within its titles, as other separators show."""
        return self.separator == SPACES and not set("".join(map(str, cells))).isdisjoint(
            PUNCTUATION
        )

    def head(self) -> Iterator[Row]:
        """The rows in which a header may be, and the first of the data below it."""
        return islice(self.rows(), MAX_TITLE_ROWS + 2)


def is_filled(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def filled_forward(cells: Sequence[_Content]) -> list[_Content]:
    """Each cell's content also in the empty cells that follow it."""
    filled = list(cells[:1])
    for cell in cells[1:]:
        filled.append(cell if is_filled(cell) else filled[-1])
    return filled


def check_size(source: str, rows: int, cells: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{source}: has more than the limit of {MAX_ROWS:,} rows")
    if cells > MAX_TABLE_CELLS:
        raise InputError(f"{source}: has more than the limit of {MAX_TABLE_CELLS:,} entries")


def split_text(text: str, source: str) -> list[Sheet]:
    """The ways to split a text. Only the header can tell which is meant."""
    counts = {separator: text.count(separator) for separator in PUNCTUATION + SPACES}
    check_size(source, text.count("\n"), max(counts.values()))
    lines = text.split("\n")
    separators = [separator for separator, count in counts.items() if count]
    if "\t" not in separators:
        separators.append("\t")  # a single column, which may have spaces and decimal commas
    return [Sheet(source, partial(_titled_rows, lines, each, source), each) for each in separators]


def _titled_rows(lines: list[str], separator: str, source: str) -> Iterator[Row]:
    """R's `write.table` gives its first column, of the rows' names, no place in the header."""
    rows = _rows(lines, separator, source)
    head = list(islice(rows, _ROWS_JUDGED))
    if (
        len(head) > 2
        and len(head[0][1]) > 1
        and all(len(row) == len(head[0][1]) + 1 and row[-1] for _, row in head[1:])
    ):
        (number, titles), names = head[0], [row[0] for _, row in head[1:]]
        texts = [lines[number - 1] for number, _ in head[1:]]
        # Where it quotes text, it quotes even numbers as names. A comma may instead be decimal.
        are_quoted = all(
            text.startswith('"') and text.count('"') <= 2 * len(titles) for text in texts
        )
        are_serial = separator != "," and names == [str(i + 1) for i in range(len(names))]
        are_names = are_quoted or are_serial or all(map(is_text, names))
        if are_names and len(set(names)) == len(names) and all(map(is_text, titles)):
            head[0] = number, ["row name", *titles]
    return chain(head, rows)


def _rows(lines: list[str], separator: str, source: str) -> Iterator[Row]:
    if separator == SPACES:
        lines = [line.strip().removeprefix("# ") for line in lines]
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number:
                # A stray quotation mark would otherwise swallow the rows below it.
                spanned = lines[number - 1 : reader.line_num]
                next(csv.reader(spanned, delimiter=separator, skipinitialspace=True, strict=True))
            if any(cells):
                yield number, [*cells]
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, row {number}: a quotation mark is not closed, or a cell is far too long"
        ) from None


def sheet_of(table: Mapping[str, list]) -> Sheet:
    """The columns of a `table` key, such as a frame gives, as a sheet like a workbook's."""
    first = next(iter(table))
    length = len(table[first])
    for title, items in table.items():
        if len(items) != length:
            raise InputError(
                f"{_SOURCE}: the column {quoted(title)} has {len(items):,} items, "
                f"but {quoted(first)} has {length:,}"
            )
    check_size(_SOURCE, length, length * len(table))
    columns = [list(map(as_cell, items)) for items in table.values()]

    def rows() -> Iterator[Row]:
        yield _TITLE_ROW, list(table)
        for number, cells in enumerate(zip(*columns, strict=True)):
            if cells.count("") < len(cells):
                yield number, list(cells)

    return Sheet(_SOURCE, rows, width=len(table))
