"""A file as rows of cells, before anything is known of their meaning."""

import csv
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.limits import MAX_ROWS, MAX_TABLE_CELLS
from mfabc_hpc.problem.wording import quoted

Cell = str | float
Row = tuple[int, list[Cell]]  # with its number, counted from 1 as an editor shows it

SPACES = " "
PUNCTUATION = "\t;,|"


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet, or a text split at one `separator`. `rows` skips the empty rows."""

    file: str
    rows: Callable[[], Iterator[Row]]
    separator: str | None = None
    name: str | None = None

    @property
    def source(self) -> str:
        return f"{self.file}, sheet {quoted(self.name)}" if self.name else self.file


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
    separators = [separator for separator, count in counts.items() if count] or [","]
    return [Sheet(source, partial(_rows, lines, each, source), each) for each in separators]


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
