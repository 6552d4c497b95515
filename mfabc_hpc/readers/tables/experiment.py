"""The `[data]` table, as an `Experiment`."""

import json
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfabc_hpc.common.limits import MAX_ENSEMBLE_CELLS, MAX_PAIRED_OBSERVABLES
from mfabc_hpc.common.wording import listed, listed_names, quoted
from mfabc_hpc.data.cells import Snapshot
from mfabc_hpc.data.experiment import CONDITION_TITLE, Experiment, TableTraits
from mfabc_hpc.data.pooling import pooled, replicate_scatter, statistics_of, with_signs_of
from mfabc_hpc.data.statistics import DEFAULT_STATISTICS, STATISTICS
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.algebra import is_whole, may_be_negative
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.model.network import Network
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.readers.python_values import SOURCE_KEYS
from mfabc_hpc.readers.tables.conditions import naming_title, rows_by_condition, setting_titles
from mfabc_hpc.readers.tables.reading import read_arrays, read_files
from mfabc_hpc.readers.tables.snapshots import ASSUMED_N, Moments, ParsedTable, describe_bad_n
from mfabc_hpc.readers.tables.table import DataTable, Remarks, check_count
from mfabc_hpc.readers.tables.titles import ROLES
from mfabc_hpc.readers.tables.unused import unused_warnings

# MERGED: The statistics of a table: each kind in `data.statistics`, measured at each of its points.


# MERGED: Whether a run file's measured zeros are fitted, and which values its observables can take.


# The first release left a measured zero out. A file that it could read keeps that distance.
_LATER_TABLES = ("inputs", "conditions", "cells")
_LATER_KEYS = {"model": ("steady_state",), "data": ("statistics", "conditions", "where")}
_LATER_METHODS = ("synthetic-likelihood",)

_OF_COUNTS = ("poisson", "binomial")


def read_signs(
    tables: Mapping[str, Any],
    observables: Mapping[str, Formula],
    species: Set[str],
    inferred: Iterable[Parameter],
) -> TableTraits:
    observed = tables["data"].get("observe")
    entries = observed.items() if isinstance(observed, dict) else ()
    drawn = {name: entry for name, entry in entries if isinstance(entry, dict)}
    fits_zeros = (
        bool(drawn)
        or any(name in tables for name in _LATER_TABLES)
        or any(key in tables.get(name, ()) for name, keys in _LATER_KEYS.items() for key in keys)
        or tables.get("sampler", {}).get("method") in _LATER_METHODS
    )
    signed = {parameter.name for parameter in inferred if parameter.lower < 0}
    signed |= _signed_draws(tables.get("cells", {}))
    negative = {name for name, formula in observables.items() if may_be_negative(formula, signed)}
    whole = {name for name, formula in observables.items() if is_whole(formula, species)}
    whole |= {name for name, table in drawn.items() if table["distribution"] in _OF_COUNTS}
    return TableTraits(
        fits_zeros, tuple(sorted(negative | _signed_draws(drawn))), tuple(sorted(whole))
    )


def _signed_draws(distributions: Mapping[str, Mapping[str, Any]]) -> set[str]:
    return {
        name
        for name, table in distributions.items()
        if table["distribution"] == "normal"
        or isinstance(lower := table.get("lower", 0), str)
        or lower < 0
    }


def check_kinds(parsed: ParsedTable, kinds: Collection[str], cells_per_sample: int) -> None:
    """Refuse the statistics that this experiment cannot have."""
    for name in kinds:
        if cells_per_sample > 1 and not STATISTICS[name].is_affine:
            raise InputError(
                f"data.statistics: the {name} needs single cells, so it cannot be fitted "
                "together with data.cells_per_sample"
            )
        if STATISTICS[name].is_of_pairs and len(parsed.names) > MAX_PAIRED_OBSERVABLES:
            raise InputError(
                f"data.statistics: the {name} is limited to {MAX_PAIRED_OBSERVABLES} "
                f"observables, but the table has {len(parsed.names):,}"
            )


def check_statistics(
    experiment: Experiment, kinds: Collection[str], source: str, notes: list[str]
) -> None:
    """Say where the experiment's statistics lack a kind that needs cells."""
    statistics, points = experiment.statistics, experiment.by_point
    has_cells = any(each.cells for each in experiment.snapshots)
    for name, kind in STATISTICS.items():
        if name not in kinds or not kind.needs_cells:
            continue
        have = {s.point for s in statistics if s.kind == name and s.measured is not None}
        need = "two observables of the same cells" if kind.is_of_pairs else "cells that differ"
        if not have and has_cells and not kind.is_of_pairs:
            if not any(each.measured is not None for each in statistics):
                raise InputError(f"data.statistics: too few cells differ for a {name}")
            notes.append(f"{source}: too few cells differ for a {name}, so none is fitted.")
            continue
        if not have:
            raise InputError(
                f"data.statistics: the {name} needs {need}, with a row for each cell or a "
                f"frequency table, but {source} has none"
            )
        if kind.is_of_pairs:
            paired = {(p.condition, p.time, o) for p in have for o in (p.observable, p.partner)}
            have |= {p for p in points if (p.condition, p.time, p.observable) in paired}
        if lacking := [str(p) for p in points if p not in have and not p.partner]:
            notes.append(f"{source}: there is no {name} of {listed(lacking)}: it needs {need}.")


_TO_FIT_ZEROS = f" To fit zeros, state data.statistics = {json.dumps(DEFAULT_STATISTICS)}."


def read_experiment(
    data: dict[str, Any],
    observables: dict[str, Formula],
    network: Network,
    named: Sequence[Condition],
    signs: TableTraits,
    folder: Path,
    remarks: Remarks,
) -> Experiment:
    """`named` are the conditions of `[conditions]`."""
    parsed = parse_table(data, observables, network, bool(named), folder, remarks)
    table, notes = parsed.table, remarks.notes
    selections = rows_by_condition(parsed, data, named, notes)
    snapshots, points = [], []
    for condition, rows in selections:
        own_snapshots, own_points = parsed.snapshots(rows, condition.name, notes)
        snapshots += own_snapshots
        points += own_points
        check_count(table, len(points))
    kinds, cells_per_sample = (
        data.get("statistics", DEFAULT_STATISTICS),
        data.get("cells_per_sample", 1),
    )
    check_kinds(parsed, kinds, cells_per_sample)
    pools = pooled(snapshots)
    if any(STATISTICS[kind].is_of_pairs for kind in kinds):
        pairs = sum(math.comb(len(pool.cells.values), 2) for pool in pools if pool.cells)
        check_count(table, len(points) + pairs)
    traits = with_signs_of(pools, signs)
    if parsed.replicates:
        traits = replace(traits, replicates=replicate_scatter(snapshots, parsed.replicates.title))
    points = _informative(table, points, traits.fits_zeros, notes)
    remarks.warnings.extend(
        unused_warnings(parsed, [rows for _, rows in selections], data, network.species)
    )
    default_n = data["n"] if isinstance(data.get("n"), int) else None
    _note_sample_size(table, points, default_n, notes)
    for point in points:
        n = (default_n or ASSUMED_N) if math.isnan(point.n) else point.n
        if fault := _fault(point, n, cells_per_sample, network.start_time):
            raise InputError(f"{table.place([point.row])}: {fault}")
    statistics = statistics_of(pools, kinds, traits, cells_per_sample)
    fitted = {each.point.condition for each in statistics}
    for condition, _ in selections:
        if condition.name and condition.name not in fitted:
            notes.append(f"{table.source}: has nothing to fit under {quoted(condition.name)}.")
    measured = {name for each in statistics for name in (each.point.observable, each.point.partner)}
    experiment = Experiment(
        {name: formula for name, formula in observables.items() if name in measured},
        statistics,
        data.get("design", "tracked"),
        cells_per_sample,
        n_is_known=default_n is not None or not any(math.isnan(point.n) for point in points),
        conditions=tuple(each for each, _ in selections if each.name in fitted),
        traits=traits,
        snapshots=tuple(_fitted_part(snapshots, fitted, measured, network.start_time)),
    )
    check_statistics(experiment, kinds, table.source, notes)
    if "observe" in data and (idle := [name for name in observables if name not in measured]):
        notes.append(f"{table.source}: has nothing to fit for {listed_names(idle)}.")
    return experiment


def _fitted_part(
    snapshots: Iterable[Snapshot], conditions: Set[str], observables: Set[str], start_time: float
) -> Iterator[Snapshot]:
    """Without what the experiment does not describe, which can only be zeros that are left out."""
    for each in snapshots:
        cells = None
        if each.cells and not observables.isdisjoint(each.cells.values):
            values = {name: own for name, own in each.cells.values.items() if name in observables}
            cells = replace(each.cells, values=values)
        moments = {name: own for name, own in each.moments.items() if name in observables}
        if each.condition in conditions and each.time >= start_time and (cells or moments):
            yield replace(each, cells=cells, moments=moments)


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
    if "replicate" in data:
        labels["replicate"] = "replicate", data["replicate"]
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
        replicate = data.get("columns", {}).get("replicate")
        needed = [*needed, replicate] if replicate else needed
        table = read_files(data, folder, observables, remarks, needed)
    else:
        if not arrays:
            raise InputError("data.file: is missing; name a table, or give time, mean and variance")
        for key in ("columns", "sheet", "encoding"):
            if key in data:
                raise InputError(f"data.{key}: applies only together with data.file")
        table = read_arrays(arrays, labels)
    return ParsedTable(table, data, observables, network.species, remarks)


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
    if n < 2:
        return describe_bad_n(n)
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
