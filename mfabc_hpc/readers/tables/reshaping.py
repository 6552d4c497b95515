"""What a run file has done to a sheet before its header is looked for.

It may choose one block of several, number the columns where there is no header, and derive new
columns. Each function takes all of a file's sheets, which for a text are its ways of being split.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, dropwhile, islice, pairwise, takewhile

import numpy as np

from mfabc_hpc.common.wording import listed_names, quoted, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import table_reading
from mfabc_hpc.model.algebra import values_of
from mfabc_hpc.model.formula import CONSTANTS, Formula
from mfabc_hpc.readers.tables.header import title_at, titles_of
from mfabc_hpc.readers.tables.notation import Cell, is_numeric, is_text, written
from mfabc_hpc.readers.tables.sheets import SPACES, Row, Sheet, is_filled
from mfabc_hpc.readers.tables.table import Column, DataTable, numbers_in
from mfabc_hpc.readers.tables.titles import UNUSED, Meaning, folded, is_time_title, words_of


def block_of(sheets: Sequence[Sheet], title: str, findings: list[Finding]) -> list[Sheet]:
    """The sheets, cut down to the table below this title. Those that lack it are left out."""
    chosen = []
    titles: dict[str, None] = {}
    for sheet in _likely(sheets):
        blocks = list(_blocks(sheet))
        titles |= dict.fromkeys(own[-1][1] for own, _ in blocks if own)
        headed = [(number, text, end) for own, end in blocks for number, text in own]
        # An instrument may write `Label: GFP` or `GFP:485,528`, and repeat it in its settings.
        matches = [each for each in headed if folded(each[1]) == folded(title)]
        matches = matches or [each for each in headed if _has_words(each[1], title)]
        first_rows = {end: number for number, _, end in matches}
        if len(first_rows) > 1:
            rows = " and ".join(map(str, islice(first_rows.values(), 2)))
            raise InputError(
                f"data.block: {sheet.source} has {quoted(title)} above several tables, in rows "
                f"{rows}; give the whole title of one"
            )
        for end, start in first_rows.items():
            block = replace(sheet, rows=partial(_rows_between, sheet, start, end))
            chosen.append(_without_neighbours(block, title))
            findings.append(table_reading(sheet.source, "block", quoted(title), start, end))
    if not chosen:
        advice = suggestion(title, titles)
        raise InputError(f"data.block: {sheets[0].file} has no table below {quoted(title)}{advice}")
    return chosen


def _likely(sheets: Sequence[Sheet]) -> Sequence[Sheet]:
    """All of a workbook's. With no header to tell, a text is split so as to give most numbers."""

    def count_numbers(sheet: Sheet) -> int:
        with suppress(InputError):
            return sum(is_numeric(cell) for _, cells in sheet.head() for cell in cells)
        return 0

    return [max(sheets, key=count_numbers)] if sheets[0].separator else sheets


def _blocks(sheet: Sheet) -> Iterator[tuple[list[tuple[int, str]], int]]:
    """Each table's titles, with their rows, and the table's last row.

    A title is a text that stands alone in its row, or after an empty row and with few numbers.
    A number, such as a wavelength, is one if it stands alone above a header.
    """
    titles: list[tuple[int, str]] = []
    last, has_data = 0, False
    for (number, cells), (_, below) in pairwise(chain(sheet.rows(), [(0, list[Cell]())])):
        filled = list(filter(is_filled, cells))
        if not filled or str(filled[0]).startswith("#"):
            continue
        numbers = sum(map(is_numeric, filled))
        stands_apart = len(filled) == 1 or (numbers < 2 and (number > last + 1 or not has_data))
        heads_table = len(filled) == 1 and sum(map(is_text, below)) > 1
        if (is_text(filled[0]) and stands_apart) or heads_table:
            if has_data:
                yield titles, last
                titles, has_data = [], False
            titles.append((number, " ".join(map(written, filled)).strip()))
        elif numbers:
            has_data = True
        last = number
    if has_data:
        yield titles, last


def _without_neighbours(block: Sheet, title: str) -> Sheet:
    """Tables side by side repeat their header, and share any columns before the first title."""
    (_, cells), (_, below) = islice(chain(block.rows(), [(0, list[Cell]())]), 2)
    starts = [index for index, cell in enumerate(cells) if is_filled(cell)]
    own = [index for index in starts if _has_words(written(cells[index]), title)]
    texts = list(filter(is_text, below))
    if len(starts) < 2 or len(own) != 1 or len(set(texts)) == len(texts):
        return block
    end = next((index for index in starts if index > own[0]), None)

    def rows() -> Iterator[Row]:
        for number, row in block.rows():
            # The other tables' cells are emptied, so that positions still count from the first.
            kept = [c if i < starts[0] or i >= own[0] else "" for i, c in enumerate(row[:end])]
            if any(map(is_filled, kept)):
                yield number, kept

    return replace(block, rows=rows)


def _has_words(text: str, title: str) -> bool:
    return f" {' '.join(words_of(title))} " in f" {' '.join(words_of(text))} "


def _rows_between(sheet: Sheet, start: int, end: int) -> Iterator[Row]:
    rows = dropwhile(lambda row: row[0] < start, sheet.rows())
    return takewhile(lambda row: row[0] <= end, rows)


def with_numbered_header(
    sheets: Sequence[Sheet], positions: Collection[int], findings: list[Finding]
) -> list[Sheet]:
    """The sheets, with titles such as `column 3` above the numbers of any that has no header.

    `positions` are those of the columns that the run file names by number.
    """
    numbered = []
    for sheet in _likely(sheets):
        if top := _top_without_header(list(sheet.head()), max(positions)):
            first, cells = top
            first = max(first, 0)  # a frame's own titles, such as 0 and 1, are no data
            titles: list[Cell] = [title_at(i + 1) for i in range(max(len(cells), sheet.width))]
            findings.append(table_reading(sheet.source, "no header"))
            numbered.append(replace(sheet, rows=partial(_rows_below, titles, sheet, first)))
        else:
            numbered.append(sheet)
    return numbered


def _top_without_header(rows: Sequence[Row], width: int) -> Row | None:
    """The first row that is this wide and has a number, unless it is a header or is below one."""
    for index, (_, cells) in enumerate(rows):
        if len(cells) < width or not any(map(is_numeric, cells)) or str(cells[0])[:1] == "#":
            continue
        above = sum(map(is_filled, rows[index - 1][1])) if index else 0
        filled = sum(map(is_filled, cells))
        below = rows[index + 1][1] if index + 1 < len(rows) else []
        is_header = any(
            is_text(cell) and cell != under and (is_numeric(under) or is_time_title(str(cell)))
            for cell, under in zip(cells, below, strict=False)
        )
        is_below_header = above >= min(2, filled) and 2 * above >= filled
        return None if is_header or is_below_header else rows[index]
    return None


def _rows_below(titles: list[Cell], sheet: Sheet, first: int) -> Iterator[Row]:
    return chain([(first - 1, titles)], dropwhile(lambda row: row[0] < first, sheet.rows()))


def with_derived_columns(
    sheets: Sequence[Sheet],
    formulas: Mapping[str, Formula],
    decimal: str | None,
    findings: list[Finding],
) -> list[Sheet]:
    """The sheets that have the columns which the formulas name, with a new column for each.

    A formula may also name an earlier one. In a name, `_` stands for a title's spaces and signs.
    """
    needs: dict[str, str] = {}  # each source, with the first formula that names it
    for index, (name, formula) in enumerate(formulas.items()):
        for symbol in sorted(formula.symbols - set(islice(formulas, index))):
            needs.setdefault(symbol, name)
    required = [symbol for symbol in needs if symbol not in CONSTANTS]
    found, best = [], (-1, [""])
    for sheet in sheets:
        for number, cells in sheet.head():
            titles = titles_of(cells, sheet)
            if sheet.splits_titles(titles):
                continue
            places = _places(titles, needs)
            best = max(best, (len(places), titles), key=lambda each: (each[0], len(each[1])))
            if places.keys() >= set(required) and not any(map(is_numeric, cells[:1])):
                found.append(_derived(sheet, number, titles, places, formulas, decimal, findings))
                break
    if not found:
        symbol = next((each for each in required if each not in _places(best[1], needs)), "")
        raise InputError(
            f"data.derive.{needs.get(symbol, next(iter(formulas)))}: {sheets[0].source} has no "
            f"column {quoted(symbol)}{suggestion(symbol, filter(None, best[1]))}"
        )
    return found


def _places(titles: Sequence[str], symbols: Collection[str]) -> dict[str, int]:
    """The column of each symbol that is just one title, as typed or else by its words."""
    places = {}
    for symbol in symbols:
        alike = [index for index, title in enumerate(titles) if title == symbol]
        alike = alike or [
            i for i, title in enumerate(titles) if words_of(title) == words_of(symbol)
        ]
        if len(alike) == 1:
            places[symbol] = alike[0]
    return places


def _derived(
    sheet: Sheet,
    header: int,
    titles: list[str],
    places: Mapping[str, int],
    formulas: Mapping[str, Formula],
    decimal: str | None,
    findings: list[Finding],
) -> Sheet:
    """Where a source has text, so has the new column, and the row is judged like any other."""
    if taken := [name for name in formulas if name in titles]:
        raise InputError(f"data.derive: {sheet.source} already has {listed_names(taken)}")
    above = list(takewhile(lambda row: row[0] < header, sheet.rows()))
    below = list(dropwhile(lambda row: row[0] <= header, sheet.rows()))
    sources, texts = {}, {}
    for symbol, index in places.items():
        cells = [row[index] if index < len(row) else "" for _, row in below]
        words = {cell for cell in set(cells) if isinstance(cell, str) and is_text(cell)}
        texts[symbol] = {row: cell for row, cell in enumerate(cells) if cell in words}
        plain = ["" if cell in words else cell for cell in cells]
        sources[symbol] = Column(Meaning(UNUSED), titles[index], plain)
    numbers = [number for number, _ in below]
    table = DataTable(
        sheet.source, numbers, [*sources.values()], sheet.separator, sheet.row_name, decimal=decimal
    )
    every = np.arange(len(below))
    values = {name: numbers_in(table, own, every, findings) for name, own in sources.items()}
    added = []
    for name, formula in formulas.items():
        values[name] = np.broadcast_to(values_of(formula, values), every.shape)
        texts[name] = {
            k: v for each in formula.symbols & texts.keys() for k, v in texts[each].items()
        }
        cells = np.where(np.isfinite(values[name]), values[name], np.nan).tolist()
        for row, text in texts[name].items():
            cells[row] = name if text in titles else text  # a header may be repeated
        added.append(cells)
    width = len(titles)
    rows: list[Row] = [*above, (header, [*titles, *formulas])]
    for (number, row), *new in zip(below, *added, strict=True):
        if len(row) < width and sheet.separator == SPACES:  # so that it is still seen to be short
            rows.append((number, row))
        else:
            rows.append((number, [*row[:width], *[""] * (width - len(row)), *new, *row[width:]]))
    return replace(sheet, rows=rows.__iter__, width=sheet.width and width + len(formulas))
