"""The rows of a table that belong to each condition, by its name, by numbers, or by both."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.limits import MAX_CONDITIONS
from mfabc_hpc.common.tolerance import without_rounding
from mfabc_hpc.common.wording import listed_names, quoted, suggestion
from mfabc_hpc.data.experiment import CONDITION_TITLE
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import nothing_to_fit
from mfabc_hpc.model.conditions import Condition, value_symbol
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.tables.files import as_list
from mfabc_hpc.readers.tables.notation import as_label, written
from mfabc_hpc.readers.tables.selection import find_column
from mfabc_hpc.readers.tables.snapshots import ParsedTable
from mfabc_hpc.readers.tables.table import Column, DataTable, group_indices, numbers_in, split_by
from mfabc_hpc.readers.tables.titles import folded

JOINT = ", "  # between the parts of a name that several columns give


class ConditionRows(NamedTuple):
    condition: Condition
    rows: np.ndarray


def setting_titles(data: Mapping[str, Any]) -> dict[str, str]:
    """Each parameter's column in `data.conditions`. A list is titled by its parameter."""
    given = data.get("conditions", {})
    return {name: title if isinstance(title, str) else name for name, title in given.items()}


def naming_titles(data: Mapping[str, Any]) -> list[str | int]:
    """The titles or positions of the columns that name each row's condition."""
    return as_list(data.get("columns", {}).get(CONDITION_TITLE, CONDITION_TITLE))


def name_of_numbers(labels: Mapping[str, float]) -> str:
    """What a condition's numbers add to its name, as in `dose = 10`."""
    return JOINT.join(f"{title} = {format_number(number)}" for title, number in labels.items())


def rows_by_condition(
    parsed: ParsedTable,
    data: Mapping[str, Any],
    named: Sequence[Condition],
    findings: list[Finding],
) -> list[ConditionRows]:
    """Each of the `named` conditions, of `[conditions]`, split again by `data.conditions`."""
    found = [ConditionRows(Condition(), parsed.rows)]
    if named:
        found = _by_name(parsed, naming_titles(data), named, findings)
    elif CONDITION_TITLE in data or CONDITION_TITLE in data.get("columns", {}):
        key = "data.condition" if CONDITION_TITLE in data else "data.columns.condition"
        raise InputError(f"{key}: names conditions, so it needs a [conditions] table")
    if titles := setting_titles(data):
        return _by_numbers(parsed, titles, found, findings)
    return found


def label_groups(
    parsed: ParsedTable, titles: Sequence[str | int], key: str
) -> dict[str, np.ndarray]:
    """The rows under each name that these columns give, for conditions that are yet to be stated.

    Of spellings that differ only in case or spaces, the first stands for all.
    """
    columns = [find_column(parsed.table, title, key) for title in titles]
    spellings: dict[str, str] = {}
    for label in rows_by_label(parsed.table, columns, parsed.rows):
        spellings.setdefault(folded(label), label)
    return rows_by_name(parsed.table, columns, parsed.rows, list(spellings.values()))


def rows_by_name(
    table: DataTable, columns: Sequence[Column], rows: np.ndarray, names: Sequence[str]
) -> dict[str, np.ndarray]:
    """The rows of each of these conditions that has any. A row of no such condition is refused."""
    groups = rows_by_label(table, columns, rows)
    name_of = _names_of_labels(groups, names)
    parts = defaultdict(list)
    for label, own in groups.items():
        if label not in name_of:
            raise InputError(
                f"{table.place(own.tolist())}: the condition {quoted(label)} is not in [conditions]"
                + suggestion(label, names)
            )
        parts[name_of[label]].append(own)
    return {name: np.sort(np.concatenate(parts[name])) for name in names if name in parts}


def condition_numbers(
    table: DataTable, title: str, rows: np.ndarray, key: str, findings: list[Finding]
) -> np.ndarray:
    """The numbers that these rows have in the column which `key` names. None may be missing."""
    column = find_column(table, title, key)
    if any(column is each for each in table.columns):
        raise InputError(
            f"{key}: the column {quoted(column.title)} of {table.source} is read as the "
            f"{column.meaning.role}; rename it, or name the right one in data.columns"
        )
    numbers = numbers_in(table, column, rows, findings)
    if gaps := rows[np.isnan(numbers)].tolist():
        raise InputError(
            f"{table.place(gaps)}: {quoted(column.title)} is missing, which {key} needs; "
            "write it in every row"
        )
    return without_rounding(numbers)


def _by_name(
    parsed: ParsedTable,
    titles: Sequence[str | int],
    named: Sequence[Condition],
    findings: list[Finding],
) -> list[ConditionRows]:
    table, names = parsed.table, [condition.name for condition in named]
    try:
        columns = [find_column(table, title, "conditions") for title in titles]
    except InputError as error:
        remedy = (
            "name its title in data.columns.condition" if table.is_file else "give data.condition"
        )
        raise InputError(
            f"{error}\nconditions: each row needs one; add the column, or {remedy}"
        ) from None
    rows_of = rows_by_name(table, columns, parsed.rows, names)
    every_row = np.arange(len(table.numbers))
    labels = [_label(columns, own[0]) for own in split_by(group_indices(columns), every_row)]
    present = set(_names_of_labels(labels, names).values())
    for name in (name for name in names if name not in present):
        raise InputError(
            f"conditions.{name}: no row of {table.source} has it; the column "
            f"{listed_names(each.title for each in columns)} has {listed_names(labels)}"
        )
    if lost := [name for name in names if name not in rows_of]:
        findings.append(nothing_to_fit(table.source, "no rows", listed_names(lost)))
    return [ConditionRows(each, rows_of[each.name]) for each in named if each.name in rows_of]


def _label(columns: Sequence[Column], row: int) -> str:
    return JOINT.join(
        written(labels[indices[row]]) for labels, indices in (c.labels for c in columns)
    )


def rows_by_label(
    table: DataTable, columns: Sequence[Column], rows: np.ndarray
) -> dict[str, np.ndarray]:
    """The rows under each label that these columns give together. None may be empty."""
    for labels, indices in (column.labels for column in columns):
        if "" in labels and (gaps := rows[indices[rows] == labels.index("")].tolist()):
            raise InputError(
                f"{table.place(gaps)}: the condition is missing; write it in every row"
            )
    return {_label(columns, own[0]): own for own in split_by(group_indices(columns), rows)}


def _names_of_labels(labels: Iterable[str], names: Sequence[str]) -> dict[str, str]:
    """A label's case and spaces do not count, unless two names differ only by those."""
    exact: dict[str, str] = {}
    alike = defaultdict(list)
    for name in names:
        if (other := exact.setdefault(written(as_label(name)), name)) != name:
            raise InputError(
                f"conditions: a table cannot tell {quoted(other)} from {quoted(name)}; rename one"
            )
        alike[folded(name)].append(name)
    found = {}
    for label in labels:
        if label in exact:
            found[label] = exact[label]
        elif len(alike[folded(label)]) == 1:
            found[label] = alike[folded(label)][0]
    return found


def _by_numbers(
    parsed: ParsedTable,
    titles: Mapping[str, str],
    groups: Sequence[ConditionRows],
    findings: list[Finding],
) -> list[ConditionRows]:
    """Each group's rows, by their numbers in the columns that set parameters."""
    table = parsed.table
    numbers = np.zeros((len(table.numbers), len(titles)))
    for place, (name, title) in enumerate(titles.items()):
        key = f"data.conditions.{name}"
        numbers[parsed.rows, place] = condition_numbers(table, title, parsed.rows, key, findings)
    found: list[ConditionRows] = []
    for named, rows in groups:
        distinct, places = np.unique(numbers[rows], axis=0, return_inverse=True)
        if (count := len(found) + len(distinct)) > MAX_CONDITIONS:
            raise InputError(
                f"data.conditions: {listed_names(titles.values())} in {table.source} form "
                f"{count:,} conditions, more than the limit of {MAX_CONDITIONS:,}"
            )
        parts = split_by(places.ravel(), np.arange(len(rows)))
        for combination, own in zip(distinct.tolist(), parts, strict=True):
            labels = dict(zip(titles.values(), combination, strict=True))
            name = JOINT.join(filter(None, [named.name, name_of_numbers(labels)]))
            values = {value_symbol(each).name: labels[title] for each, title in titles.items()}
            condition = Condition(name, named.values | values, labels=labels)
            found.append(ConditionRows(condition, rows[own]))
    return found
