"""An object that shows itself: as text in a terminal, and as HTML in a notebook."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape

from mfabc_hpc.common.wording import filled, shortened
from mfabc_hpc.report.tables import Table

Part = str | Table
WARNING = "Warning: "
_MOST_ROWS, _MOST_REMARKS, _LONGEST_REMARK = 20, 10, 1000
# The classes keep a notebook from typesetting a user's $ signs.
_FRAME = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'
_WARNING_STYLE = ";border-left:4px solid #e69f00;padding-left:0.6em"


class Shown:
    """A dataclass that inherits this must say `repr=False`."""

    def _parts(self) -> Iterable[Part]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())


def as_text(parts: Iterable[Part]) -> str:
    return "\n\n".join(part.text() if isinstance(part, Table) else _wrapped(part) for part in parts)


def as_html(parts: Iterable[Part]) -> str:
    return _FRAME.format("\n".join(map(_html, parts)))


def brief(table: Table, most: int = _MOST_ROWS, total: int | None = None) -> Table:
    """Its first rows. `total` is their whole number, if the table has only some of them."""
    total = len(table.rows) if total is None else total
    if total <= most:
        return table
    return replace(table, rows=table.rows[:most], note=f"and {total - most:,} more rows")


def warned(warnings: Sequence[str]) -> list[str]:
    return _first_few(WARNING, warnings, "warnings")


def noted(notes: Sequence[str]) -> list[str]:
    return _first_few("Note: ", notes, "notes")


def _first_few(label: str, remarks: Sequence[str], plural: str) -> list[str]:
    shown = [label + shortened(remark, _LONGEST_REMARK) for remark in remarks[:_MOST_REMARKS]]
    rest = len(remarks) - len(shown)
    return shown + [f"{label}there are {rest:,} more {plural}."] * bool(rest)


def _wrapped(paragraph: str) -> str:
    """One of several lines has been laid out already."""
    if "\n" in paragraph:
        return "".join(c if c.isprintable() or c == "\n" else "?" for c in paragraph)
    return filled(paragraph)


def _html(part: Part) -> str:
    if isinstance(part, str):
        tag = "pre" if "\n" in part else "p"
        style = "white-space:pre-wrap" + _WARNING_STYLE * part.startswith(WARNING)
        return f'<{tag} style="{style}">{escape(part)}</{tag}>'
    head = _html_row("th", part.header, part.text_columns)
    body = "".join(_html_row("td", row, part.text_columns) for row in part.rows)
    return (
        f"<p><b>{escape(part.title.removesuffix(':'))}</b></p>"
        f'<table style="margin-left:0"><thead>{head}</thead><tbody>{body}</tbody></table>'
        + (_html(part.note) if part.note else "")
    )


def _html_row(tag: str, cells: Sequence[str], text_columns: int) -> str:
    sides = ("left" if column < text_columns else "right" for column in range(len(cells)))
    row = (
        f'<{tag} style="padding:0.2em 0.6em;text-align:{side}">{escape(cell)}</{tag}>'
        for side, cell in zip(sides, cells, strict=True)
    )
    return f"<tr>{''.join(row)}</tr>" if cells else ""
