"""Tables as text, Markdown and CSV, in which a user's names stay plain text.

Their HTML is in `templates/macros.html`.
"""

import csv
import io
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import overload

from mfabc_hpc.common.arguments import path_of
from mfabc_hpc.common.wording import as_text_cell, filled, printable
from mfabc_hpc.runtime.storage.files import make_folder, write_atomically, writing

MISSING = "–"
_MARKDOWN_SYNTAX = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")


@dataclass(frozen=True)
class Table:
    """A table for people to read, whose cells are already text.

    The first `text_columns` are aligned left, and the rest right. The header may be empty.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    text_columns: int = 1

    @property
    def heading(self) -> str:
        """The title, without the colon that leads into the table in a terminal."""
        return self.title.removesuffix(":")

    def text(self) -> str:
        lines = [printable(self.title)]
        lines += ["  " + "  ".join(row).rstrip() for row in self._padded(printable)]
        if self.note:
            lines.append(filled(self.note, lead="  "))
        return "\n".join(lines)

    def markdown(self) -> str:
        header, *rows = self._padded(_markdown_text)
        rule = [
            "-" * (len(cell) - 1) + ("-" if column < self.text_columns else ":")
            for column, cell in enumerate(header)
        ]
        body = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        parts = (f"### {_markdown_text(self.title)}", body, _markdown_text(self.note))
        return "\n\n".join(part for part in parts if part) + "\n"

    def _padded(self, escape: Callable[[str], str]) -> list[list[str]]:
        cells = [[escape(cell) for cell in row] for row in (self.header, *self.rows) if row]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        return [
            [
                cell.ljust(width) if column < self.text_columns else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(row, widths, strict=True))
            ]
            for row in cells
        ]


def _markdown_text(text: str) -> str:
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", printable(text))


def number(value: float | None, digits: int = 3) -> str:
    """A cell with `digits` significant digits, but a whole number in full up to a billion."""
    if value is None or math.isnan(value):
        return MISSING
    is_whole = float(value).is_integer() or abs(value) >= 10 ** (digits - 1)
    if is_whole and abs(value) < 1e9:
        return f"{value:,.0f}"
    return re.sub(r"\.(?!\d)", "", f"{value:#.{digits}g}")


def formatted(value: float | None, specification: str) -> str:
    """A cell in one of Python's formats, or a dash where the value is missing."""
    return MISSING if value is None or math.isnan(value) else format(value, specification)


def write_csv(path: Path, records: Sequence[Mapping[str, object]]) -> None:
    """Write a row for each record. Numbers keep all their digits, and a missing one is empty."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(records[0])
        writer.writerows(map(_csv_cell, record.values()) for record in records)


def _csv_cell(value: object) -> object:
    if isinstance(value, str):
        return as_text_cell(value)
    return None if isinstance(value, float) and math.isnan(value) else value


class CsvTable:
    """Gives a result its `to_csv`, from the rows of `_rows`."""

    def _rows(self) -> Iterable[Iterable[object]]:
        """The titles come first."""
        raise NotImplementedError

    @overload
    def to_csv(self, path: None = None) -> str: ...

    @overload
    def to_csv(self, path: str | os.PathLike[str]) -> None: ...

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the table as CSV.

        Args:
            path: The file to write or replace. Its folder is made if need be.

        Returns:
            The table's text if there is no `path`, and otherwise None.

        Raises:
            MfabcError: The file cannot be written.
        """
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(self._rows())
        if path is None:
            return text.getvalue()
        _write(text.getvalue(), path_of("path", path))
        return None


def _write(text: str, path: Path) -> None:
    make_folder(path.parent)
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        with writing(path):
            path.write_text(text, encoding="utf-8")
    else:
        write_atomically(path.resolve(), text.encode())
