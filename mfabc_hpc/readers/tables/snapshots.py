"""The snapshots in a table: the cells or the moments of each replicate at each time.

A table is parsed once, and then gives those of any selection of its rows, such as a condition's.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.limits import MAX_GROUPS
from mfabc_hpc.common.tolerance import times_without_rounding
from mfabc_hpc.common.wording import listed_names, quoted
from mfabc_hpc.data.cells import Cells, Snapshot, StatedMoments
from mfabc_hpc.data.pooling import pooled
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import left_out
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.tables.histograms import cell_counts
from mfabc_hpc.readers.tables.notation import written
from mfabc_hpc.readers.tables.selection import (
    find_column,
    is_ignored,
    rows_by_observable,
    rows_in_range,
    rows_where,
)
from mfabc_hpc.readers.tables.table import (
    Column,
    DataTable,
    check_count,
    group_indices,
    other_numbers,
    read_numbers,
    split_by,
)
from mfabc_hpc.readers.tables.titles import (
    SPREADS,
    is_condition,
    is_identifier,
    names_replicates,
    other_axis,
)

ASSUMED_N = 100  # where neither the table nor the run file gives it


class Moments(NamedTuple):
    """One point's, with NaN for what is missing. `row` is the position of its first row."""

    row: int
    observable: str
    time: float
    mean: float
    variance: float
    n: float


class Sample(NamedTuple):
    """The measured values of one observable at one time, each with its row and its weight."""

    observable: str
    time: float
    rows: np.ndarray
    values: np.ndarray
    weights: np.ndarray


class ParsedTable:
    """A table's numbers, by observable.

    A selection is an ascending array of rows' positions. `rows` is the one that `data.where`
    and `data.time_range` leave, and `names` are the observables that it has. `replicates` is the
    column that names them, if any.
    """

    def __init__(
        self,
        table: DataTable,
        data: dict[str, Any],
        observables: Collection[str],
        species: Collection[str],
        findings: list[Finding],
        start_time: float = 0.0,
    ) -> None:
        """The name of one of the model's `species` is never taken for a misspelt observable."""
        self.table = table
        _check_coordinates(table, data, species)
        own: dict[str | None, dict[str, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
        numbers = read_numbers(table, data.get("time_unit"), findings)
        for (role, owner), column in numbers:
            own[owner][role].append(column)
        shared = own.pop(None)
        self._times = times_without_rounding(shared["time"][0], start_time)
        rows = rows_in_range(table, self._times, data.get("time_range"), findings)
        self.rows = rows_where(table, data.get("where", {}), rows, findings)
        self._rows_of = rows_by_observable(table, self.rows, observables, species, findings)
        if self._rows_of is None and not own and len(observables) > 1:
            raise _unassigned(table, data, observables)
        self.names = list(self._rows_of or (name for name in observables if name in own or not own))
        self._columns = {name: shared | own.get(name, {}) for name in self.names}
        self._default_n = data["n"] if isinstance(data.get("n"), int) else math.nan
        self._with_cells = [name for name in self.names if "value" in self._columns[name]]
        self.replicates = self._replicate_column(data)
        self._replicate_of = np.zeros(len(self._times), int)
        if self.replicates:
            self._replicate_of = self.replicates.labels[1]

    def snapshots(
        self, rows: np.ndarray, condition: str, findings: list[Finding]
    ) -> tuple[list[Snapshot], list[Moments]]:
        """The snapshots of one condition's rows, and the pooled moments of each of its points."""
        cells, first_rows = self._cells_by_batch(rows, findings)
        stated: dict[tuple[float, int], dict[str, StatedMoments]] = defaultdict(dict)
        without_n = set()
        default_n = ASSUMED_N if math.isnan(self._default_n) else self._default_n
        for each in self._stated_moments(rows, findings):
            first_rows.setdefault((each.observable, each.time), each.row)
            if math.isnan(each.n):
                without_n.add((each.observable, each.time))
            n = default_n if math.isnan(each.n) else each.n
            batch = each.time, int(self._replicate_of[each.row])
            stated[batch][each.observable] = StatedMoments(each.mean, each.variance, int(n))
        names = [written(each) for each in self.replicates.labels[0]] if self.replicates else [""]
        snapshots = [
            Snapshot(condition, names[i], time, cells.get((time, i)), stated.get((time, i), {}))
            for time, i in sorted(cells.keys() | stated.keys())
        ]
        points = []
        for pool in pooled(snapshots):
            for name, own in pool.moments.items():
                row = first_rows[name, pool.time]
                if own.n == 1 and name in self._with_cells:
                    raise InputError(
                        f"{self.table.place([row])}: time {format_number(pool.time)} has only one "
                        "value, and a variance needs 2; if the values are means, call the column "
                        "mean"
                    )
                n = math.nan if (name, pool.time) in without_n else own.n
                points.append(Moments(row, name, pool.time, own.mean, own.variance, n))
        return snapshots, points

    @property
    def has_one_cell_in_a_row(self) -> bool:
        """Whether every observable has single cells, in a single column."""
        return all(len(self._columns[name].get("value", ())) == 1 for name in self.names)

    def samples(self, rows: np.ndarray) -> Iterator[Sample]:
        """Nothing for an observable whose moments the table states."""
        for name in self._with_cells:
            own = self._rows_with(name, rows)
            weights = self._weights(name, own)
            for its_rows in split_by(self._times, own):
                columns = self._columns[name]["value"]
                values = np.stack([column[its_rows] for column in columns], axis=1)
                counts = ~np.isnan(values) & (weights[its_rows, None] > 0)
                kept, time = its_rows[counts.nonzero()[0]], float(self._times[its_rows[0]])
                yield Sample(name, time, kept, values[counts], weights[kept])

    def _replicate_column(self, data: dict[str, Any]) -> Column | None:
        """The column that `data.columns.replicate` names, or else the first with such a title.

        One in which a replicate never has several cells only numbers the samples.
        """
        if (title := data.get("columns", {}).get("replicate")) is not None:
            return find_column(self.table, title, "data.columns.replicate") if title else None
        for column in (each for each in self.table.others if names_replicates(each.title)):
            count = len(np.unique(column.labels[1][self.rows]))
            if not 1 < count <= MAX_GROUPS:
                continue
            others = [c for c in self.table.others if is_condition(c.title)]
            keys = [*self.table.of_role("time"), *self.table.of_role("observable"), *others, column]
            if not self._with_cells or not _tell_apart(group_indices(keys), self.rows):
                return column
        return None

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        """The rows of each replicate at each time."""
        by_time = split_by(self._times, rows)
        check_count(self.table, len(by_time))
        batches = [own for each in by_time for own in split_by(self._replicate_of, each)]
        check_count(self.table, len(batches))
        return batches

    def _stated_moments(self, rows: np.ndarray, findings: list[Finding]) -> list[Moments]:
        """One for each observable, replicate and time. A row that repeats another is left out."""
        table = self.table
        kept: dict[tuple[str, float], dict[int, Moments]] = defaultdict(dict)
        repeats, empty = [], []
        for name in (name for name in self.names if name not in self._with_cells):
            columns = {role: each[0] for role, each in self._columns[name].items()}
            own = self._rows_with(name, rows)
            for each in _moments_in_rows(
                table, name, own, columns | {"time": self._times}, self._default_n
            ):
                if math.isnan(each.mean) and math.isnan(each.variance):
                    empty.append(each.row)
                    continue
                first = kept[name, each.time].setdefault(self._replicate_of[each.row], each)
                check_count(table, len(kept))
                if first is not each:
                    _check_repeat(table, first, each)
                    repeats.append(each.row)
        for replicates in kept.values():
            _check_sizes(table, list(replicates.values()), self._default_n)
        if repeats:
            findings.append(left_out(table.place(repeats), "repeat"))
        if empty:
            findings.append(left_out(table.place(empty), "empty"))
        return [each for replicates in kept.values() for each in replicates.values()]

    def _cells_by_batch(
        self, rows: np.ndarray, findings: list[Finding]
    ) -> tuple[dict[tuple[float, int], Cells], dict[tuple[str, float], int]]:
        """The cells by their time and replicate, and the first row of each observable and time."""
        if not self._with_cells:
            return {}, {}
        table, weights = self.table, np.zeros(len(self._times))
        first_rows: dict[tuple[str, float], int] = {}
        for name in self._with_cells:
            own = self._rows_with(name, rows)
            weights[own] = self._weights(name, own)[own]
            times, firsts = np.unique(self._times[own], return_index=True)
            check_count(table, len(first_rows) + len(times))
            for time, row in zip(times.tolist(), own[firsts].tolist(), strict=True):
                first_rows[name, time] = row
            gaps = np.isnan([column[own] for column in self._columns[name]["value"]])
            if gaps.any():
                place = table.place(own[gaps.any(axis=0)].tolist())
                findings.append(left_out(place, "missing values", name, gaps.sum()))
        batches, cell_of = self._batches(rows), self._cell_of_rows(rows)
        identities = self._identities(batches, cell_of)
        found = {}
        for own in batches:
            if cells := self._cells_in(own, cell_of, weights, identities):
                found[float(self._times[own[0]]), int(self._replicate_of[own[0]])] = cells
        return found, first_rows

    def _cells_in(
        self,
        rows: np.ndarray,
        cell_of: np.ndarray,
        weights: np.ndarray,
        identities: np.ndarray | None,
    ) -> Cells | None:
        """The cells of one batch. Values that stand side by side are paired by their order."""
        cells, firsts = np.unique(cell_of[rows], return_index=True)
        width = max(len(self._columns[name]["value"]) for name in self._with_cells)
        values = {}
        is_measured = np.zeros((len(cells), width), bool)
        for name in self._with_cells:
            own, block = self._rows_with(name, rows), np.full((len(cells), width), np.nan)
            at = np.searchsorted(cells, cell_of[own])
            for place, column in enumerate(self._columns[name]["value"]):
                block[at, place] = np.where(weights[own] > 0, column[own], np.nan)
            if not np.isnan(block).all():
                values[name] = block
                is_measured |= ~np.isnan(block)
        cell, places = is_measured.nonzero()
        kept = rows[firsts][cell]
        if not values:
            return None
        return Cells(
            {name: block[is_measured] for name, block in values.items()},
            weights[kept],
            self._row_numbers[kept],
            None if identities is None else identities[kept] * width + places,
            {title: numbers[kept] for title, numbers in self.other_numbers.items()},
        )

    @cached_property
    def _row_numbers(self) -> np.ndarray:
        return np.array(self.table.numbers, np.int32)

    @cached_property
    def other_numbers(self) -> dict[str, np.ndarray]:
        """The columns that each cell keeps besides its observables, by their titles."""
        return other_numbers(self.table)

    def _identities(self, batches: list[np.ndarray], cell_of: np.ndarray) -> np.ndarray | None:
        """A number for each row that follows its cell through time, where the table gives one."""
        table = self.table
        if table.of_role("frequency"):
            return None
        columns = [
            column
            for column in table.others
            if is_identifier(column.title) and column is not self.replicates
            if len(column.labels[0]) < len(table.numbers)  # or else it only counts the rows
        ]
        columns.sort(key=lambda column: "track" not in column.title.casefold())
        candidates = [np.array(table.tracks)] if table.tracks else []
        candidates += [column.labels[1] for column in columns]
        if len(columns) > 1:
            candidates.append(group_indices(columns))
        if any(len(self._columns[name]["value"]) > 1 for name in self._with_cells):
            candidates.append(np.zeros(len(table.numbers), int))  # each column is one cell's
        cells = [own[np.unique(cell_of[own], return_index=True)[1]] for own in batches]
        return next((c for c in candidates if all(_tell_apart(c, own) for own in cells)), None)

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
        return cell_counts(self.table, columns["frequency"][0], totals, self._batches(rows))


def _moments_in_rows(
    table: DataTable,
    observable: str,
    rows: np.ndarray,
    columns: dict[str, np.ndarray],
    default_n: float,
) -> Iterator[Moments]:
    check_count(table, len(rows))
    kind = next((role for role in SPREADS if role in columns), "variance")
    absent = np.full(len(table.numbers), math.nan)
    stated = (columns.get(role, absent)[rows].tolist() for role in ("time", "mean", kind, "n"))
    for row, time, mean, spread, n in zip(rows.tolist(), *stated, strict=True):
        if spread < 0:
            raise InputError(
                f"{table.place([row])}: the {kind} is {format_number(spread)}, "
                "but cannot be negative"
            )
        sample_size = default_n if math.isnan(n) else n
        if kind == "sem" and spread > 0 and math.isnan(sample_size):
            raise InputError(
                f"{table.place([row])}: a sem gives a variance only with n; "
                "add a column n, or set data.n"
            )
        yield Moments(row, observable, time, mean, _variance(kind, spread, mean, sample_size), n)


def _variance(kind: str, spread: float, mean: float, n: float) -> float:
    if spread == 0:
        return 0.0
    return {
        "variance": spread,
        "sd": spread**2,
        "sem": spread**2 * n,
        "fano": spread * mean,
        "cv": (spread * mean) ** 2,
        "cv2": spread * mean**2,
    }[kind]


def _check_repeat(table: DataTable, first: Moments, other: Moments) -> None:
    """Two rows for one point must say the same."""
    numbers = [(each.mean, each.variance, each.n) for each in (first, other)]
    if np.array_equal(numbers[0], numbers[1], equal_nan=True):
        return
    advice = "keep one, or name the column in data.columns.value if each row is one sample"
    if table.others:
        advice += ", or state the conditions or data.columns.replicate if they differ by one"
    raise InputError(
        f"{table.place([first.row, other.row])}: give different values for "
        f"{quoted(other.observable)} at time {format_number(other.time)}; {advice}"
    )


def _check_sizes(table: DataTable, replicates: list[Moments], default_n: float) -> None:
    """Each n at one point is whole, and is known if the moments of several are to be pooled."""
    for each in replicates:
        if each.n % 1 > 0 or (len(replicates) > 1 and each.n < 1):
            raise InputError(f"{table.place([each.row])}: {describe_bad_n(each.n)}")
        if len(replicates) > 1 and math.isnan(each.n) and math.isnan(default_n):
            raise InputError(
                f"{table.place(own.row for own in replicates)}: the moments of replicates can be "
                "fitted only with n; add a column n, or set data.n. If each row is one sample, "
                "name its column in data.columns.value"
            )


def describe_bad_n(n: float) -> str:
    return f"n is {format_number(n)}, but must be a whole number of at least 2"


def _tell_apart(keys: np.ndarray, rows: np.ndarray) -> bool:
    return len(np.unique(keys[rows])) == len(rows)


def _check_coordinates(table: DataTable, data: dict[str, Any], species: Collection[str]) -> None:
    """A column X beside a Y that is no species is more likely a position than the species X."""
    if "value" in data.get("columns", {}):
        return
    titles = (column.title for column in table.others)
    unused = [title for title in titles if title not in species and not is_ignored(title, data)]
    for column in table.of_role("value"):
        if other := other_axis(column.title, unused):
            raise InputError(
                f"{table.source}: is {quoted(column.title)} a count, or a position in the image "
                f"together with {quoted(other)}? Name the column to fit in data.columns.value"
            )


def _unassigned(table: DataTable, data: dict[str, Any], observables: Collection[str]) -> InputError:
    if "observe" not in data:
        return InputError('data.observe: is missing; say what was measured, as in observe = "X"')
    return InputError(
        f"{table.source}: does not say which of {listed_names(observables)} was measured; "
        "add a column observable, or put the names in the columns' titles"
    )
