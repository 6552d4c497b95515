"""The rows and columns of a table that belong to each observable, within the time range."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.formula_text import format_number
from mfabc_hpc.problem.wording import listed_names, quoted
from mfabc_hpc.reading.tables.columns import OBSERVABLE, TIME
from mfabc_hpc.reading.tables.moments import Moments, moments_of_cells, stated_moments
from mfabc_hpc.reading.tables.table import DataTable, read_numbers
from mfabc_hpc.reading.tables.titles import folded


def select_moments(
    table: DataTable,
    data: dict[str, Any],
    observables: Collection[str],
    species: Collection[str],
    notes: list[str],
) -> Iterator[Moments]:
    """The name of one of the model's `species` is never taken for a misspelt observable."""
    columns: dict[str | None, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    for (role, owner), numbers in read_numbers(table, data.get("decimal"), notes):
        columns[owner][role].append(numbers)
    shared = columns.pop(None)
    times = shared[TIME.role][0] + 0.0  # −0 becomes 0
    rows = _rows_in_range(table, times, data.get("time_range"), notes)
    rows_of = _rows_by_observable(table, rows, observables, species, notes)
    if rows_of is None:
        if not columns and len(observables) > 1:
            raise _unassigned(table, data, observables)
        rows_of = {name: rows for name in observables if name in columns or not columns}
    default_n = data["n"] if isinstance(data.get("n"), int) else math.nan
    for name, its_rows in rows_of.items():
        own = shared | columns.get(name, {})
        if "value" in own:
            yield from moments_of_cells(table, name, its_rows, times, own["value"], notes)
        else:
            stated = {role: each[0] for role, each in own.items()} | {"time": times}
            yield from stated_moments(table, name, its_rows, stated, default_n)


def _unassigned(table: DataTable, data: dict[str, Any], observables: Collection[str]) -> InputError:
    if "observe" not in data:
        return InputError('data.observe: is missing; say what was measured, as in observe = "X"')
    return InputError(
        f"{table.source}: does not say which of {listed_names(observables)} was measured; "
        "add a column observable, or put the names in the columns' titles"
    )


def _rows_in_range(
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


def _rows_by_observable(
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
