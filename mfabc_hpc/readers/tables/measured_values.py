"""The columns that `[cells]` names: values that were measured for each cell, such as its volume."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.data.cells import Snapshot
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.model.algebra import values_of
from mfabc_hpc.model.distributions import Requirement, breaches, place_of
from mfabc_hpc.model.formula import Call, Formula, Number, Symbol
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
    """Where parameters enter too, only a sign can be judged before the fit."""
    formula = requirement.formula
    if formula.symbols and formula.symbols <= values.keys():
        found = values_of(formula, values)
        for index in np.flatnonzero(~((found >= requirement.lower) & (found <= requirement.upper))):
            cell = {name: float(own[index]) for name, own in values.items()}
            for breach in breaches([requirement], {}, cell):
                raise InputError(f"{table.place([int(rows[index])])}: {breach}")
    elif requirement.lower >= 0:
        for name in (name for name in values if _is_factor(name, formula)):
            if len(negative := rows[values[name] < 0]):
                raise InputError(
                    f"{table.place(negative.tolist())}: cells.{name} is negative, but "
                    f"{requirement.subject} must be {requirement.rule}"
                )


def _is_factor(name: str, formula: Formula) -> bool:
    match formula:
        case Call("*" | "/", parts):
            return any(_is_factor(name, part) for part in parts)
    return formula == Symbol(name)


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
