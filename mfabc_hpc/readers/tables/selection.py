"""A table that is parsed once, and gives the moments or the cells of any selection of its rows."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.wording import listed_names
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.column_numbers import read_numbers
from mfabc_hpc.readers.tables.frequencies import cell_counts
from mfabc_hpc.readers.tables.moments import Moments, check_count, moments_of_cells, stated_moments
from mfabc_hpc.readers.tables.row_filters import (
    find_column,
    rows_by_observable,
    rows_in_range,
    rows_where,
)
from mfabc_hpc.readers.tables.sheets import Cell
from mfabc_hpc.readers.tables.table import DataTable, Remarks, group_indices, split_by
from mfabc_hpc.readers.tables.titles import is_identifier


class MeasuredCells(NamedTuple):
    """The cells of one time. `values` has a column for each observable, with NaN where a cell's
    is missing, and `weights` has the number of cells that each of its rows stands for.
    """

    values: np.ndarray
    weights: np.ndarray


class Sample(NamedTuple):
    """The measured values of one observable at one time, each with its row and its weight."""

    observable: str
    time: float
    rows: np.ndarray
    values: np.ndarray
    weights: np.ndarray


class ParsedTable:
    """A selection is an ascending array of rows' positions. `rows` is the one that `data.where`
    and `data.time_range` leave, and `names` are the observables that it has.
    """

    def __init__(
        self,
        table: DataTable,
        data: dict[str, Any],
        observables: Collection[str],
        species: Collection[str],
        remarks: Remarks,
    ) -> None:
        """The name of one of the model's `species` is never taken for a misspelt observable."""
        self.table, notes = table, remarks.notes
        own: dict[str | None, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
        numbers = read_numbers(table, data.get("decimal"), data.get("time_unit"), notes)
        for (role, owner), column in numbers:
            own[owner][role].append(column)
        shared = own.pop(None)
        self._times = shared["time"][0] + 0.0  # −0 becomes 0
        rows = rows_in_range(table, self._times, data.get("time_range"), notes)
        self.rows = rows_where(table, data.get("where", {}), rows, remarks)
        self._rows_of = rows_by_observable(table, self.rows, observables, species, notes)
        if self._rows_of is None and not own and len(observables) > 1:
            raise _unassigned(table, data, observables)
        self.names = list(self._rows_of or (name for name in observables if name in own or not own))
        self._columns = {name: shared | own.get(name, {}) for name in self.names}
        self._default_n = data["n"] if isinstance(data.get("n"), int) else math.nan

    def split(self, titles: Sequence[str], key: str) -> dict[tuple[Cell, ...], np.ndarray]:
        """The selection for each combination of labels in these columns, which `key` names."""
        columns = [find_column(self.table, title, key) for title in titles]
        return {
            tuple(labels[indices[rows[0]]] for labels, indices in (c.labels for c in columns)): rows
            for rows in split_by(group_indices(columns), self.rows)
        }

    def moments(self, rows: np.ndarray, notes: list[str]) -> Iterator[Moments]:
        for name, columns in self._columns.items():
            own = self._rows_with(name, rows)
            if "value" in columns:
                weights = self._weights(name, own)
                yield from moments_of_cells(
                    self.table, name, own, self._times, columns["value"], weights, notes
                )
            else:
                stated = {role: each[0] for role, each in columns.items()} | {"time": self._times}
                yield from stated_moments(self.table, name, own, stated, self._default_n)

    def samples(self, rows: np.ndarray) -> Iterator[Sample]:
        """Nothing for an observable whose moments the table states."""
        for name, columns in self._columns.items():
            own = self._rows_with(name, rows if "value" in columns else rows[:0])
            weights = self._weights(name, own)
            for its_rows in split_by(self._times, own):
                values = np.stack([column[its_rows] for column in columns["value"]], axis=1)
                counts = ~np.isnan(values) & (weights[its_rows, None] > 0)
                kept, time = its_rows[counts.nonzero()[0]], float(self._times[its_rows[0]])
                yield Sample(name, time, kept, values[counts], weights[kept])

    def cells(self, rows: np.ndarray) -> dict[float, MeasuredCells]:
        """The cells at each time, with the observables in the order of `names`.

        Values belong to one cell if they share a row, or if they share an identifier and all
        other labels. Replicates side by side are paired by their order.
        """
        values = [self._columns[name].get("value", []) for name in self.names]
        depth, cell_of = max(map(len, values)), self._cell_of_rows(rows)
        found = {}
        for its_rows in split_by(self._times, rows) if depth else ():
            cells = np.unique(cell_of[its_rows])
            block = np.full((len(cells), depth, len(self.names)), np.nan)
            weights = np.zeros((len(cells), depth))
            for index, name in enumerate(self.names):
                own = self._rows_with(name, its_rows)
                at = np.searchsorted(cells, cell_of[own])
                for replicate, column in enumerate(values[index]):
                    block[at, replicate, index] = column[own]
                    weights[at, replicate] = self._weights(name, own)[own]
            kept = (weights > 0) & ~np.isnan(block).all(axis=2)
            found[float(self._times[its_rows[0]])] = MeasuredCells(block[kept], weights[kept])
        return found

    def _cell_of_rows(self, rows: np.ndarray) -> np.ndarray:
        """A number for each row, which rows of different observables share if of one cell."""
        table = self.table
        names = table.of_role("observable")
        if names and not table.of_role("frequency"):
            # A column that only counts the rows would keep them all apart.
            labels = [each for each in table.others if len(each.labels[0]) < len(table.numbers)]
            if any(is_identifier(column.title) for column in labels):
                keys = [*table.of_role("time"), *labels, *table.origins]
                if len(np.unique(group_indices([*keys, *names])[rows])) == len(rows):
                    return group_indices(keys)
        return np.arange(len(table.numbers))

    def _rows_with(self, name: str, rows: np.ndarray) -> np.ndarray:
        if self._rows_of is None:
            return rows
        few, many = sorted((rows, self._rows_of[name]), key=len)
        return few[many.take(np.searchsorted(many, few), mode="clip") == few]

    def _weights(self, name: str, rows: np.ndarray) -> np.ndarray:
        """The number of cells for each row of the table. It holds for the given `rows`."""
        columns = self._columns[name]
        if "frequency" not in columns:
            return np.broadcast_to(1.0, self._times.shape)
        totals = columns["n"][0] if "n" in columns else np.full(len(self._times), self._default_n)
        weights, by_time = np.zeros(len(self._times)), split_by(self._times, rows)
        check_count(self.table, len(by_time))
        for own in by_time:
            time = float(self._times[own[0]])
            weights[own] = cell_counts(self.table, own, columns["frequency"][0], totals, time)
        return weights


def _unassigned(table: DataTable, data: dict[str, Any], observables: Collection[str]) -> InputError:
    if "observe" not in data:
        return InputError('data.observe: is missing; say what was measured, as in observe = "X"')
    return InputError(
        f"{table.source}: does not say which of {listed_names(observables)} was measured; "
        "add a column observable, or put the names in the columns' titles"
    )
