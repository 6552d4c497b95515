"""Finding the header, below any title rows, among a file's sheets or separators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, zip_longest

from mfabc_hpc.common.limits import MAX_COLUMNS, MAX_TITLE_ROWS
from mfabc_hpc.common.wording import listed_names, quoted, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.tables.columns import TIME, Columns, Stated, is_header, locate
from mfabc_hpc.readers.tables.numbers import is_numeric
from mfabc_hpc.readers.tables.sheets import PUNCTUATION, SPACES, Cell, Sheet, filled_forward

Recogniser = Callable[[Sequence[str]], Columns]
_TitleRow = tuple[int, list[str], Columns]

_MOST_SEARCHED_CELLS = 5 * MAX_COLUMNS


@dataclass(frozen=True)
class Header:
    """A row that may be the header. Where the name of the sheet or file gives the `time`, the
    time has no column.
    """

    sheet: Sheet
    number: int
    titles: list[str]
    columns: Columns
    is_above_numbers: bool
    time: Cell | None = None

    @property
    def place(self) -> str:
        source = self.sheet.source
        return f"{source}, row {self.number}" if self.number > 0 else source

    @property
    def heads_data(self) -> bool:
        return self.is_above_numbers and is_header(self.columns)

    @property
    def merit(self) -> tuple[bool, bool, bool, int]:
        is_likely_split = self.sheet.separator != SPACES and len(self.titles) > 1
        return self.heads_data, is_header(self.columns), is_likely_split, len(self.columns)


def best_headers(sheets: Sequence[Sheet], recogniser: Recogniser) -> list[Header]:
    """Each sheet's row that is most like a header. A text has one, whichever its separator."""
    best: list[Header] = []
    faults: list[InputError] = []
    for sheet in sheets:
        try:
            best.extend(filter(None, [_best_row(sheet, recogniser)]))
        except InputError as fault:
            if sheet.separator is None:
                raise
            faults.append(fault)  # which does not matter if another separator is meant
    if faults and not any(header.heads_data for header in best):
        raise faults[0]
    best.sort(key=lambda each: each.merit, reverse=True)
    return best[:1] if sheets[0].separator else best


def _best_row(sheet: Sheet, recogniser: Recogniser) -> Header | None:
    """The last header above the first data, or else the row that is most like a header."""
    candidates: list[Header] = []
    waiting: list[_TitleRow] = []  # rows with no numbers below them yet
    searched = 0
    for number, cells in islice(sheet.rows(), MAX_TITLE_ROWS + 2):
        if len(cells) > MAX_COLUMNS:
            raise InputError(
                f"{sheet.source}, row {number}: has more than the limit of {MAX_COLUMNS:,} columns"
            )
        if any(map(is_numeric, cells)):
            if len(waiting) > 1 and (joined := _joined(waiting[-2], waiting[-1], recogniser)):
                waiting[-2:] = [joined]
            candidates += [Header(sheet, *row, is_above_numbers=True) for row in reversed(waiting)]
            waiting = []
            if any(each.heads_data for each in candidates):
                break
        if (searched := searched + len(cells)) > _MOST_SEARCHED_CELLS:
            break
        if sheet.separator == SPACES and any(set(str(cell)) & set(PUNCTUATION) for cell in cells):
            continue  # its spaces lie within titles
        titles = titles_of(cells, sheet)
        waiting.append((number, titles, recogniser(titles)))
    candidates += [Header(sheet, *row, is_above_numbers=False) for row in waiting]
    return max(candidates, key=lambda each: each.merit, default=None)


def _joined(upper: _TitleRow, lower: _TitleRow, recogniser: Recogniser) -> _TitleRow | None:
    """A header of two rows, as Prism has: each data set's name above its Mean, SD and N."""
    (_, names, _), (number, titles, columns) = upper, lower
    measured = [index for (role, _), each in columns.items() if role != "time" for index in each]
    is_enough = is_header(columns) and len({titles[index] for index in measured}) == len(measured)
    names = names + [""] * (len(titles) - len(names))
    if is_enough or len({names[index] for index in measured} - {""}) >= len(measured):
        return None
    pairs = list(zip_longest(filled_forward(names), titles, fillvalue=""))
    named = [
        f"{name} {title}".strip() if index in measured else title or names[index]
        for index, (name, title) in enumerate(pairs)
    ]
    plain = [title or name for name, title in zip_longest(names, titles, fillvalue="")]
    for joined in named, plain:
        if is_header(found := recogniser(joined)):
            return number, joined, found
    return None


def titles_of(cells: Sequence[Cell], sheet: Sheet) -> list[str]:
    titles = [" ".join(c.split()) if isinstance(c, str) else format_number(c) for c in cells]
    return titles + [""] * (min(sheet.width, MAX_COLUMNS) - len(titles))


def check_titles(header: Header, stated: Stated) -> None:
    """Say why this row is no header."""
    titles = [title for title in header.titles if title]
    if titles and all(map(is_numeric, titles)):
        raise InputError(
            f"{header.sheet.source}: has no header; add a row such as time,mean,variance,n "
            "or time,value above the numbers, or give times along the top a unit, as in 5 min"
        )
    for role, name, indices in locate(stated, titles):
        if not indices:
            raise InputError(
                f"data.columns.{role}: {header.place} has no column {quoted(name)}"
                + suggestion(name, titles)
            )
    if not is_header(header.columns):
        lacking, example = "times", 'time = "TITLE"'
        advice = (
            ", or name each sheet or file by its time, as in 5 min. "
            "If all was measured at once, add a column 'time' of zeros"
        )
        if TIME in header.columns:
            lacking, example = "means or single values", 'mean = "TITLE" } or { value = "TITLE"'
            advice = ""
        raise InputError(
            f"{header.place}: found no column of {lacking} among {listed_names(titles)}; "
            f"name it, as in data.columns = {{ {example} }}{advice}"
        )
