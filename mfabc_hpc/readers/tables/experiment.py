"""The `[data]` table of a run file, as an `Experiment`."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfabc_hpc.common.limits import MAX_ENSEMBLE_CELLS, MAX_PAIRED_OBSERVABLES
from mfabc_hpc.common.wording import listed, listed_names, quoted
from mfabc_hpc.data.cells import Snapshot
from mfabc_hpc.data.experiment import Experiment, TableTraits
from mfabc_hpc.data.methods import DEFAULT_METHOD, method_named
from mfabc_hpc.data.pooling import (
    as_one_replicate,
    pooled,
    replicate_scatter,
    statistics_of,
    with_signs_of,
)
from mfabc_hpc.data.statistics import DEFAULT_STATISTICS, STATISTICS
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import (
    left_out,
    nothing_to_fit,
    replicates_pooled,
    sample_size,
    zeros_not_stated,
)
from mfabc_hpc.model.algebra import is_whole, may_be_negative
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.model.network import Network
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.readers.tables.conditions import naming_titles, rows_by_condition, setting_titles
from mfabc_hpc.readers.tables.measured_values import check_tracks, read_measured_values
from mfabc_hpc.readers.tables.reading import read_table
from mfabc_hpc.readers.tables.selection import find_column, is_ignored
from mfabc_hpc.readers.tables.snapshots import ASSUMED_N, Moments, ParsedTable, describe_bad_n
from mfabc_hpc.readers.tables.table import DataTable, check_count, time_unit_of
from mfabc_hpc.readers.tables.unused import unused_findings

# The first release left a measured zero out, and a file that it could read keeps that distance.
# These are what it could not read, besides `data.where`.
_LATER_TABLES = ("inputs", "conditions", "cells")
_LATER_KEYS = {"model": ("steady_state",), "data": ("statistics", "conditions")}

_OF_COUNTS = ("poisson", "binomial")


def read_experiment(
    tables: Mapping[str, Any],
    observables: dict[str, Formula],
    network: Network,
    named: Sequence[Condition],
    inferred: Iterable[Parameter],
    folder: Path,
    findings: list[Finding],
) -> Experiment:
    """What the run file's `tables` say was measured. `named` are the conditions that they name."""
    data = tables["data"]
    parsed = parse_table(data, observables, network, bool(named), folder, findings)
    table, selections = parsed.table, rows_by_condition(parsed, data, named, findings)
    rows_of_each = [rows for _, rows in selections]
    read_measured_values(parsed, rows_of_each, network, observables, findings)
    snapshots, points = [], []
    for condition, rows in selections:
        own_snapshots, own_points = parsed.snapshots(rows, condition.name, findings)
        snapshots += own_snapshots
        points += own_points
        check_count(table, len(points))
    kinds, pools = data.get("statistics", DEFAULT_STATISTICS), pooled(snapshots)
    cells_per_sample = data.get("cells_per_sample", 1)
    _check_kinds(parsed, pools, kinds, cells_per_sample)
    traits = with_signs_of(pools, _stated_traits(tables, observables, network, inferred))
    traits = replace(traits, time_unit=time_unit_of(table))
    if parsed.replicates:
        traits = replace(traits, replicates=replicate_scatter(snapshots, parsed.replicates.title))
        findings.append(replicates_pooled(parsed.replicates.title, table.source))
        if is_ignored(parsed.replicates.title, data) and "replicate" not in data.get("columns", {}):
            snapshots = as_one_replicate(snapshots)
    findings += _of_zeros(table, points, tables, traits, network.start_time)
    points = _informative(table, points, traits.fits_zeros, findings)
    naming = naming_titles(data) if named else ()
    findings += unused_findings(parsed, rows_of_each, data, network.species, naming)
    default_n = data["n"] if isinstance(data.get("n"), int) else None
    findings += _of_sample_size(table, points, default_n)
    for point in points:
        _check_point(table, point, default_n, cells_per_sample, network.start_time)
    statistics = statistics_of(pools, kinds, traits, cells_per_sample)
    fitted = {each.point.condition for each in statistics}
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
    check_tracks(experiment, network, table.source)
    for name in (each.name for each, _ in selections if each.name and each.name not in fitted):
        findings.append(nothing_to_fit(table.source, "condition", quoted(name)))
    findings += _of_lacking_kinds(experiment, kinds, table)
    if "observe" in data and (idle := [name for name in observables if name not in measured]):
        findings.append(nothing_to_fit(table.source, "observables", listed_names(idle)))
    return experiment


def parse_table(
    data: dict[str, Any],
    observables: Collection[str],
    network: Network,
    names_conditions: bool,
    folder: Path,
    findings: list[Finding],
) -> ParsedTable:
    """The table of `[data]`, wherever it stands, with the rows that are selected."""
    needed: list[str | int] = [*setting_titles(data).values(), *network.measured_values.values()]
    if names_conditions:
        needed += naming_titles(data)
    if replicate := data.get("columns", {}).get("replicate"):
        needed.append(replicate)
    steady_time = network.start_time if network.steady_state else None
    table = read_table(data, folder, observables, findings, needed, steady_time)
    if measured := network.measured_values:  # as good as a source of a derived column: it is used
        used = (
            find_column(table, title, f"cells.{name}.column") for name, title in measured.items()
        )
        table = replace(table, sources=[*table.sources, *(column.title for column in used)])
    return ParsedTable(table, data, observables, network.species, findings, network.start_time)


def _stated_traits(
    tables: Mapping[str, Any],
    observables: Mapping[str, Formula],
    network: Network,
    inferred: Iterable[Parameter],
) -> TableTraits:
    """Whether the run file has zeros fitted, and which values its observables can take."""
    data, noise = tables["data"], _observation_noise(tables)
    signed = {parameter.name for parameter in inferred if parameter.lower < 0}
    signed |= _signed_draws(tables.get("cells", {}))
    negative = {name for name, formula in observables.items() if may_be_negative(formula, signed)}
    species = network.species.keys()
    whole = {name for name, formula in observables.items() if is_whole(formula, species)}
    whole |= {name for name, table in noise.items() if table["distribution"] in _OF_COUNTS}
    return TableTraits(
        fits_zeros=data.get("zeros") == "fit" or "where" in data or _is_of_later_release(tables),
        omits_zeros=data.get("zeros") == "omit",
        negative=tuple(sorted(negative | _signed_draws(noise))),
        whole=tuple(sorted(whole)),
    )


def _observation_noise(tables: Mapping[str, Any]) -> dict[str, Any]:
    observed = tables["data"].get("observe")
    entries = observed.items() if isinstance(observed, dict) else ()
    return {name: entry for name, entry in entries if isinstance(entry, dict)}


def _is_of_later_release(tables: Mapping[str, Any]) -> bool:
    return (
        bool(_observation_noise(tables))
        or any(name in tables for name in _LATER_TABLES)
        or any(key in tables.get(name, ()) for name, keys in _LATER_KEYS.items() for key in keys)
        or method_named(tables.get("sampler", {}).get("method", DEFAULT_METHOD)).fits_zeros
    )


def _signed_draws(distributions: Mapping[str, Mapping[str, Any]]) -> set[str]:
    return {
        name
        for name, table in distributions.items()
        if table.get("distribution") == "normal"
        or isinstance(lower := table.get("lower", 0), str)
        or lower < 0
    }


def _of_zeros(
    table: DataTable,
    points: Sequence[Moments],
    tables: Mapping[str, Any],
    traits: TableTraits,
    start_time: float,
) -> Iterator[Finding]:
    """Warn where the fate of zeros hangs on a rule that a user would not expect.

    At the start they do not matter, since the model's cells are then all alike too.
    """
    rows = [
        each.row for each in points if each.time > start_time and 0 in (each.mean, each.variance)
    ]
    is_settled = "zeros" in tables["data"] or _is_of_later_release(tables)
    if rows and not is_settled and not any(each.mean < 0 for each in points):
        yield zeros_not_stated(table.place(rows), traits.fits_zeros)


def _informative(
    table: DataTable, points: list[Moments], fits_zeros: bool, findings: list[Finding]
) -> list[Moments]:
    """The points that have something to fit. A zero that is not fitted is like a missing value."""
    rows_of = defaultdict(list)
    for point in points:
        for moment, value in ("mean", point.mean), ("variance", point.variance):
            if math.isnan(value):
                rows_of["missing moment", moment].append(point.row)
            elif value == 0 and not fits_zeros:
                rows_of["zero", moment].append(point.row)
    kept = [point for point in points if fits_zeros or abs(point.mean) > 0 or point.variance > 0]
    if not kept:
        advice = '; to fit zeros, set data.zeros = "fit"' if points else ""
        raise InputError(f"{table.source}: has nothing to fit: all is missing or 0{advice}")
    findings += (left_out(table.place(rows), *why) for why, rows in sorted(rows_of.items()))
    return kept


def _of_sample_size(
    table: DataTable, points: list[Moments], default_n: int | None
) -> Iterator[Finding]:
    rows = [point.row for point in points if math.isnan(point.n)]
    place = table.source if len(rows) == len(points) else table.place(rows)
    if rows and default_n is None:
        yield sample_size(place, "unknown", n=ASSUMED_N)
    elif rows and default_n and table.is_file:
        yield sample_size(place, "default", n=default_n)
    elif default_n and not rows and not table.of_role("frequency"):
        yield sample_size(table.source, "unused", n=default_n)


def _check_point(
    table: DataTable, point: Moments, default_n: int | None, cells_each: int, start_time: float
) -> None:
    n = (default_n or ASSUMED_N) if math.isnan(point.n) else point.n
    if n < 2:
        fault = describe_bad_n(n)
    elif n * cells_each > MAX_ENSEMBLE_CELLS:
        fault = (
            f"{n:,.0f} samples take {n * cells_each:,.0f} cells, "
            f"more than the limit of {MAX_ENSEMBLE_CELLS:,}"
        )
    elif point.time < start_time:
        fault = (
            f"time {format_number(point.time)} is before the model starts, at "
            f"{format_number(start_time)}; set model.start_time, or data.time_range"
        )
    else:
        return
    raise InputError(f"{table.place([point.row])}: {fault}")


def _check_kinds(
    parsed: ParsedTable, pools: Sequence[Snapshot], kinds: Collection[str], cells_per_sample: int
) -> None:
    """Refuse the kinds of statistic that this experiment cannot have."""
    for name in kinds:
        if cells_per_sample > 1 and not STATISTICS[name].is_affine:
            raise InputError(
                f"data.statistics: the {name} needs single cells, so it cannot be fitted "
                "together with data.cells_per_sample"
            )
        if not STATISTICS[name].is_of_pairs:
            continue
        if len(parsed.names) > MAX_PAIRED_OBSERVABLES:
            raise InputError(
                f"data.statistics: the {name} is limited to {MAX_PAIRED_OBSERVABLES} "
                f"observables, but the table has {len(parsed.names):,}"
            )
        pairs = sum(math.comb(len(pool.cells.values), 2) for pool in pools if pool.cells)
        check_count(parsed.table, pairs + sum(len(pool.moments) for pool in pools))


def _of_lacking_kinds(
    experiment: Experiment, kinds: Collection[str], table: DataTable
) -> Iterator[Finding]:
    """Say where the statistics lack a kind that needs cells, and refuse if they do throughout."""
    statistics, points = experiment.statistics, experiment.by_point
    source, has_cells = table.source, bool(table.of_role("value"))
    for name, kind in STATISTICS.items():
        if name not in kinds or not kind.needs_cells:
            continue
        have = {s.point for s in statistics if s.kind == name and s.measured is not None}
        need = "two observables of the same cells" if kind.is_of_pairs else "cells that differ"
        if not have and has_cells and not kind.is_of_pairs:
            if not any(each.measured is not None for each in statistics):
                raise InputError(f"data.statistics: too few cells differ for a {name}")
            yield nothing_to_fit(source, "kind", name)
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
            yield nothing_to_fit(source, "points", name, listed(lacking), need)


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
