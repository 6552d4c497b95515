"""The `[inputs]` table: each input's values, from a file or from lists, under each condition.

An input's table is read, selected and split into conditions by the same code as the data's.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mfabc_hpc.common.limits import MAX_INPUT_ROWS
from mfabc_hpc.common.tolerance import are_equal
from mfabc_hpc.common.wording import listed_names, quoted
from mfabc_hpc.data.experiment import CONDITION_TITLE, Experiment
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import (
    input_rows_unused,
    input_series_mixed,
    layout_guessed,
    table_reading,
    unused_input,
)
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.model.inputs import Input
from mfabc_hpc.model.network import Network
from mfabc_hpc.readers.python_values import SOURCE_KEYS
from mfabc_hpc.readers.tables.conditions import (
    JOINT,
    condition_numbers,
    name_of_numbers,
    naming_titles,
    rows_by_label,
    rows_by_name,
    setting_titles,
)
from mfabc_hpc.readers.tables.header import MissingColumn
from mfabc_hpc.readers.tables.notation import as_cell, is_numeric
from mfabc_hpc.readers.tables.reading import FILE_KEYS, read_table
from mfabc_hpc.readers.tables.selection import find_column, rows_where
from mfabc_hpc.readers.tables.table import Column, DataTable, read_numbers, time_unit_of
from mfabc_hpc.readers.tables.titles import Meaning, folded, is_condition

_ROLES = ("time", "value")


def with_inputs(
    experiment: Experiment,
    network: Network,
    tables: Mapping[str, Any],
    folder: Path,
    findings: list[Finding],
    are_all: bool = True,
) -> Experiment:
    """The experiment, with the inputs that the network reads in each of its conditions.

    If the conditions of the `tables` `are_all` that there are, a row of any other is refused.
    """
    data, conditions, units = tables.get("data", {}), experiment.conditions, {}
    unit_of_data = cache(lambda: _unit_of_data(experiment, data, folder))
    known = list(tables.get("conditions", ())) if are_all else None
    for name, entry in tables.get("inputs", {}).items():
        if name not in network.inputs:
            findings.append(unused_input(name))
            continue
        own: list[Finding] = []
        try:
            table = _InputTable(name, entry, data, folder, own)
            series = table.under(conditions, known)
        except InputError as error:
            raise InputError(_for_input(str(error), name)) from None
        findings += (replace(each, message=_for_input(each.message, name)) for each in own)
        conditions = tuple(
            replace(each, inputs=each.inputs | {name: given})
            for each, given in zip(conditions, series, strict=True)
        )
        unit = time_unit_of(table.table)
        if "time_unit" in data and table.has_plain_times:
            if unit_of_data() not in (None, data["time_unit"]):
                guess = "input unit", data["time_unit"], unit_of_data()
                findings.append(layout_guessed(table.table.source, *guess))
        elif "time_unit" not in data and unit:
            units[f"inputs.{name}"] = unit
            findings.append(table_reading(table.table.source, "input unit", unit))
    if units:
        _check_units(units | {"the data": unit_of_data()})
    return replace(experiment, conditions=conditions)


def _unit_of_data(experiment: Experiment, data: dict[str, Any], folder: Path) -> str | None:
    """A model that is only simulated has not read its data, and does not need them to be there."""
    if not experiment.statistics:
        with suppress(InputError):
            return time_unit_of(read_table(data, folder, experiment.observables, []))
    return experiment.traits.time_unit


def _check_units(units: Mapping[str, str | None]) -> None:
    """Tables whose times are in different units cannot all be in the model's."""
    (first, unit), *others = units.items()
    for other, its_unit in others:
        if its_unit not in (None, unit):
            raise InputError(
                f"{first}: its times are in {unit}, but those of {other} are in {its_unit}; set "
                "data.time_unit to the unit of the model's rates, which converts both"
            )


def _for_input(message: str, name: str) -> str:
    """The message with the input's keys in place of those of `[data]`, which the reader names."""
    place = f"inputs.{name}"
    message = message.replace("data.columns.mean", f"{place}.value").replace("data.columns", place)
    for key in (*SOURCE_KEYS, *FILE_KEYS, "decimal", "where"):
        message = message.replace(f"data.{key}", f"{place}.{key}")
    return message


class _InputTable:
    """One input's times and values, and the columns that tell its conditions apart."""

    def __init__(
        self,
        name: str,
        entry: dict[str, Any],
        data: dict[str, Any],
        folder: Path,
        findings: list[Finding],
    ) -> None:
        self._name, self._interpolation = name, entry.get("interpolation", "linear")
        self._data, self._findings = data, findings
        self._naming_titles = [str(title) for title in naming_titles(data)]
        is_table = any(key in entry for key in SOURCE_KEYS)
        table = self._read_file(entry, folder) if is_table else self._from_lists(entry)
        if len(table.numbers) > MAX_INPUT_ROWS:
            raise InputError(f"inputs.{name}: has more than the limit of {MAX_INPUT_ROWS:,} rows")
        self.table = table = self._with_time_and_value(table)
        numbers = read_numbers(table, data.get("time_unit"), findings)
        self._times, self._values = (column for _, column in numbers)
        self._where = entry.get("where", {})
        self._rows = rows_where(table, self._where, np.arange(len(self._times)), findings)

    @property
    def has_plain_times(self) -> bool:
        """Whether it is a file or a frame that says nothing of their unit."""
        cells = self.table.of_role("time")[0].cells
        return self.table.is_file and not time_unit_of(self.table) and all(map(is_numeric, cells))

    def under(self, conditions: Sequence[Condition], known: Collection[str] | None) -> list[Input]:
        """For each condition, from its own rows if the table has columns that tell them apart.

        Rows may also be of conditions that are `known` but not fitted, or of any if that is None.
        """
        numbers = {
            title: condition_numbers(self.table, title, self._rows, "its condition", self._findings)
            for title in conditions[0].labels
            if self._has(title)
        }
        titles = [title for title in self._naming_titles if self._has(title)]
        titles = titles or [title for title in [CONDITION_TITLE] if self._has(title)]
        names = [self._label(_stated_name(each), titles) for each in conditions]
        rows_of = {}
        if titles and all(names):
            columns = [find_column(self.table, title, "conditions") for title in titles]
            if known is None:
                own = {folded(name) for name in names}
                labels = rows_by_label(self.table, columns, self._rows)
                others = [label for label in labels if folded(label) not in own]
            else:
                others = [self._label(name, titles) for name in known]
            every = dict.fromkeys([*names, *others])
            rows_of = rows_by_name(self.table, columns, self._rows, list(every))
        series, has_known_numbers = [], np.zeros(len(self._rows), bool)
        for condition, name in zip(conditions, names, strict=True):
            is_own = np.ones(len(self._rows), bool)
            for title, column in numbers.items():
                is_own &= are_equal(column, condition.labels[title])
            has_known_numbers |= is_own
            if rows_of:
                is_own &= np.isin(self._rows, rows_of.get(name, []))
            if not is_own.any():
                raise InputError(
                    f"inputs.{self._name}: {self.table.source} has no rows for the condition "
                    f"{quoted(condition.name)}, by {listed_names([*titles, *numbers])}"
                )
            series.append(self._series(self._rows[is_own]))
        self._warn_of_strays(numbers, ~has_known_numbers)
        return series

    def _has(self, title: str) -> bool:
        return any(folded(column.title) == folded(title) for column in self.table.others)

    def _label(self, name: str, titles: Sequence[str]) -> str:
        """What these columns hold for a condition, if they are only some of those that name it."""
        parts = name.split(JOINT)
        if len(parts) != len(self._naming_titles) or not set(titles) < set(self._naming_titles):
            return name
        return JOINT.join(parts[self._naming_titles.index(title)] for title in titles)

    def _warn_of_strays(self, numbers: Mapping[str, np.ndarray], is_stray: np.ndarray) -> None:
        """Rows at a dose that the data lack are expected only where the data are selected."""
        if is_stray.any() and "where" not in self._data:
            doses = zip(*(column[is_stray].tolist() for column in numbers.values()), strict=True)
            labels = [
                name_of_numbers(dict(zip(numbers, each, strict=True)))
                for each in dict.fromkeys(doses)
            ]
            place = self.table.place(self._rows[is_stray].tolist())
            self._findings.append(input_rows_unused(place, self._name, labels))

    def _series(self, rows: np.ndarray) -> Input:
        self._check_gaps(rows)
        self._check_order(rows)
        selecting = {folded(title) for title in (*self._where, *self._naming_titles)}
        for column in self.table.others:
            may_be_mixed = is_condition(column.title) and folded(column.title) not in selecting
            # Labels that keep coming back are of several series, and not of phases in one.
            labels = column.labels[1][rows] if may_be_mixed else rows[:1]
            if np.count_nonzero(np.diff(labels)) > len(np.unique(labels)):
                finding = input_series_mixed(column.title, self.table.source, self._name)
                if finding not in self._findings:
                    self._findings.append(finding)
        times, values = (tuple(column[rows].tolist()) for column in (self._times, self._values))
        return Input(times, values, self._interpolation)

    def _read_file(self, entry: dict[str, Any], folder: Path) -> DataTable:
        """If the times have just one other column of numbers beside them, that holds the values."""
        stated = {role: entry[role] for role in _ROLES if role in entry}
        for role in (role for role, title in stated.items() if isinstance(title, list)):
            raise InputError(f"inputs.{self._name}.{role}: with a file, give a column's title")
        data = {key: value for key, value in entry.items() if key not in _ROLES}
        data["columns"] = stated | {"variance": ""}  # an input has no use for a spread
        needed = [CONDITION_TITLE, *self._naming_titles, *setting_titles(self._data).values()]
        try:
            return read_table(data, folder, [self._name], self._findings, needed)
        except MissingColumn as error:
            selecting = {folded(title) for title in (*needed, *entry.get("where", ()))}
            free = [title for title in error.free if folded(title) not in selecting]
            if free and not error.lacks_times and "value" not in entry:
                trial = read_table(
                    data | {"columns": stated | {"value": free}}, folder, (), [], needed
                )
                numeric = [c for c in trial.of_role("value") if np.isfinite(c.rough_numbers).any()]
                if len(numeric) == 1:
                    return self._read_file(entry | {"value": numeric[0].title}, folder)
            place = f"inputs.{self._name}"
            raise InputError(
                f"{error.fault}; give the titles in {place}.time and {place}.value"
            ) from None

    def _from_lists(self, entry: dict[str, Any]) -> DataTable:
        place = f"inputs.{self._name}"
        for key in sorted(entry.keys() & {*FILE_KEYS, "where"}):
            raise InputError(f"{place}.{key}: applies only together with {place}.file")
        for role in _ROLES:
            if not isinstance(entry.get(role), list) or not entry[role]:
                raise InputError(f"{place}.{role}: give a list of numbers, or name a table in file")
        times, values = len(entry["time"]), len(entry["value"])
        if times != values:
            raise InputError(f"{place}.value: has {values} items, but {place}.time has {times}")
        columns = [Column(Meaning(role), role, list(map(as_cell, entry[role]))) for role in _ROLES]
        decimal = entry.get("decimal")
        return DataTable(place, range(times), columns, row_name="index", decimal=decimal)

    def _with_time_and_value(self, table: DataTable) -> DataTable:
        values = table.of_role("value") + table.of_role("mean")
        if len(values) != 1:
            raise InputError(
                f"{table.source}: an input needs one column of values; "
                f"give its title in inputs.{self._name}.value"
            )
        others = [*table.others, *table.of_role("observable")]
        return replace(table, columns=[table.of_role("time")[0], *values], others=others)

    def _check_gaps(self, rows: np.ndarray) -> None:
        for role, numbers in zip(_ROLES, (self._times, self._values), strict=True):
            if gaps := rows[np.isnan(numbers[rows])].tolist():
                raise InputError(
                    f"{self.table.place(gaps)}: the input's {role} is missing; fill in the gap, "
                    "or remove the row to interpolate across it"
                )

    def _check_order(self, rows: np.ndarray) -> None:
        for index in np.flatnonzero(np.diff(self._times[rows]) <= 0)[:1]:
            pair = rows[index : index + 2]
            earlier, later = map(format_number, self._times[pair])
            fault = f"time {later} comes after {earlier}; sort the rows by time"
            if earlier == later:
                fault = f'time {later} is repeated; for a jump, set interpolation = "step"'
            if self.table.others:
                fault += f", or choose one series with inputs.{self._name}.where"
            else:
                fault += ", or tell several series apart by a column of conditions"
            raise InputError(f"{self.table.place(pair)}: the input's {fault}")


def _stated_name(condition: Condition) -> str:
    """Its name in `[conditions]`, which is empty if numbers alone make it."""
    if not condition.labels:
        return condition.name
    name = condition.name.removesuffix(JOINT + name_of_numbers(condition.labels))
    return name if name != condition.name else ""
