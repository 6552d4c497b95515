"""How far the replicates of an experiment scatter, beyond the noise of sampling their cells."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from mfabc_hpc.common.limits import MAX_GROUPS
from mfabc_hpc.data.experiment import Replicates
from mfabc_hpc.readers.tables.selection import ParsedTable
from mfabc_hpc.readers.tables.table import split_by
from mfabc_hpc.readers.tables.titles import names_replicates

_FEWEST_CELLS = 10  # in a replicate at one point: the logarithm of fewer has no known noise


def replicate_scatter(parsed: ParsedTable, selections: Sequence[np.ndarray]) -> Replicates | None:
    """From the first column that names replicates. Each selection is the rows of one condition."""
    for column in (each for each in parsed.table.others if names_replicates(each.title)):
        labels, groups = column.labels
        if not 1 < len(labels) <= MAX_GROUPS:
            continue
        excesses, most = defaultdict(list), 0
        for sample in (each for rows in selections for each in parsed.samples(rows)):
            logs = defaultdict(list)
            for own in split_by(groups[sample.rows], np.arange(len(sample.rows))):
                for kind, *estimate in _log_moments(sample.values[own], sample.weights[own]):
                    logs[kind].append(estimate)
            for kind, estimates in logs.items():
                if len(estimates) > 1:
                    values, noises = np.array(estimates).T
                    excesses[kind].append((values.var(ddof=1) - noises.mean(), len(values) - 1))
                    most = max(most, len(values))
        if excesses:
            return Replicates(column.title, most, {k: _pooled(own) for k, own in excesses.items()})
    return None


def _log_moments(values: np.ndarray, weights: np.ndarray) -> Iterator[tuple[str, float, float]]:
    """Each kind's logarithm, with the variance that sampling gives it."""
    if (n := weights.sum()) < _FEWEST_CELLS or np.ptp(values) == 0:
        return
    mean = np.average(values, weights=weights)
    squares = (values - mean) ** 2
    variance = squares @ weights / (n - 1)
    if mean > 0 and variance / n < mean**2 / 4:
        yield "mean", math.log(mean), variance / (n * mean**2)
    kurtosis = np.average((squares / variance) ** 2, weights=weights) * (n / (n - 1)) ** 2
    yield "variance", math.log(variance), (kurtosis - (n - 3) / (n - 1)) / n


def _pooled(excesses: list[tuple[float, int]]) -> float:
    variances, freedoms = np.array(excesses).T
    return round(math.sqrt(max(0.0, np.average(variances, weights=freedoms))), 6)
