"""Tables as text, Markdown, HTML and CSV, in which a user's names stay plain text."""

import csv
import html
import io
import math
import os
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import overload

from mfabc_hpc.common.arguments import path_of
from mfabc_hpc.common.wording import TEXT_WIDTH, as_text_cell, printable
from mfabc_hpc.runtime.storage.files import make_folder, write_atomically, writing

MISSING = "–"
MARKDOWN_SYNTAX = re.compile(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])")


@dataclass(frozen=True)
class Table:
    """The first `text_columns` are aligned left, and the rest right. The header may be empty."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    text_columns: int = 1

    def text(self) -> str:
        lines = ["  " + "  ".join(row).rstrip() for row in self._padded(printable)]
        note = textwrap.wrap(self.note, TEXT_WIDTH, initial_indent="  ", subsequent_indent="  ")
        return "\n".join([printable(self.title), *lines, *note])

    def markdown(self) -> str:
        header, *rows = self._padded(_markdown_text)
        rule = [
            "-" * (len(cell) - 1) + ("-" if column < self.text_columns else ":")
            for column, cell in enumerate(header)
        ]
        body = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
        parts = (f"### {_markdown_text(self.title)}", body, _markdown_text(self.note))
        return "\n\n".join(part for part in parts if part) + "\n"

    def html(self, *, titled: bool = True) -> str:
        """A table that is too wide for the page scrolls within its own box."""
        title = f"<h3>{html_text(self.title.removesuffix(':'))}</h3>\n" * titled
        head = f"<thead>{self._html_row('th', self.header)}</thead>\n" * bool(self.header)
        body = "\n".join(self._html_row("td", row) for row in self.rows)
        note = f'\n<p class="note">{html_text(self.note)}</p>' * bool(self.note)
        return (
            f'{title}<div class="wide"><table>\n{head}<tbody>{body}</tbody>\n</table></div>{note}'
        )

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

    def _html_row(self, tag: str, row: Sequence[str]) -> str:
        kinds = ["text"] * self.text_columns + ["number"] * len(row)
        cells = (
            f'<{tag} class="{kind}">{html_text(cell)}</{tag}>'
            for kind, cell in zip(kinds, row, strict=False)
        )
        return f"<tr>{''.join(cells)}</tr>"


def write_csv(path: Path, records: Sequence[Mapping[str, object]]) -> None:
    """Numbers keep all their digits, and a missing one is an empty cell."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(records[0])
        writer.writerows(map(_csv_cell, record.values()) for record in records)


def number(value: float | None, digits: int = 3) -> str:
    """`digits` significant digits, but whole numbers in full up to a billion."""
    if value is None or math.isnan(value):
        return MISSING
    is_whole = float(value).is_integer() or abs(value) >= 10 ** (digits - 1)
    if is_whole and abs(value) < 1e9:
        return f"{value:,.0f}"
    return re.sub(r"\.(?!\d)", "", f"{value:#.{digits}g}")


def formatted(value: float | None, specification: str) -> str:
    return MISSING if value is None or math.isnan(value) else format(value, specification)


def html_text(text: str) -> str:
    """With no markup, and no character that would reorder or hide its neighbours."""
    return html.escape(printable(text))


def _markdown_text(text: str) -> str:
    return MARKDOWN_SYNTAX.sub(r"\\\g<0>", printable(text))


def _csv_cell(value: object) -> object:
    if isinstance(value, str):
        return as_text_cell(value)
    return None if isinstance(value, float) and math.isnan(value) else value


# MERGED: A result that is also a table, as text or as a file.


class CsvTable:
    def _rows(self) -> Iterable[Iterable[object]]:
        """The titles come first."""
        raise NotImplementedError

    @overload
    def to_csv(self, path: None = None) -> str: ...

    @overload
    def to_csv(self, path: str | os.PathLike[str]) -> None: ...

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the table to `path`. With none, return its text."""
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
