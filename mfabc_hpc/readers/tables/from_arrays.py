"""Columns that are given as lists, in Python or in the run file, as a `DataTable`."""

from collections.abc import Mapping
from typing import Any

from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.numbers import as_cell, is_missing
from mfabc_hpc.readers.tables.sheets import check_size
from mfabc_hpc.readers.tables.table import Column, DataTable
from mfabc_hpc.readers.tables.titles import SPREADS, UNUSED, Meaning


def read_arrays(arrays: dict[str, Any], labels: Mapping[str, tuple[str, list]]) -> DataTable:
    """`arrays` has a list for each role. An item of `value` may list all the cells at its time.

    `labels` are the other columns by their keys, each with a title and a list.
    """
    _check_roles(arrays)
    arrays = arrays | {key: array for key, (_, array) in labels.items()}
    length = len(arrays["time"])
    if isinstance(arrays.get("observable"), str):
        arrays = arrays | {"observable": [arrays["observable"]] * length}
    for role, array in arrays.items():
        if len(array) != length:
            raise InputError(f"data.{role}: has {len(array)} items, but data.time has {length}")
    indices, tracks = list(range(length)), []
    if "value" in arrays:
        groups = [item if isinstance(item, list) else [item] for item in arrays["value"]]
        indices = [index for index, group in enumerate(groups) for _ in group]
        arrays = {role: [array[index] for index in indices] for role, array in arrays.items()}
        if len(set(map(len, groups))) == 1 and len(groups[0]) > 1:
            tracks = list(range(len(groups[0]))) * length
        arrays["value"] = [item for group in groups for item in group]
    check_size("data", len(indices), len(indices) * len(arrays))
    if not indices:
        raise InputError("data: the lists are empty")
    columns = {
        role: Column(Meaning(role), role, [as_cell(item) for item in array])
        for role, array in arrays.items()
    }
    others = [
        Column(Meaning(UNUSED), title, columns.pop(key).cells) for key, (title, _) in labels.items()
    ]
    table = DataTable(
        "data", indices, list(columns.values()), row_name="index", others=others, tracks=tracks
    )
    for row, time in enumerate(columns["time"].cells):
        if is_missing(time):
            raise InputError(f"{table.place([row])}: the time is missing")
    return table


def _check_roles(arrays: dict[str, Any]) -> None:
    spreads = [role for role in SPREADS if role in arrays]
    if "time" not in arrays:
        raise InputError("data.time: is missing; give a time for each measurement")
    if len(spreads) > 1:
        raise InputError(f"data: give either {spreads[0]} or {spreads[1]}, not both")
    if "value" in arrays:
        for role in ("mean", *spreads, "n"):
            if role in arrays:
                raise InputError(f"data.{role}: cannot be given with data.value, which fixes it")
    elif "frequency" in arrays:
        raise InputError("data.frequency: needs data.value, whose items it counts")
    elif "mean" not in arrays and not spreads:
        raise InputError("data: give mean and variance, or each cell's value")
