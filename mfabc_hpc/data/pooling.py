"""Summary statistics as a view of snapshots, whose replicates are pooled for it."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from mfabc_hpc.data.cells import Cells, Snapshot, StatedMoments
from mfabc_hpc.data.experiment import Point, Replicates, Statistic, TableTraits
from mfabc_hpc.data.measurement import (
    Measurement,
    Range,
    X,
    Y,
    range_of,
    sample_mean,
    sample_variance,
)
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.model.formula import Formula

_FEWEST_CELLS = 10  # for a replicate's scatter: the logarithm of fewer has no known noise


def statistics_of(
    snapshots: Iterable[Snapshot],
    kinds: Collection[str],
    traits: TableTraits,
    cells_per_sample: int = 1,
) -> tuple[Statistic, ...]:
    """The statistics of measured or simulated snapshots, as an `Experiment` holds them.

    The snapshots decide the points, the edges of histograms, and the scales. A point needs two
    samples. `kinds` are keys of `STATISTICS`, and `traits` say whether a measured 0 is fitted.
    """
    pools = pooled(snapshots)
    traits = with_signs_of(pools, traits)
    ranges = _ranges(pools, traits, cells_per_sample)
    chosen = {name: summary for name, summary in STATISTICS.items() if name in kinds}
    has_pairs = any(summary.is_of_pairs for summary in chosen.values())
    statistics: list[Statistic] = []
    for pool in pools:
        names = sorted(
            name
            for name, own in pool.moments.items()
            if own.n > 1 and (traits.fits_zeros or abs(own.mean) > 0 or own.variance > 0)
        )
        subjects: list[tuple[str, ...]] = [(name,) for name in names]
        subjects += combinations(names, 2) if has_pairs else ()
        for measurement in filter(None, (_measurement(pool, each, ranges) for each in subjects)):
            for name, summary in chosen.items():
                is_possible = measurement.cells or not summary.needs_cells
                if is_possible and summary.is_of_pairs == bool(measurement.point.partner):
                    statistics += summary.measure(name, measurement)
    return tuple(
        each if traits.fits_zeros or each.measured else Statistic(each.point, each.kind)
        for each in statistics
    )


def remeasured(
    statistics: Iterable[Statistic], snapshots: Iterable[Snapshot]
) -> tuple[Statistic, ...]:
    """The same statistics, with their edges and scales, as other snapshots give them.

    Those may be one replicate's, or simulated. Each point gets their n. Where they have fewer than
    two samples, n is 0. A statistic that they lack, or that was not fitted, is not measured.
    """
    pools = {(pool.condition, pool.time): pool for pool in pooled(snapshots)}
    measurements: dict[Point, Measurement | None] = {}
    found = []
    for each in statistics:
        point = each.point
        if point not in measurements:
            pool = pools.get((point.condition, point.time))
            names = (point.observable, point.partner) if point.partner else (point.observable,)
            measurements[point] = _measurement(pool, names, {}) if pool else None
        if (own := measurements[point]) is None:
            found.append(replace(each, point=replace(point, n=0), measured=None))
        else:
            is_fitted = each.measured is not None
            value = STATISTICS[each.kind].value(own, each.edge) if is_fitted else None
            found.append(replace(each, point=own.point, measured=value))
    return tuple(found)


def pooled(snapshots: Iterable[Snapshot]) -> list[Snapshot]:
    """One snapshot for each condition and time, with the `moments` of all its observables.

    Conditions keep their order, and times rise. Cells of different replicates stay distinct.
    """
    groups = list(_by_condition_and_time(snapshots))
    names = sorted({each.replicate for replicates in groups for each in replicates})
    return [_pool(replicates, names) for replicates in groups]


def as_one_replicate(snapshots: Sequence[Snapshot]) -> list[Snapshot]:
    """The snapshots as a table that names no replicates would give them."""
    joined = []
    for pool in pooled(snapshots):
        with_cells = pool.cells.values if pool.cells else {}
        stated = {name: own for name, own in pool.moments.items() if name not in with_cells}
        joined.append(replace(pool, moments=stated))
    return joined


def with_signs_of(pools: Sequence[Snapshot], traits: TableTraits) -> TableTraits:
    """The traits, with what these pooled snapshots show of the observables' signs.

    A negative mean has no logarithm, so with one, zeros are fitted too, unless that is refused.
    """
    moments = [(name, own) for pool in pools for name, own in pool.moments.items()]
    negative = {name for name, own in moments if own.mean < 0}
    fits_zeros = (traits.fits_zeros or bool(negative)) and not traits.omits_zeros
    if fits_zeros or traits.omits_zeros:  # or else it is the paper's distance, of logarithms alone
        negative.update(traits.negative)
        negative.update(name for name, own in moments if own.mean == 0 < own.variance)
        for cells in filter(None, (pool.cells for pool in pools)):
            negative.update(name for name, values in cells.values.items() if (values < 0).any())
    return replace(traits, fits_zeros=fits_zeros, negative=tuple(sorted(negative)))


def replicate_scatter(snapshots: Iterable[Snapshot], column: str) -> Replicates | None:
    """How far the replicates that `column` names scatter, beyond the noise of sampling cells."""
    excesses, most = defaultdict(list), 0
    for replicates in _by_condition_and_time(snapshots):
        logs = defaultdict(list)
        for cells in filter(None, (each.cells for each in replicates)):
            for name in cells.values:
                for kind, *estimate in _log_moments(cells, name):
                    logs[name, kind].append(estimate)
        for (_, kind), estimates in logs.items():
            if len(estimates) > 1:
                values, noises = np.array(estimates).T
                excesses[kind].append((values.var(ddof=1) - noises.mean(), len(values) - 1))
                most = max(most, len(values))
    scatter = {}
    for kind, own in excesses.items():
        variances, degrees_of_freedom = np.array(own).T
        variance = np.average(variances, weights=degrees_of_freedom)
        scatter[kind] = round(math.sqrt(max(0.0, variance)), 6)
    return Replicates(column, most, scatter) if scatter else None


def _by_condition_and_time(snapshots: Iterable[Snapshot]) -> Iterator[list[Snapshot]]:
    groups: dict[str, dict[float, list[Snapshot]]] = defaultdict(lambda: defaultdict(list))
    for each in snapshots:
        groups[each.condition][each.time].append(each)
    for by_time in groups.values():
        yield from (by_time[time] for time in sorted(by_time))


def _pool(replicates: Sequence[Snapshot], names: Sequence[str]) -> Snapshot:
    """One snapshot from those of its replicates. `names` are the replicates' at any time."""
    parts = []
    for each in replicates:
        if each.cells and each.cells.identities is not None:
            identities = each.cells.identities * len(names) + names.index(each.replicate)
            parts.append(replace(each.cells, identities=identities))
        elif each.cells:
            parts.append(each.cells)
    cells = _joined_cells(parts)
    stated = defaultdict(list)
    for each in replicates:
        for name, own in each.moments.items():
            stated[name].append(own)
    moments = {name: _joined_moments(parts) for name, parts in stated.items()}
    if cells:
        moments |= {name: cells.moments(name) for name in cells.values if name not in moments}
    return Snapshot(replicates[0].condition, "", replicates[0].time, cells, moments)


def _joined_cells(parts: Sequence[Cells]) -> Cells | None:
    if not parts:
        return None
    values = {
        name: np.concatenate(
            [part.values.get(name, np.full(len(part.weights), np.nan)) for part in parts]
        )
        for name in dict.fromkeys(name for part in parts for name in part.values)
    }
    weights = np.concatenate([part.weights for part in parts])
    tracks = [part.identities for part in parts if part.identities is not None]
    return Cells(
        values,
        weights,
        np.concatenate([part.rows for part in parts]),
        np.concatenate(tracks) if len(tracks) == len(parts) else None,
        {
            title: np.concatenate([part.columns[title] for part in parts])
            for title in parts[0].columns
        },
    )


def _joined_moments(parts: Sequence[StatedMoments]) -> StatedMoments:
    """The moments that all the samples together have, by the law of total variance.

    Where a part lacks a moment, the others give it.
    """
    if len(parts) == 1:
        return parts[0]
    with_mean = [part for part in parts if not math.isnan(part.mean)]
    complete = [part for part in with_mean if not math.isnan(part.variance)]
    variance, n = math.nan, sum(part.n for part in complete)
    if n > 1:
        centre = _mean_of(complete)
        squares = ((p.n - 1) * p.variance + p.n * (p.mean - centre) ** 2 for p in complete)
        variance = math.fsum(squares) / (n - 1)
    return StatedMoments(_mean_of(with_mean), variance, sum(p.n for p in with_mean or parts))


def _mean_of(parts: Sequence[StatedMoments]) -> float:
    n = sum(part.n for part in parts)
    return math.fsum(part.n * part.mean for part in parts) / n if n else math.nan


def _ranges(
    pools: Sequence[Snapshot], traits: TableTraits, cells_per_sample: int
) -> dict[str, Range]:
    moments = defaultdict(list)
    for pool in pools:
        for name, own in pool.moments.items():
            moments[name].append((own.mean, own.variance))
    return {
        name: range_of(own, name in traits.negative, name in traits.whole, cells_per_sample)
        for name, own in moments.items()
    }


def _measurement(
    pool: Snapshot, names: Sequence[str], ranges: Mapping[str, Range]
) -> Measurement | None:
    """What a pooled snapshot says of an observable, or of a pair. None with under two samples."""
    symbols: dict[Formula, str] = dict(zip((X, Y), names, strict=False))
    cells, weights, stated = {}, np.zeros(0), {}
    if pool.cells and all(name in pool.cells.values for name in names):
        values, weights = pool.cells.sample(*names)
        cells = dict(zip(symbols, values, strict=True))
    if len(names) > 1:
        n = round(math.fsum(weights.tolist()))
    else:
        own = pool.moments.get(names[0], StatedMoments(math.nan, math.nan, 0))
        n, stated = own.n, {sample_mean(X): own.mean, sample_variance(X): own.variance}
    if n < 2:
        return None
    known = {symbol: ranges[name] for symbol, name in symbols.items() if name in ranges}
    point = Point(pool.time, names[0], n, pool.condition, *names[1:])
    return Measurement(point, known, stated, cells, weights)


def _log_moments(cells: Cells, observable: str) -> Iterator[tuple[str, float, float]]:
    """The logarithms of its mean and variance, each with the variance that sampling gives it."""
    (values,), weights = cells.sample(observable)
    if (n := weights.sum()) < _FEWEST_CELLS or np.ptp(values) == 0:
        return
    mean = np.average(values, weights=weights)
    squares = (values - mean) ** 2
    variance = squares @ weights / (n - 1)
    if mean > 0 and variance / n < mean**2 / 4:
        yield "mean", math.log(mean), variance / (n * mean**2)
    kurtosis = np.average((squares / variance) ** 2, weights=weights) * (n / (n - 1)) ** 2
    yield "variance", math.log(variance), (kurtosis - (n - 3) / (n - 1)) / n
