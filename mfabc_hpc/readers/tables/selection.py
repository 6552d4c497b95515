"""The rows that are within the time range, that match `data.where`, or of each observable."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from mfabc_hpc.common.wording import listed_names, quoted, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.tables.header import OBSERVABLE
from mfabc_hpc.readers.tables.notation import as_cell, as_label, written
from mfabc_hpc.readers.tables.table import Column, DataTable, Remarks
from mfabc_hpc.readers.tables.titles import folded


def find_column(table: DataTable, title: str, key: str) -> Column:
    """The column that the run file's `key` names: as typed, or else in any case."""
    columns = [*table.columns, *table.others, *table.origins]
    found = [each for each in columns if each.title == title]
    found = found or [each for each in columns if folded(each.title) == folded(title)]
    if not found:
        advice = suggestion(title, (each.title for each in columns))
        raise InputError(f"{key}: {table.source} has no column {quoted(title)}{advice}")
    if any(each.cells != found[0].cells for each in found):
        raise InputError(f"{key}: {table.source} has several columns {quoted(title)}; rename one")
    return found[0]


def rows_where(
    table: DataTable, where: Mapping[str, Any], rows: np.ndarray, remarks: Remarks
) -> np.ndarray:
    """The rows whose every named column has the value, or one of the values."""
    kept = rows
    for title, wanted in where.items():
        column = find_column(table, title, "data.where")
        labels, indices = column.labels
        values = wanted if isinstance(wanted, list) else [wanted]
        chosen = [index for value in values for index in _matching(table, column, value)]
        blank = [index for index, label in enumerate(labels) if label == "" and index not in chosen]
        if lost := kept[np.isin(indices[kept], blank)].tolist():
            remarks.warnings.append(
                f"{table.place(lost)}: left out by data.where, since {quoted(title)} is empty "
                "there. If a value holds for the rows below it, write it in each."
            )
        kept = kept[np.isin(indices[kept], chosen)]
    if len(kept) == 0:
        raise InputError(f"data.where: no row of {table.source} has all these values together")
    if where:
        remarks.notes.append(
            f"{table.source}: data.where keeps {len(kept):,} of {len(rows):,} rows."
        )
    return kept


def _matching(table: DataTable, column: Column, value: object) -> list[int]:
    """The labels that a value stands for. Its case and spaces do not count."""
    labels, label = column.labels[0], as_label(as_cell(value))
    spellings = {_loosely(written(label))} | (
        {str(int(value))} if isinstance(value, bool) else set()
    )
    alike = [index for index, each in enumerate(labels) if _loosely(written(each)) in spellings]
    if not alike:
        advice = suggestion(written(label), sorted(map(written, labels[:1000])))
        raise InputError(
            f"data.where: the column {quoted(column.title)} of {table.source} has no "
            f"{quoted(value)}{advice}"
        )
    return alike


def rows_in_range(
    table: DataTable, times: np.ndarray, time_range: list[float] | None, notes: list[str]
) -> np.ndarray:
    first, last = time_range or (-math.inf, math.inf)
    if first > last:
        raise InputError(
            f"data.time_range: the first time ({first:g}) is after the last ({last:g})"
        )
    rows = np.flatnonzero((first <= times) & (times <= last))
    if len(rows) == 0:
        raise InputError(
            f"data.time_range: leaves nothing of {table.source}, whose times run from "
            f"{format_number(times.min())} to {format_number(times.max())}"
        )
    if len(rows) < len(times):
        notes.append(
            f"{table.source}: data.time_range leaves out {len(times) - len(rows):,} "
            f"of {len(times):,} rows."
        )
    return rows


def rows_by_observable(
    table: DataTable,
    rows: np.ndarray,
    observables: Collection[str],
    species: Collection[str],
    notes: list[str],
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
            notes.append(f"{table.place(its_rows)}: {quoted(label)} is read as {quoted(names[0])}.")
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
        notes.append(
            f"{table.source}: the rows of {listed_names(others)} are left out, "
            "since data.observe does not name them."
        )
    return {name: np.sort(its_rows) for name, its_rows in rows_of.items()}


def _loosely(name: str) -> str:
    return folded(name).rstrip(".,")
