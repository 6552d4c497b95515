"""The `[data]` table, as an `Experiment`."""

import json
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from mfabc_hpc.common.limits import MAX_ENSEMBLE_CELLS
from mfabc_hpc.common.wording import listed_names, quoted
from mfabc_hpc.data.experiment import CONDITION_TITLE, Experiment, Point
from mfabc_hpc.data.statistics import DEFAULT_STATISTICS
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.model.network import Network
from mfabc_hpc.readers.python_values import SOURCE_KEYS
from mfabc_hpc.readers.tables.conditions import naming_title, rows_by_condition, setting_titles
from mfabc_hpc.readers.tables.from_arrays import read_arrays
from mfabc_hpc.readers.tables.from_file import read_files
from mfabc_hpc.readers.tables.moments import Moments, check_count
from mfabc_hpc.readers.tables.replicates import replicate_scatter
from mfabc_hpc.readers.tables.selection import ParsedTable
from mfabc_hpc.readers.tables.statistics import Measuring, Signs
from mfabc_hpc.readers.tables.table import DataTable, Remarks
from mfabc_hpc.readers.tables.titles import ROLES
from mfabc_hpc.readers.tables.unused import unused_warnings

ASSUMED_N = 100
_TO_FIT_ZEROS = f" To fit zeros, state data.statistics = {json.dumps(DEFAULT_STATISTICS)}."


def read_experiment(
    data: dict[str, Any],
    observables: dict[str, Formula],
    network: Network,
    named: Sequence[Condition],
    signs: Signs,
    folder: Path,
    remarks: Remarks,
) -> Experiment:
    """`named` are the conditions of `[conditions]`."""
    parsed = parse_table(data, observables, network, bool(named), folder, remarks)
    table, notes = parsed.table, remarks.notes
    selections = rows_by_condition(parsed, data, named, notes)
    stated = _without_repeats(table, [parsed.moments(rows, notes) for _, rows in selections], notes)
    every = list(chain(*stated))
    measuring = Measuring(parsed, every, data, signs)
    points = _informative(table, every, measuring.fits_zeros, notes)
    remarks.warnings.extend(
        unused_warnings(parsed, [rows for _, rows in selections], data, network.species)
    )
    default_n = data["n"] if isinstance(data.get("n"), int) else None
    _note_sample_size(table, points, default_n, notes)
    cells_per_sample = data.get("cells_per_sample", 1)
    conditions, statistics = [], []
    for (condition, rows), own in zip(selections, stated, strict=True):
        labelled = {}
        kept = (point for point in own if _is_informative(point, measuring.fits_zeros))
        for point in sorted(kept, key=lambda each: (each.time, each.observable)):
            n = (default_n or ASSUMED_N) if math.isnan(point.n) else point.n
            if fault := _fault(point, n, cells_per_sample, network.start_time):
                raise InputError(f"{table.place([point.row])}: {fault}")
            labelled[Point(point.time, point.observable, int(n), condition.name)] = point
        if found := measuring.statistics(rows, labelled):
            conditions.append(condition)
            statistics += found
        elif condition.name:
            notes.append(f"{table.source}: has nothing to fit under {quoted(condition.name)}.")
    measuring.check(statistics, notes)
    measured = {name for each in statistics for name in (each.point.observable, each.point.partner)}
    if "observe" in data and (idle := [name for name in observables if name not in measured]):
        notes.append(f"{table.source}: has nothing to fit for {listed_names(idle)}.")
    return Experiment(
        {name: formula for name, formula in observables.items() if name in measured},
        tuple(statistics),
        data.get("design", "tracked"),
        cells_per_sample,
        n_is_known=default_n is not None or not any(math.isnan(point.n) for point in points),
        conditions=tuple(conditions),
        traits=measuring.traits(replicate_scatter(parsed, [rows for _, rows in selections])),
    )


def parse_table(
    data: dict[str, Any],
    observables: Collection[str],
    network: Network,
    names_conditions: bool,
    folder: Path,
    remarks: Remarks,
) -> ParsedTable:
    arrays = {role: data[role] for role in ROLES if isinstance(data.get(role), list | str)}
    labels = {CONDITION_TITLE: (CONDITION_TITLE, data["condition"])} if "condition" in data else {}
    source = next((key for key in SOURCE_KEYS if key in data), None)
    for name, given in data.get("conditions", {}).items():
        if isinstance(given, list):
            labels[f"conditions.{name}"] = name, given
        elif arrays and not source:
            raise InputError(f"data.conditions.{name}: with no data.file, give a list of numbers")
    if source:
        for key in arrays | labels:
            home = key if key.startswith("conditions.") else f"columns.{key}"
            raise InputError(
                f"data.{key}: cannot be given together with data.{source}; "
                f"a column of the {source} is named in data.{home}"
            )
        needed = [naming_title(data)] if names_conditions else setting_titles(data).values()
        table = read_files(data, folder, observables, remarks, needed)
    else:
        if not arrays:
            raise InputError("data.file: is missing; name a table, or give time, mean and variance")
        for key in ("columns", "sheet", "encoding"):
            if key in data:
                raise InputError(f"data.{key}: applies only together with data.file")
        table = read_arrays(arrays, labels)
    return ParsedTable(table, data, observables, network.species, remarks)


def _without_repeats(
    table: DataTable, by_condition: Sequence[Iterable[Moments]], notes: list[str]
) -> list[list[Moments]]:
    first_of: dict[tuple[int, str, float], Moments] = {}
    kept: list[list[Moments]] = [[] for _ in by_condition]
    repeats, empty = [], []
    for condition, point in ((i, point) for i, own in enumerate(by_condition) for point in own):
        if math.isnan(point.mean) and math.isnan(point.variance):
            empty.append(point.row)
            continue
        first = first_of.setdefault((condition, point.observable, point.time), point)
        check_count(table, len(first_of))
        if first is point:
            kept[condition].append(point)
            continue
        if _stated(first) != _stated(point):
            raise InputError(
                f"{table.place([first.row, point.row])}: give different values for "
                f"{quoted(point.observable)} at time {format_number(point.time)}; keep one, or "
                "name the column in data.columns.value if each row is a cell or a replicate"
                + ", or state the conditions if they differ by one"
                * bool(table.others)
            )
        repeats.append(point.row)
    if repeats:
        notes.append(f"{table.place(repeats)}: left out, as repeating an earlier row.")
    if empty:
        notes.append(f"{table.place(empty)}: left out, where mean and variance are both missing.")
    return kept


def _stated(point: Moments) -> list[float | None]:
    return [None if math.isnan(each) else each for each in (point.mean, point.variance, point.n)]


def _is_informative(point: Moments, fits_zeros: bool) -> bool:
    return fits_zeros or point.mean > 0 or point.variance > 0


def _informative(
    table: DataTable, points: list[Moments], fits_zeros: bool, notes: list[str]
) -> list[Moments]:
    """A measured zero that is not fitted is left out like a missing value."""
    missing: dict[str, list[int]] = defaultdict(list)
    zero: dict[str, list[int]] = defaultdict(list)
    for point in points:
        for moment, value in ("mean", point.mean), ("variance", point.variance):
            if math.isnan(value) or (value == 0 and not fits_zeros):
                (zero if value == 0 else missing)[moment].append(point.row)
    kept = [point for point in points if _is_informative(point, fits_zeros)]
    if not kept:
        raise InputError(f"{table.source}: has nothing to fit: all is missing or 0")
    for state, by_moment, advice in ("missing", missing, ""), ("0", zero, _TO_FIT_ZEROS):
        for moment, rows in by_moment.items():
            left_out = f"the {moment} is {state}, and is left out of the fit"
            notes.append(f"{table.place(rows)}: {left_out}.{advice}")
    return kept


def _note_sample_size(
    table: DataTable, points: list[Moments], default_n: int | None, notes: list[str]
) -> None:
    rows = [point.row for point in points if math.isnan(point.n)]
    place = table.source if len(rows) == len(points) else table.place(rows)
    if rows and default_n is None:
        notes.append(
            f"{place}: n is unknown, so {ASSUMED_N} samples are simulated. The posterior's width "
            "depends on it: set data.n if you know it."
        )
    elif rows and table.is_file:
        notes.append(f"{place}: n is not given, so data.n = {default_n} samples are simulated.")
    elif default_n and not rows and not table.of_role("frequency"):
        notes.append(f"{table.source}: gives every n, so data.n is not used.")


def _fault(point: Moments, n: float, cells_per_sample: int, start_time: float) -> str | None:
    if n < 2 or n % 1:
        return f"n is {format_number(n)}, but must be a whole number of at least 2"
    if n * cells_per_sample > MAX_ENSEMBLE_CELLS:
        return (
            f"{n:,.0f} samples take {n * cells_per_sample:,.0f} cells, "
            f"more than the limit of {MAX_ENSEMBLE_CELLS:,}"
        )
    if point.time < start_time:
        return (
            f"time {format_number(point.time)} is before the model starts, at "
            f"{format_number(start_time)}; set model.start_time, or data.time_range"
        )
    return None
