"""The rows of the data table that belong to each condition."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.limits import MAX_CONDITIONS
from mfabc_hpc.common.wording import listed_names, quoted, suggestion
from mfabc_hpc.data.experiment import CONDITION_TITLE
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.conditions import Condition, value_symbol
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.tables.notation import Cell, as_label, written
from mfabc_hpc.readers.tables.selection import find_column
from mfabc_hpc.readers.tables.snapshots import ParsedTable
from mfabc_hpc.readers.tables.table import Column, read_numbers, split_by
from mfabc_hpc.readers.tables.titles import Meaning


class ConditionRows(NamedTuple):
    condition: Condition
    rows: np.ndarray


def setting_titles(data: Mapping[str, Any]) -> dict[str, str]:
    """Each parameter's column in `data.conditions`. A list is titled by its parameter."""
    given = data.get("conditions", {})
    return {name: title if isinstance(title, str) else name for name, title in given.items()}


def naming_title(data: Mapping[str, Any]) -> str:
    """That of the column which names each row's condition."""
    return data.get("columns", {}).get(CONDITION_TITLE, CONDITION_TITLE)


def rows_by_condition(
    parsed: ParsedTable, data: Mapping[str, Any], named: Sequence[Condition], notes: list[str]
) -> list[ConditionRows]:
    """`named` are those of `[conditions]`."""
    if named:
        return _by_name(parsed, naming_title(data), named, notes)
    if CONDITION_TITLE in data or CONDITION_TITLE in data.get("columns", {}):
        key = "data.condition" if CONDITION_TITLE in data else "data.columns.condition"
        raise InputError(f"{key}: names conditions, so it needs a [conditions] table")
    if "conditions" in data:
        return _by_numbers(parsed, data, notes)
    return [ConditionRows(Condition(), parsed.rows)]


def _by_name(
    parsed: ParsedTable, title: str, named: Sequence[Condition], notes: list[str]
) -> list[ConditionRows]:
    table = parsed.table
    try:
        column = find_column(table, title, "conditions")
    except InputError as error:
        remedy = (
            "name its title in data.columns.condition" if table.is_file else "give data.condition"
        )
        raise InputError(
            f"{error}\nconditions: each row needs one; add the column, or {remedy}"
        ) from None
    name_of = _names_of_labels(column.labels[0], [condition.name for condition in named])
    parts = defaultdict(list)
    for (label,), rows in parsed.split([title], "conditions").items():
        if label not in name_of:
            fault = f"the condition {quoted(written(label))} is not in [conditions]"
            fault += suggestion(written(label), (condition.name for condition in named))
            raise InputError(
                f"{table.place(rows.tolist())}: "
                + (fault if label != "" else "the condition is missing; write it in every row")
            )
        parts[name_of[label]].append(rows)
    present = set(name_of.values())
    for condition in named:
        if condition.name not in present:
            raise InputError(
                f"conditions.{condition.name}: no row of {table.source} has it; the column "
                f"{quoted(column.title)} has {listed_names(map(written, column.labels[0]))}"
            )
    if lost := [each.name for each in named if each.name not in parts]:
        notes.append(f"{table.source}: no row is kept of the conditions {listed_names(lost)}.")
    return [
        ConditionRows(each, np.sort(np.concatenate(parts[each.name])))
        for each in named
        if each.name in parts
    ]


def _names_of_labels(labels: Sequence[Cell], names: Sequence[str]) -> dict[Cell, str]:
    """A label's case does not count, unless two names differ only by that."""
    exact: dict[Cell, str] = {}
    alike = defaultdict(list)
    for name in names:
        if (other := exact.setdefault(as_label(name), name)) != name:
            raise InputError(
                f"conditions: a table cannot tell {quoted(other)} from {quoted(name)}; rename one"
            )
        alike[name.casefold()].append(name)
    loose = {label: alike[written(label).casefold()] for label in labels}
    found = {label: each[0] for label, each in loose.items() if len(each) == 1}
    return found | {label: exact[label] for label in labels if label in exact}


def _by_numbers(
    parsed: ParsedTable, data: Mapping[str, Any], notes: list[str]
) -> list[ConditionRows]:
    titles = setting_titles(data)
    columns = [_numbers(parsed, name, title, data, notes) for name, title in titles.items()]
    distinct, groups = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    if len(distinct) > MAX_CONDITIONS:
        raise InputError(
            f"data.conditions: {listed_names(titles.values())} in {parsed.table.source} form "
            f"{len(distinct):,} conditions, more than the limit of {MAX_CONDITIONS:,}"
        )
    found = []
    for numbers, own in zip(
        distinct.tolist(), split_by(groups.ravel(), np.arange(groups.size)), strict=True
    ):
        labels = dict(zip(titles.values(), numbers, strict=True))
        name = ", ".join(f"{title} = {format_number(x)}" for title, x in labels.items())
        values = {value_symbol(each).name: labels[title] for each, title in titles.items()}
        found.append(ConditionRows(Condition(name, values, labels=labels), parsed.rows[own]))
    return found


def _numbers(
    parsed: ParsedTable, name: str, title: str, data: Mapping[str, Any], notes: list[str]
) -> np.ndarray:
    """Those of the rows that are kept. They are read by the same decimal mark as the others."""
    table, key = parsed.table, f"data.conditions.{name}"
    column = find_column(table, title, key)
    if any(column is each for each in table.columns):
        raise InputError(
            f"{key}: the column {quoted(column.title)} of {table.source} is read as the "
            f"{column.meaning.role}; rename it, or name the right one in data.columns"
        )
    cells: list[Cell] = [""] * len(column.cells)
    for row in parsed.rows.tolist():
        cells[row] = column.cells[row]
    with_it = replace(
        table, columns=[*table.columns, Column(Meaning("value"), column.title, cells)]
    )
    said: list[str] = []
    numbers = read_numbers(with_it, data.get("decimal"), data.get("time_unit"), said)[-1][1]
    notes += [note for note in said if note not in notes]
    if gaps := parsed.rows[np.isnan(numbers[parsed.rows])].tolist():
        raise InputError(
            f"{table.place(gaps)}: {quoted(column.title)} is missing, which {key} needs; "
            "write it in every row"
        )
    return numbers[parsed.rows] + 0.0  # −0 becomes 0
