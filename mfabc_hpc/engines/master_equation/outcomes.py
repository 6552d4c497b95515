"""The data as the likelihood takes them: each batch's distinct outcomes, and their weights."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.data.batch_effects import Batch, batch_of, fits_replicates
from mfabc_hpc.data.cells import Cells, Snapshot
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.master_equation.support import Unsuitable


class Outcomes(NamedTuple):
    """What was measured of a batch's cells. Cells that gave the same are one outcome."""

    times: np.ndarray  # one for a snapshot, and all those of tracked cells
    values: np.ndarray  # (outcome, time, observable), with NaN where one is missing
    weights: np.ndarray  # the number of cells
    rows: np.ndarray  # in the file, of the first such cell
    columns: dict[str, np.ndarray]  # the values of `[cells]` that were measured, by their names


class Probabilities(NamedTuple):
    """Of one batch's outcomes. Each array has an axis for the rows of parameters first."""

    logs: np.ndarray
    slack: np.ndarray  # how far each probability may be off, as a share of itself
    lost: np.ndarray  # the mass that was truncated or folded


def outcomes_by_batch(problem: Problem) -> dict[Batch, Outcomes]:
    """The outcomes of each batch, by condition, then replicate, then time."""
    experiment = problem.experiment
    if experiment.cells_per_sample > 1:
        raise Unsuitable("samples that are averages of several cells (data.cells_per_sample)")
    for snapshot in experiment.snapshots:
        for name in snapshot.moments:
            raise Unsuitable(f"a table that gives the moments of {quoted(name)}, and not its cells")
    keeps_replicates, snapshots = fits_replicates(problem), defaultdict(list)
    for each in experiment.snapshots:
        replicate = each.replicate if keeps_replicates else ""
        if each.cells is not None:
            snapshots[batch_of(experiment, each.condition, replicate, each.time)].append(each)
    if not snapshots:
        raise Unsuitable("a problem that holds no single cells")
    order = {condition.name: number for number, condition in enumerate(experiment.conditions)}
    return {
        batch: _outcomes(
            snapshots[batch], [*experiment.observables], problem.network.measured_values
        )
        for batch in sorted(snapshots, key=lambda each: (order[each.condition], *each[1:]))
    }


def _outcomes(
    snapshots: Sequence[Snapshot], observables: Sequence[str], titles: Mapping[str, str]
) -> Outcomes:
    times = np.unique([each.time for each in snapshots])
    parts = [(each, each.cells) for each in snapshots if each.cells is not None]
    numbers = _cell_numbers(parts, is_tracked=len(times) > 1)
    count = 1 + max(own.max() for own in numbers)
    values = np.full((count, len(times), len(observables)), np.nan)
    columns, weights = np.empty((count, len(titles))), np.empty(count)
    rows = np.full(count, np.iinfo(np.int64).max)
    for (snapshot, cells), own in zip(parts, numbers, strict=True):
        for name, measured in cells.values.items():
            values[own, times.searchsorted(snapshot.time), observables.index(name)] = measured
        for place, title in enumerate(titles.values()):
            columns[own, place] = cells.columns[title]
        weights[own], rows[own] = cells.weights, np.minimum(rows[own], cells.rows)

    keys = np.nan_to_num(np.hstack([values.reshape(count, -1), columns]), nan=np.inf)
    _, first, outcome = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    totals = np.bincount(outcome.ravel(), weights)
    first, totals = first[totals > 0], totals[totals > 0]
    by_name = dict(zip(titles, columns[first].T, strict=True))
    return Outcomes(times, values[first], totals, rows[first], by_name)


def _cell_numbers(parts: Sequence[tuple[Snapshot, Cells]], is_tracked: bool) -> list[np.ndarray]:
    """A number for each entry of each snapshot, which a tracked cell keeps through time."""
    ends = np.cumsum([len(cells.weights) for _, cells in parts])
    if not is_tracked:
        return np.split(np.arange(ends[-1]), ends[:-1])
    replicates, keys = sorted({snapshot.replicate for snapshot, _ in parts}), []
    for snapshot, cells in parts:
        if cells.identities is None:
            raise Unsuitable(
                "tracked cells that no column tells apart (if each time has cells of its own, set "
                'data.design = "snapshot")'
            )
        keys.append(cells.identities * len(replicates) + replicates.index(snapshot.replicate))
    return np.split(np.unique(np.concatenate(keys), return_inverse=True)[1], ends[:-1])
