"""The sheets of an xlsx workbook."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import openpyxl

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.limits import MAX_FILE_BYTES
from mfabc_hpc.problem.tables.numbers import as_cell
from mfabc_hpc.problem.tables.sheets import Cell, Row, Sheet, check_size
from mfabc_hpc.problem.wording import listed_names, quoted, shortened, suggestion

_PROLOG_BYTES = 2**12
_BATCH_ROWS = 256


def read_workbook(content: bytes, source: str, wanted: str | int | None) -> list[Sheet]:
    """The sheet of that name or number, or else all the visible ones."""
    with _reporting_damage(source):
        _check_archive(content, source)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    by_name = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is None:
        names = [name for name, sheet in by_name.items() if sheet.sheet_state == "visible"]
    elif isinstance(wanted, int) and wanted <= len(by_name):
        names = [list(by_name)[wanted - 1]]
    elif str(wanted) in by_name:
        names = [str(wanted)]
    else:
        advice = suggestion(str(wanted), by_name)
        raise InputError(f"data.sheet: {source} has no sheet {quoted(wanted)}{advice}")
    if not names:
        raise InputError(f"{source}: no sheet is visible; set data.sheet ({listed_names(by_name)})")
    return [Sheet(source, partial(_rows, by_name[name], source), name=name) for name in names]


@contextmanager
def _reporting_damage(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{source}: cannot be read as an xlsx workbook ({shortened(str(error), 100)}); "
            "save it again as xlsx or CSV"
        ) from None


def _check_archive(content: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(
                f"{source}: unpacked, it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB"
            )
        for part in archive.infolist():
            with archive.open(part) as file:
                if b"<!ENTITY" in file.read(_PROLOG_BYTES):
                    raise InputError(f"{source}: declares XML entities, which no workbook needs")


def _rows(sheet: Any, source: str) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    stored = enumerate(sheet.iter_rows(), start=1)
    entries = 0
    while True:
        # Warning filters are global, so none may stay in place across a yield.
        with _reporting_damage(source):
            batch = []
            for number, row in stored:
                entries += len(row)
                check_size(source, number, entries)
                batch.append((number, [_cell(cell) for cell in row]))
                if number % _BATCH_ROWS == 0:
                    break
        if not batch:
            return
        for number, cells in batch:
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                yield number, cells


def _cell(stored: Any) -> Cell:
    cell = as_cell(stored.value)
    if isinstance(cell, float) and stored.has_style and stored.number_format.endswith("%"):
        return f"{100 * cell:.14e}%"  # as the user sees it, since the header may say % too
    return cell
