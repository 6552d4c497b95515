"""The sheets of an xlsx, xls or ods workbook, as calamine reads them."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import python_calamine as calamine

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.wording import listed_names, quoted, shortened, suggestion
from mfabc_hpc.reading.tables.sheets import Cell, Row, Sheet
from mfabc_hpc.reading.tables.workbook_markup import Markup, Percentages

_PLAIN = frozenset((float, str))
_DAMAGE = (
    calamine.CalamineError, zipfile.BadZipFile, zlib.error, SyntaxError, EOFError, OSError,
    LookupError, ValueError, RuntimeError,
)  # fmt: skip


def read_workbook(
    content: bytes, file: str, wanted: str | int | None, notes: list[str]
) -> list[Sheet]:
    """The sheet of that name or number, or else all the visible ones."""
    with _reporting_damage(file):
        markup = Markup(content, file)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        chosen = _choose(book, file, wanted)
        if any(map(markup.lacks_results, chosen)):
            notes.append(
                f"{file}: formulas with no saved result count as missing; "
                "to store their results, save the workbook in a spreadsheet program."
            )
        surveys = {name: markup.survey(name) for name in chosen}
        return [
            Sheet(file, partial(_rows, book.get_sheet_by_name(name), percentages), name=name)
            for name, percentages in surveys.items()
        ]


def _choose(book: calamine.CalamineWorkbook, file: str, wanted: str | int | None) -> list[str]:
    sheets = [each for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [each.name for each in sheets]
    visible = [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
    if wanted is None:
        if visible:
            return visible
        raise InputError(f"{file}: no sheet is visible; set data.sheet ({listed_names(names)})")
    name = names[wanted - 1] if isinstance(wanted, int) and wanted <= len(names) else str(wanted)
    if name not in names:
        advice = suggestion(name, names)
        raise InputError(f"data.sheet: {file} has no sheet {quoted(wanted)}{advice}")
    return [name]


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


def _rows(sheet: calamine.CalamineSheet, percentages: Percentages) -> Iterator[Row]:
    if sheet.start is None:
        return
    margin = [""] * sheet.start[1]
    rows: Iterator[list[Any]] = sheet.iter_rows()
    for number, cells in enumerate(rows, 1):
        while cells and cells[-1] == "":
            cells.pop()
        if not cells:
            continue
        cells[:0] = margin
        for column in percentages.get(number, ()):
            if column < len(cells) and type(cells[column]) in (int, float):
                # A percentage is taken as it shows, since the header may say % too.
                cells[column] = f"{100 * cells[column]:.14e}%"
        yield number, cells if _PLAIN.issuperset(map(type, cells)) else [*map(_as_cell, cells)]


def _as_cell(value: object) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return float(value)
    return value if isinstance(value, str) else "a date or clock time"
