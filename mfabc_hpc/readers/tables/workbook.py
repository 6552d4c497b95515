"""The sheets of an xlsx, xls or ods workbook, as calamine reads them.

openpyxl, which is several times slower, reads the rare sheet that calamine cannot: one with cells
that lie far apart, or with an error of a kind that it does not know.
"""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from functools import partial
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import python_calamine as calamine

from mfabc_hpc.common.wording import listed_names, quoted, shortened, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import table_reading
from mfabc_hpc.readers.tables.notation import CLOCK, Cell, WrittenTime
from mfabc_hpc.readers.tables.sheets import Merge, Row, Sheet, ShownAsPercent, check_size
from mfabc_hpc.readers.tables.workbook_survey import (
    SheetSurvey,
    repack,
    survey_ods,
    survey_xlsx,
    unpack,
)

_BLOCK_ROWS = 256
_PLAIN = frozenset((float, str))
_DAMAGE = (
    calamine.CalamineError, zipfile.BadZipFile, zlib.error, SyntaxError, EOFError, OSError,
    LookupError, ValueError, RuntimeError, TypeError,
)  # fmt: skip


def read_workbook(
    content: bytes, file: str, wanted: Sequence[str | int], findings: list[Finding]
) -> list[Sheet]:
    """The sheets of these names or numbers, or else all the visible ones."""
    with _reporting_damage(file):
        parts = unpack(content, file) if content.startswith(b"PK") else None
        surveys: dict[str, SheetSurvey] = {}
        if parts and "content.xml" in parts:
            surveys = survey_ods(parts.pop("content.xml"), file)
            parts = None
        elif parts is not None:
            content = repack(parts)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        chosen = _choose(book, file, wanted)
        if parts:
            surveys = survey_xlsx(parts, chosen, file)
        del parts
        if any(survey.lacks_results for survey in surveys.values()):
            findings.append(table_reading(file, "formulas"))
        return [
            _scattered_sheet(content, file, name, survey)
            if (survey := surveys.get(name)) and not survey.suits_calamine
            else _sheet(book, file, name, survey)
            for name in chosen
        ]


def _choose(book: calamine.CalamineWorkbook, file: str, wanted: Sequence[str | int]) -> list[str]:
    sheets = [each for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [each.name for each in sheets]
    visible = [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
    chosen = [
        names[each - 1] if isinstance(each, int) and each <= len(names) else str(each)
        for each in wanted or visible
    ]
    if not chosen:
        raise InputError(f"{file}: no sheet is visible; set data.sheet ({listed_names(names)})")
    for name in set(chosen).difference(names):
        advice = suggestion(name, names)
        raise InputError(f"data.sheet: {file} has no sheet {quoted(name)}{advice}")
    return list(dict.fromkeys(chosen))


@contextmanager
def _reporting_damage(file: str) -> Iterator[None]:
    try:
        yield
    except BaseException as error:  # a panic in calamine is no Exception, and cannot be imported
        if not isinstance(error, _DAMAGE) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"{file}: cannot be read as a workbook ({shortened(str(error), 100)}); "
            "save it again as xlsx or CSV, with no password"
        ) from None


def _sheet(
    book: calamine.CalamineWorkbook, file: str, name: str, survey: SheetSurvey | None
) -> Sheet:
    sheet = book.get_sheet_by_name(name)
    merges = [
        Merge(range(top + 1, bottom + 2), range(left, right + 1))
        for (top, left), (bottom, right) in sheet.merged_cell_ranges or ()
    ]
    known = survey or SheetSurvey()
    width = max(known.width, sheet.end[1] + 1 if sheet.end else 0)
    return Sheet(
        file,
        partial(_rows, sheet, known),
        name=name,
        width=width,
        merges=merges or known.merges,
        hides_formats=survey is None,
    )


def _scattered_sheet(content: bytes, file: str, name: str, survey: SheetSurvey) -> Sheet:
    import openpyxl
    from openpyxl.utils.escape import unescape

    with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it skips
        sheet = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)[name]
        sheet.reset_dimensions()  # or else every row is padded to the widest
        given, entries = [], 0
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if values:
                check_size(file, number, entries := entries + len(values))
                cells = ["" if value is None else value for value in values]
                given.append((number, [unescape(c) if isinstance(c, str) else c for c in cells]))
    if not given:
        raise ValueError("its cells are in a dialect that is not known")
    rows = list(_tidied(given, [], survey))
    return Sheet(file, rows.__iter__, name=name, width=survey.width, merges=survey.merges)


def _rows(sheet: calamine.CalamineSheet, survey: SheetSurvey) -> Iterator[Row]:
    if sheet.start is None:
        return
    rows: Iterator[list[Any]] = sheet.iter_rows()
    margin = [""] * sheet.start[1]
    needs_tidying = bool(margin or survey.percentages or survey.errors)
    first = 1
    while block := list(islice(rows, _BLOCK_ROWS)):
        is_plain = _PLAIN.issuperset(map(type, chain.from_iterable(block)))
        if is_plain and not (needs_tidying or "" in map(itemgetter(-1), block)):
            yield from enumerate(block, first)
        else:
            yield from _tidied(enumerate(block, first), margin, survey)
        first += len(block)
    yield from _tidied(((n, []) for n in survey.errors if n >= first), [], survey)


def _tidied(
    rows: Iterable[tuple[int, list[Any]]], margin: list[str], survey: SheetSurvey
) -> Iterator[Row]:
    for number, given in rows:
        cells: list[Any] = margin + given
        for column, error in survey.errors.get(number, {}).items():
            cells += [""] * (column + 1 - len(cells))
            cells[column] = error
        while cells and cells[-1] == "":
            cells.pop()
        if not _PLAIN.issuperset(map(type, cells)):
            cells = [*map(_as_cell, cells)]
        if cells:
            yield number, _as_shown(cells, survey.percentages.get(number, {}))


def _as_shown(cells: list[Cell], is_scaled_at: dict[int, bool]) -> list[Cell]:
    """A percentage is taken as it shows, since the header may say % too."""
    for column, is_scaled in is_scaled_at.items():
        if column < len(cells) and isinstance(value := cells[column], float):
            cells[column] = f"{100 * value:.14e}%" if is_scaled else ShownAsPercent(value)
    return cells


def _as_cell(value: object) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    if isinstance(value, time):
        value = datetime.combine(date.min, value) - datetime.min
    if isinstance(value, timedelta):
        return WrittenTime(value.total_seconds(), CLOCK).cell
    return value if isinstance(value, str) else "a date"
