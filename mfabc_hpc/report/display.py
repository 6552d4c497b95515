"""Objects that show themselves: as text in a terminal, and as HTML in a notebook."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from mfabc_hpc.common.wording import filled, shortened
from mfabc_hpc.findings import Finding, without_notes
from mfabc_hpc.report.tables import Table

Part = str | Table | Finding
_MOST_ROWS, _MOST_FINDINGS, _LONGEST_FINDING = 20, 10, 1000  # so that a display fits a screen


class Shown:
    """Gives an object its display, from the paragraphs, tables and findings of `_parts`.

    A dataclass that inherits this must say `repr=False`.
    """

    def _parts(self) -> Iterable[Part]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(map(as_text, self._parts()))

    def _repr_html_(self) -> str:
        from mfabc_hpc.report.templates import render

        return render("notebook.html", parts=self._parts(), labelled=labelled)


def as_text(part: Part) -> str:
    """A part as it is printed in a terminal."""
    if isinstance(part, Table):
        return part.text()
    if isinstance(part, Finding):
        return filled(labelled(part))
    if "\n" in part:  # it has been laid out already
        return "".join(char if char.isprintable() or char == "\n" else "?" for char in part)
    return filled(part)


def labelled(finding: Finding) -> str:
    """Its sentence, after a word for its severity."""
    label = "Note" if finding.severity == "note" else "Warning"
    return f"{label}: {finding.message}"


def brief(table: Table, most: int = _MOST_ROWS, total: int | None = None) -> Table:
    """A table's first rows. `total` is their whole number, if the table has only some of them."""
    total = len(table.rows) if total is None else total
    if total <= most:
        return table
    return replace(table, rows=table.rows[:most], note=f"and {total - most:,} more rows")


def first_findings(findings: Sequence[Finding]) -> list[Part]:
    """The first few warnings, led by any reasons for distrust, and then the first few notes."""
    warnings = sorted(without_notes(findings), key=lambda each: each.severity != "distrust")
    notes = [each for each in findings if each.severity == "note"]
    return [*_first_few(warnings, "warnings"), *_first_few(notes, "notes")]


def _first_few(findings: Sequence[Finding], plural: str) -> list[Part]:
    shown: list[Part] = [
        replace(each, message=shortened(each.message, _LONGEST_FINDING))
        for each in findings[:_MOST_FINDINGS]
    ]
    if rest := len(findings) - len(shown):
        shown.append(f"There are {rest:,} more {plural}.")
    return shown
