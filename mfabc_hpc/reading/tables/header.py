"""Finding the header, below any title rows, among a file's sheets or separators."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.formula_text import format_number
from mfabc_hpc.problem.limits import MAX_COLUMNS, MAX_TITLE_ROWS
from mfabc_hpc.problem.wording import listed_names, quoted, suggestion
from mfabc_hpc.reading.tables.columns import TIME, Columns, Stated, is_header, locate, recognise
from mfabc_hpc.reading.tables.numbers import is_numeric
from mfabc_hpc.reading.tables.sheets import PUNCTUATION, SPACES, Cell, Sheet
from mfabc_hpc.reading.tables.titles import Vocabulary

_MOST_SEARCHED_CELLS = 5 * MAX_COLUMNS


@dataclass(frozen=True)
class Header:
    """A row that may be the header."""

    sheet: Sheet
    number: int
    titles: list[str]
    columns: Columns
    is_above_numbers: bool

    @property
    def place(self) -> str:
        return f"{self.sheet.source}, row {self.number}"

    @property
    def heads_data(self) -> bool:
        return self.is_above_numbers and is_header(self.columns)

    @property
    def merit(self) -> tuple[bool, bool, bool, int]:
        is_likely_split = self.sheet.separator != SPACES and len(self.titles) > 1
        return self.heads_data, is_header(self.columns), is_likely_split, len(self.columns)


def find_header(sheets: Sequence[Sheet], vocabulary: Vocabulary, stated: Stated) -> Header:
    best: list[Header] = []
    faults: list[InputError] = []
    for sheet in sheets:
        try:
            best.extend(filter(None, [_best_row(sheet, vocabulary, stated)]))
        except InputError as fault:
            if sheet.separator is None:
                raise
            faults.append(fault)  # which does not matter if another separator is meant
    header = max(best, key=lambda each: each.merit, default=None)
    if faults and not (header and header.heads_data):
        raise faults[0]
    if header is None:
        raise InputError(f"{sheets[0].source}: is empty")
    _check_titles(header, stated)
    names = [each.sheet.name for each in best if each.sheet.name and each.heads_data]
    if len(names) > 1:
        raise InputError(
            f"{header.sheet.file}: several sheets hold a table ({listed_names(names)}); "
            "name one in data.sheet"
        )
    return header


def _best_row(sheet: Sheet, vocabulary: Vocabulary, stated: Stated) -> Header | None:
    """The last header above the first data, or else the row that is most like a header."""
    candidates: list[Header] = []
    waiting: list[tuple[int, list[str], Columns]] = []  # rows with no numbers below them yet
    searched = 0
    for number, cells in islice(sheet.rows(), MAX_TITLE_ROWS + 2):
        if len(cells) > MAX_COLUMNS:
            raise InputError(
                f"{sheet.source}, row {number}: has more than the limit of {MAX_COLUMNS:,} columns"
            )
        if any(map(is_numeric, cells)):
            candidates += [Header(sheet, *row, is_above_numbers=True) for row in reversed(waiting)]
            waiting = []
            if any(each.heads_data for each in candidates):
                break
        if (searched := searched + len(cells)) > _MOST_SEARCHED_CELLS:
            break
        if sheet.separator == SPACES and any(set(str(cell)) & set(PUNCTUATION) for cell in cells):
            continue  # its spaces lie within titles
        titles = [_title(cell) for cell in cells]
        waiting.append((number, titles, recognise(titles, vocabulary, stated)))
    candidates += [Header(sheet, *row, is_above_numbers=False) for row in waiting]
    return max(candidates, key=lambda each: each.merit, default=None)


def _title(cell: Cell) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else format_number(cell)


def _check_titles(header: Header, stated: Stated) -> None:
    titles = [title for title in header.titles if title]
    if titles and all(map(is_numeric, titles)):
        raise InputError(
            f"{header.sheet.source}: has no header; add a row such as time,mean,variance,n "
            "or time,value above the numbers"
        )
    for role, name, indices in locate(stated, titles):
        if not indices:
            raise InputError(
                f"data.columns.{role}: {header.place} has no column {quoted(name)}"
                + suggestion(name, titles)
            )
    if not is_header(header.columns):
        lacking, example = "times", 'time = "TITLE"'
        if TIME in header.columns:
            lacking, example = "means or single values", 'mean = "TITLE" } or { value = "TITLE"'
        raise InputError(
            f"{header.place}: found no column of {lacking} among {listed_names(titles)}; "
            f"name it, as in data.columns = {{ {example} }}"
        )
