"""The columns that `[cells]` names: values that were measured for each cell, such as its volume."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import replace

import numpy as np

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.data.cells import Snapshot
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.model.algebra import values_of
from mfabc_hpc.model.distributions import Requirement, place_of
from mfabc_hpc.model.formula import ONE, Call, Formula, Number, call
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import Network
from mfabc_hpc.readers.tables.selection import find_column
from mfabc_hpc.readers.tables.snapshots import ParsedTable
from mfabc_hpc.readers.tables.table import DataTable, numbers_in


def read_measured_values(
    parsed: ParsedTable,
    selections: Sequence[np.ndarray],
    network: Network,
    observables: Mapping[str, Formula],
    findings: list[Finding],
) -> None:
    """Check these columns in the selected rows, and have the table give them to its cells."""
    if not network.measured_values:
        return
    table, values = parsed.table, {}
    samples = [sample.rows for rows in selections for sample in parsed.samples(rows)]
    rows = np.unique(np.concatenate([np.zeros(0, int), *samples]))
    for name, title in network.measured_values.items():
        column = find_column(table, title, f"cells.{name}.column")
        if not parsed.has_one_cell_in_a_row:
            raise InputError(
                f"cells.{name}: needs a row for each cell, but {table.source} states moments, or "
                "has several cells in a row"
            )
        if any(column is each for each in table.columns):
            raise InputError(
                f"cells.{name}.column: {table.source} has {quoted(column.title)} as its column of "
                f"the {column.meaning.role}; rename it, or name the right one in data.columns"
            )
        values[name] = numbers_in(table, column, rows, findings)
        if len(missing := rows[~np.isfinite(values[name])]):
            raise InputError(
                f"{table.place(missing.tolist())}: {quoted(column.title)} has no value, which "
                f"cells.{name} needs of every cell; fill it in, or leave such cells out with "
                "data.where"
            )
        parsed.other_numbers[title] = np.full(len(table.numbers), np.nan)
        parsed.other_numbers[title][rows] = values[name]
    for requirement in _requirements(Model(network, (), observables)):
        _check_cells(requirement, values, table, rows)


def _requirements(model: Model) -> Iterator[Requirement]:
    yield from model.cell_requirements
    for name, distribution in model.drawn.items():
        yield from distribution.requirements(place_of(name))


def _check_cells(
    requirement: Requirement, values: Mapping[str, np.ndarray], table: DataTable, rows: np.ndarray
) -> None:
    """Where parameters enter too, a factor must still be finite, and have the right sign."""
    formula, lower, upper = requirement.formula, requirement.lower, requirement.upper
    factor = _known_factor(formula, values.keys())
    if factor != formula:
        lower, upper = 0.0 if lower >= 0 else -math.inf, max(upper, sys.float_info.max)
    found = values_of(factor, values)
    is_impossible = ~((found >= lower) & (found <= upper))
    if factor.symbols and is_impossible.any():
        first = int(is_impossible.argmax())
        own = ", ".join(f"{name} = {values[name][first]:g}" for name in sorted(factor.symbols))
        raise InputError(
            f"{table.place([int(rows[first])])}: {own} is impossible, since "
            f"{requirement.subject} must be {requirement.rule}"
        )


def _known_factor(formula: Formula, names: Set[str]) -> Formula:
    """The product of those of its factors that depend on these names alone."""
    if formula.symbols <= names:
        return formula
    if isinstance(formula, Call) and formula.operation in ("*", "/"):
        return call(formula.operation, *(_known_factor(f, names) for f in formula.arguments))
    return ONE


def check_tracks(experiment: Experiment, network: Network, source: str) -> None:
    """Refuse a design in which a sample is not one cell with one value of each column."""
    for name, title in network.measured_values.items():
        if experiment.cells_per_sample > 1:
            raise InputError(
                f"cells.{name}: is measured in single cells, so it cannot be used together with "
                "data.cells_per_sample"
            )
        tracks: dict[tuple[str, str], list[Snapshot]] = {}
        for each in experiment.snapshots if experiment.design == "tracked" else ():
            tracks.setdefault((each.condition, each.replicate), []).append(each)
        for snapshots in (own for own in tracks.values() if len(own) > 1):
            _check_constant(snapshots, name, title, source)


def _check_constant(snapshots: Sequence[Snapshot], name: str, title: str, source: str) -> None:
    first: dict[int, tuple[float, int]] = {}
    for cells in filter(None, (each.cells for each in snapshots)):
        if cells.identities is None:
            raise InputError(
                f"cells.{name}: the cells are tracked, but {source} has no column that tells "
                'which is which; add a column cell, or set data.design = "snapshot"'
            )
        entries = cells.identities.tolist(), cells.columns[title].tolist(), cells.rows.tolist()
        for identity, value, row in zip(*entries, strict=True):
            earlier, earlier_row = first.setdefault(identity, (value, row))
            if earlier != value:
                raise InputError(
                    f"{source}, rows {earlier_row}, {row}: {quoted(title)} changes from "
                    f"{earlier:g} to {value:g} in one tracked cell, but cells.{name} must keep "
                    'one value. If these are different cells, set data.design = "snapshot"'
                )


def with_measured_ranges(network: Network, experiment: Experiment) -> Network:
    """The network, with the median and the extremes that each measured value has in these data."""
    values = dict(network.extrinsic_noise)
    columns = [each.cells.columns for each in experiment.snapshots if each.cells]
    for name, title in network.measured_values.items():
        if parts := [each[title] for each in columns if title in each]:
            own = np.sort(np.concatenate(parts))
            arguments = (Number(float(own[index])) for index in (len(own) // 2, 0, -1))
            values[name] = replace(values[name], arguments=tuple(arguments))
    return replace(network, extrinsic_noise=values)
