"""The rows that are within the time range, that match `data.where`, or of each observable."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from mfabc_hpc.common.tolerance import are_equal
from mfabc_hpc.common.wording import listed_names, quoted, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import empty_label, left_out, selected_by_outcome, table_reading
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.tables.files import as_list
from mfabc_hpc.readers.tables.header import OBSERVABLE
from mfabc_hpc.readers.tables.notation import as_cell, as_label, written
from mfabc_hpc.readers.tables.table import Column, DataTable, numbers_in
from mfabc_hpc.readers.tables.titles import folded


def find_column(table: DataTable, title: str | int, key: str) -> Column:
    """The column that the run file's `key` names: by position, as typed, or else in any case."""
    columns = [*table.columns, *table.others, *table.origins]
    found = [each for each in columns if title in (each.title, each.position)]
    found = found or [each for each in columns if folded(each.title) == folded(str(title))]
    if not found:
        advice = suggestion(str(title), (each.title for each in columns))
        raise InputError(f"{key}: {table.source} has no column {quoted(title)}{advice}")
    if any(each.cells != found[0].cells for each in found):
        raise InputError(f"{key}: {table.source} has several columns {quoted(title)}; rename one")
    return found[0]


def rows_where(
    table: DataTable, where: Mapping[str, Any], rows: np.ndarray, findings: list[Finding]
) -> np.ndarray:
    """The rows whose every named column has the value, one of the values, or one in the range."""
    kept = rows
    for title, wanted in where.items():
        column = find_column(table, title, "data.where")
        if isinstance(wanted, dict):
            numbers = numbers_in(table, column, kept, findings)
            is_chosen = _is_within(numbers, *_ends(wanted, f"data.where.{title}"))
            is_blank = np.isnan(numbers)
        else:
            labels, indices = column.labels
            chosen = [i for value in as_list(wanted) for i in _matching(table, column, value)]
            is_chosen = np.isin(indices[kept], chosen)
            is_blank = indices[kept] == (labels.index("") if "" in labels else -1)
        if lost := kept[is_blank & ~is_chosen].tolist():
            findings.append(empty_label(table.place(lost), title))
        if column.meaning.role == "value" and not is_chosen.all():
            findings.append(selected_by_outcome(column.title, table.source))
        kept = kept[is_chosen]
    if len(kept) == 0:
        raise InputError(f"data.where: no row of {table.source} has all these values together")
    if where:
        findings.append(left_out(table.source, "where", len(kept), len(rows)))
    return kept


def _ends(bounds: Mapping[str, float], key: str) -> tuple[float, float]:
    lower, upper = bounds.get("lower", -math.inf), bounds.get("upper", math.inf)
    if lower > upper:
        raise InputError(f"{key}: the lower end ({lower:g}) is above the upper ({upper:g})")
    return lower, upper


def _is_within(numbers: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """The ends are included, and so is what only rounding puts beyond them."""
    is_at_end = are_equal(numbers, lower) | are_equal(numbers, upper)
    return ((lower <= numbers) & (numbers <= upper)) | is_at_end


def _matching(table: DataTable, column: Column, value: object) -> list[int]:
    """The labels that a value stands for. Its case, spaces and rounding do not count."""
    labels, label = column.labels[0], as_label(as_cell(value))
    spellings = {_loosely(written(label))}
    if isinstance(value, bool):
        spellings.add(str(int(value)))
    alike = [index for index, each in enumerate(labels) if _loosely(written(each)) in spellings]
    if not alike and isinstance(label, float):
        numbers = [math.nan if isinstance(each, str) else each for each in labels]
        alike = np.flatnonzero(are_equal(numbers, label)).tolist()
    if not alike:
        advice = suggestion(written(label), sorted(map(written, labels[:1000])))
        raise InputError(
            f"data.where: the column {quoted(column.title)} of {table.source} has no "
            f"{quoted(value)}{advice}"
        )
    return alike


def rows_in_range(
    table: DataTable, times: np.ndarray, time_range: list[float] | None, findings: list[Finding]
) -> np.ndarray:
    first, last = time_range or (-math.inf, math.inf)
    if first > last:
        raise InputError(
            f"data.time_range: the first time ({first:g}) is after the last ({last:g})"
        )
    rows = np.flatnonzero(_is_within(times, first, last))
    if len(rows) == 0:
        raise InputError(
            f"data.time_range: leaves nothing of {table.source}, whose times run from "
            f"{format_number(times.min())} to {format_number(times.max())}"
        )
    if len(rows) < len(times):
        findings.append(left_out(table.source, "time range", len(times) - len(rows), len(times)))
    return rows


def is_ignored(title: str, data: Mapping[str, Any]) -> bool:
    """Whether `data.ignore` has this column's title, or a pattern for it."""
    patterns = (folded(each).replace("[", "[[]") for each in as_list(data.get("ignore")))
    return any(fnmatchcase(folded(title), pattern) for pattern in patterns)


def rows_by_observable(
    table: DataTable,
    rows: np.ndarray,
    observables: Collection[str],
    species: Collection[str],
    findings: list[Finding],
) -> dict[str, np.ndarray] | None:
    """The rows that the column `observable` gives to each, or None if there is no such column."""
    column = next((each for each in table.columns if each.meaning == OBSERVABLE), None)
    if column is None:
        return None
    by_cell = defaultdict(list)
    for row in rows.tolist():
        by_cell[column.cells[row]].append(row)
    alike = defaultdict(list)
    for name in observables:
        alike[_loosely(name)].append(name)
    rows_of: dict[str, list[int]] = defaultdict(list)
    others = []
    for cell, its_rows in by_cell.items():
        label = cell.strip() if isinstance(cell, str) else format_number(cell)
        if not label:
            raise InputError(f"{table.place(its_rows[:1])}: the observable is missing")
        label = label if label in observables else label.removeprefix("'")
        if label in observables:
            rows_of[label] += its_rows
        elif label not in species and len(names := alike[_loosely(label)]) == 1:
            place = table.place(its_rows)
            findings.append(table_reading(place, "observable", quoted(label), quoted(names[0])))
            rows_of[names[0]] += its_rows
        else:
            others.append(label)
    if not rows_of:
        raise InputError(
            f"{table.source}: the column {quoted(column.title)} has {listed_names(others)}, but "
            f"data.observe has {listed_names(observables)}; use the table's names, as in "
            f'observe = {{ {quoted(others[0])} = "FORMULA" }}'
        )
    if others:
        findings.append(left_out(table.source, "observables", listed_names(others)))
    return {name: np.sort(its_rows) for name, its_rows in rows_of.items()}


def _loosely(name: str) -> str:
    return folded(name).rstrip(".,")
