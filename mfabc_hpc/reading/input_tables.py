"""The `[inputs]` table: each input's values, from a file or from lists, under each condition."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.experiment import Experiment
from mfabc_hpc.problem.formula_text import format_number
from mfabc_hpc.problem.inputs import Input
from mfabc_hpc.problem.limits import MAX_INPUT_ROWS
from mfabc_hpc.problem.network import Network
from mfabc_hpc.problem.wording import quoted
from mfabc_hpc.reading.run_file import find_file
from mfabc_hpc.reading.tables.from_file import read_file
from mfabc_hpc.reading.tables.numbers import as_cell
from mfabc_hpc.reading.tables.table import Column, DataTable, read_numbers
from mfabc_hpc.reading.tables.titles import Meaning

_ROLES = ("time", "value")


def with_inputs(
    experiment: Experiment,
    network: Network,
    entries: Mapping[str, dict[str, Any]],
    folder: Path,
    notes: list[str],
) -> Experiment:
    """The experiment, with the inputs that the network reads in each of its conditions."""
    notes += [f"Nothing uses the input {quoted(n)}." for n in entries if n not in network.inputs]
    inputs = {name: _read_input(name, entries[name], folder, notes) for name in network.inputs}
    conditions = tuple(replace(each, inputs=inputs) for each in experiment.conditions)
    return replace(experiment, conditions=conditions)


def _read_input(name: str, entry: dict[str, Any], folder: Path, notes: list[str]) -> Input:
    place = f"inputs.{name}"
    if "file" in entry:
        data = entry | {"columns": {role: entry[role] for role in _ROLES if role in entry}}
        table = read_file(find_file(entry["file"], folder, f"{place}.file"), data, [name], notes)
    else:
        table = _from_lists(place, entry)
    if len(table.numbers) > MAX_INPUT_ROWS:
        raise InputError(f"{place}: has more than the limit of {MAX_INPUT_ROWS:,} rows")
    times, values = (numbers for _, numbers in read_numbers(table, entry.get("decimal"), notes))
    rows = np.arange(len(times))
    _check_knots(table, rows, times, values)
    return Input(
        tuple(times.tolist()), tuple(values.tolist()), entry.get("interpolation", "linear")
    )


def _from_lists(place: str, entry: dict[str, Any]) -> DataTable:
    for role in _ROLES:
        if not isinstance(entry.get(role), list) or not entry[role]:
            raise InputError(f"{place}.{role}: give a list of numbers, or name a table in file")
    times, values = len(entry["time"]), len(entry["value"])
    if times != values:
        raise InputError(f"{place}.value: has {values} items, but {place}.time has {times}")
    columns = [Column(Meaning(role), role, list(map(as_cell, entry[role]))) for role in _ROLES]
    return DataTable(place, range(times), columns, is_file=False)


def _check_knots(table: DataTable, rows: np.ndarray, times: np.ndarray, values: np.ndarray) -> None:
    for role, numbers in zip(_ROLES, (times, values), strict=True):
        if gaps := rows[np.isnan(numbers)].tolist():
            raise InputError(
                f"{table.place(gaps)}: the input's {role} is missing; fill in the gap, or remove "
                "the row to interpolate across it"
            )
    for index in np.flatnonzero(np.diff(times) <= 0)[:1]:
        earlier, later = map(format_number, times[index : index + 2])
        fault = f"time {later} comes after {earlier}; sort the rows by time"
        if earlier == later:
            fault = f'time {later} is repeated; for a jump, set interpolation = "step"'
        raise InputError(f"{table.place(rows[index : index + 2])}: the input's {fault}")
