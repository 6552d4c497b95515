"""The `[inputs]` table: each input's values, from a file or from lists, under each condition."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfabc_hpc.common.limits import MAX_INPUT_ROWS
from mfabc_hpc.common.wording import listed_names, quoted
from mfabc_hpc.data.experiment import CONDITION_TITLE, Experiment
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.model.inputs import Input
from mfabc_hpc.model.network import Network
from mfabc_hpc.readers.python_values import SOURCE_KEYS
from mfabc_hpc.readers.tables.conditions import naming_title, setting_titles
from mfabc_hpc.readers.tables.notation import as_cell
from mfabc_hpc.readers.tables.reading import read_files
from mfabc_hpc.readers.tables.selection import rows_where
from mfabc_hpc.readers.tables.table import Column, DataTable, Remarks, read_numbers
from mfabc_hpc.readers.tables.titles import Meaning, folded

_ROLES = ("time", "value")
_FILE_KEYS = ("where", "sheet", "encoding")


def with_inputs(
    experiment: Experiment,
    network: Network,
    tables: Mapping[str, Any],
    folder: Path,
    remarks: Remarks,
) -> Experiment:
    """The experiment, with the inputs that the network reads in each of its conditions."""
    conditions = experiment.conditions
    for name, entry in tables.get("inputs", {}).items():
        if name not in network.inputs:
            remarks.notes.append(f"Nothing uses the input {quoted(name)}.")
            continue
        try:
            table = _InputRows(name, entry, tables.get("data", {}), folder, remarks)
            conditions = tuple(
                replace(each, inputs=each.inputs | {name: table.under(each)}) for each in conditions
            )
        except InputError as error:
            raise InputError(_for_input(str(error), name)) from None
    return replace(experiment, conditions=conditions)


def _for_input(message: str, name: str) -> str:
    """The reader of tables speaks of the keys of `[data]`."""
    place = f"inputs.{name}"
    fault, advice, _ = message.partition("; name it, as in data.columns")
    if advice:
        return f"{fault}; give the titles in {place}.time and {place}.value"
    message = message.replace("data.columns.mean", f"{place}.value").replace("data.columns", place)
    for key in (*SOURCE_KEYS, "decimal", *_FILE_KEYS):
        message = message.replace(f"data.{key}", f"{place}.{key}")
    return message


class _InputRows:
    def __init__(
        self, name: str, entry: dict[str, Any], data: dict[str, Any], folder: Path, remarks: Remarks
    ) -> None:
        self._name, self._interpolation = name, entry.get("interpolation", "linear")
        self._naming_titles = CONDITION_TITLE, naming_title(data)
        self._setting_titles = setting_titles(data).values()
        own = Remarks([], [])
        is_table = any(key in entry for key in SOURCE_KEYS)
        table = self._read_file(entry, folder, own) if is_table else self._from_lists(entry)
        if len(table.numbers) > MAX_INPUT_ROWS:
            raise InputError(f"inputs.{name}: has more than the limit of {MAX_INPUT_ROWS:,} rows")
        self._table = table = replace(table, columns=self._time_and_value(table))
        numbers = read_numbers(table, entry.get("decimal"), data.get("time_unit"), own.notes)
        self._times, self._values = (column for _, column in numbers)
        self._rows = rows_where(table, entry.get("where", {}), np.arange(len(self._times)), own)
        if (unit := table.columns[0].time_unit) and "time_unit" not in data:
            own.notes.append(
                f"{table.source}: its times are in {unit}, which is taken as the model's unit; "
                "set data.time_unit to convert them."
            )
        for said, new in zip(remarks, own, strict=True):
            said += (_for_input(remark, name) for remark in new)

    def under(self, condition: Condition) -> Input:
        """From the condition's own rows, if the table has columns that tell conditions apart."""
        wanted: dict[str, Any] = dict(condition.labels)
        if condition.name and not condition.labels:
            wanted = dict.fromkeys(self._naming_titles, condition.name)
        titles = {folded(column.title) for column in self._table.others}
        wanted = {title: label for title, label in wanted.items() if folded(title) in titles}
        try:
            rows = rows_where(self._table, wanted, self._rows, Remarks([], []))
        except InputError:
            raise InputError(
                f"inputs.{self._name}: {self._table.source} has no rows for the condition "
                f"{quoted(condition.name)}, by {listed_names(wanted)}"
            ) from None
        self._check_gaps(rows)
        self._check_order(rows)
        times, values = (tuple(column[rows].tolist()) for column in (self._times, self._values))
        return Input(times, values, self._interpolation)

    def _read_file(self, entry: dict[str, Any], folder: Path, remarks: Remarks) -> DataTable:
        stated = {role: entry[role] for role in _ROLES if role in entry}
        for role in (role for role, title in stated.items() if isinstance(title, list)):
            raise InputError(f"inputs.{self._name}.{role}: with a file, give a column's title")
        # An input has no use for a spread, so no column is taken for one.
        data = entry | {"columns": stated | {"variance": ""}}
        needed = *self._naming_titles, *self._setting_titles
        return read_files(data, folder, [self._name], remarks, needed)

    def _from_lists(self, entry: dict[str, Any]) -> DataTable:
        place = f"inputs.{self._name}"
        for key in entry.keys() & _FILE_KEYS:
            raise InputError(f"{place}.{key}: applies only together with {place}.file")
        for role in _ROLES:
            if not isinstance(entry.get(role), list) or not entry[role]:
                raise InputError(f"{place}.{role}: give a list of numbers, or name a table in file")
        times, values = len(entry["time"]), len(entry["value"])
        if times != values:
            raise InputError(f"{place}.value: has {values} items, but {place}.time has {times}")
        columns = [Column(Meaning(role), role, list(map(as_cell, entry[role]))) for role in _ROLES]
        return DataTable(place, range(times), columns, row_name="index")

    def _time_and_value(self, table: DataTable) -> list[Column]:
        values = table.of_role("value") + table.of_role("mean")
        if len(values) != 1:
            raise InputError(
                f"{table.source}: an input needs one column of values; "
                f"give its title in inputs.{self._name}.value"
            )
        return [table.of_role("time")[0], *values]

    def _check_gaps(self, rows: np.ndarray) -> None:
        for role, numbers in zip(_ROLES, (self._times, self._values), strict=True):
            if gaps := rows[np.isnan(numbers[rows])].tolist():
                raise InputError(
                    f"{self._table.place(gaps)}: the input's {role} is missing; fill in the gap, "
                    "or remove the row to interpolate across it"
                )

    def _check_order(self, rows: np.ndarray) -> None:
        for index in np.flatnonzero(np.diff(self._times[rows]) <= 0)[:1]:
            pair = rows[index : index + 2]
            earlier, later = map(format_number, self._times[pair])
            fault = f"time {later} comes after {earlier}; sort the rows by time"
            if earlier == later:
                fault = f'time {later} is repeated; for a jump, set interpolation = "step"'
            if self._table.others:
                fault += f", or choose one series with inputs.{self._name}.where"
            raise InputError(f"{self._table.place(pair)}: the input's {fault}")
