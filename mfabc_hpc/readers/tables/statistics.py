"""The statistics of a table: each kind in `data.statistics`, measured at each of its points."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.limits import MAX_PAIRED_OBSERVABLES
from mfabc_hpc.common.wording import listed
from mfabc_hpc.data.experiment import Point, Replicates, Statistic, TableTraits
from mfabc_hpc.data.measurement import Measurement, X, Y, range_of, sample_mean, sample_variance
from mfabc_hpc.data.statistics import DEFAULT_STATISTICS, STATISTICS
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.algebra import is_whole, may_be_negative
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.readers.tables.moments import Moments, check_count
from mfabc_hpc.readers.tables.selection import ParsedTable

# MERGED: Whether a run file's measured zeros are fitted, and which values its observables can take.


# The first release left a measured zero out. A file that it could read keeps that distance.
_LATER_TABLES = ("inputs", "conditions", "cells")
_LATER_KEYS = {"model": ("steady_state",), "data": ("statistics", "conditions", "where")}
_LATER_METHODS = ("synthetic-likelihood",)

_OF_COUNTS = ("poisson", "binomial")


class Signs(NamedTuple):
    fits_zeros: bool
    negative: frozenset[str]  # the observables that the model may make negative
    whole: frozenset[str]  # those that it makes whole numbers


def read_signs(
    tables: Mapping[str, Any],
    observables: Mapping[str, Formula],
    species: Set[str],
    inferred: Iterable[Parameter],
) -> Signs:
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
    return Signs(fits_zeros, frozenset(negative | _signed_draws(drawn)), frozenset(whole))


def _signed_draws(distributions: Mapping[str, Mapping[str, Any]]) -> set[str]:
    return {
        name
        for name, table in distributions.items()
        if table["distribution"] == "normal"
        or isinstance(lower := table.get("lower", 0), str)
        or lower < 0
    }


class Measuring:
    """`stated` are the moments of the whole table, which decide the scales of its statistics."""

    def __init__(
        self, parsed: ParsedTable, stated: Sequence[Moments], data: Mapping[str, Any], signs: Signs
    ) -> None:
        self._parsed, wanted = parsed, data.get("statistics", DEFAULT_STATISTICS)
        self._kinds = {name: kind for name, kind in STATISTICS.items() if name in wanted}
        self._cells_per_sample = data.get("cells_per_sample", 1)
        self._whole = signs.whole
        self._has_cells = False
        self._check_kinds()
        negative = {each.observable for each in stated if each.mean < 0}
        self.fits_zeros = signs.fits_zeros or bool(negative)
        if self.fits_zeros:
            samples = parsed.samples(parsed.rows)
            negative |= {each.observable for each in stated if each.mean == 0 < each.variance}
            negative |= signs.negative | {s.observable for s in samples if (s.values < 0).any()}
        by_observable = defaultdict(list)
        for moments in stated:
            by_observable[moments.observable].append((moments.mean, moments.variance))
        self._ranges = {
            name: range_of(own, name in negative, name in signs.whole, self._cells_per_sample)
            for name, own in by_observable.items()
        }

    def traits(self, replicates: Replicates | None) -> TableTraits:
        negative = tuple(name for name, own in self._ranges.items() if own.can_be_negative)
        return TableTraits(self.fits_zeros, negative, tuple(sorted(self._whole)), replicates)

    def statistics(self, rows: np.ndarray, points: Mapping[Point, Moments]) -> list[Statistic]:
        """Those of the `rows` of one condition, which have these points."""
        measurements = [*self._of_each(rows, points), *self._of_pairs(rows, points)]
        measurements.sort(key=lambda each: each.point.time)
        self._has_cells |= any(each.cells for each in measurements)
        return [
            statistic
            if self.fits_zeros or statistic.measured
            else Statistic(statistic.point, statistic.kind)
            for measurement in measurements
            for name, kind in self._kinds.items()
            if kind.is_of_pairs == bool(measurement.point.partner)
            if measurement.cells or not kind.needs_cells
            for statistic in kind.measure(name, measurement)
        ]

    def check(self, statistics: Sequence[Statistic], notes: list[str]) -> None:
        """Say where the whole table's statistics lack a kind that needs cells."""
        source = self._parsed.table.source
        points = dict.fromkeys(each.point for each in statistics)
        for name, kind in self._kinds.items():
            if not kind.needs_cells:
                continue
            have = {s.point for s in statistics if s.kind == name and s.measured is not None}
            need = "two observables of the same cells" if kind.is_of_pairs else "cells that differ"
            if not have and self._has_cells and not kind.is_of_pairs:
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

    def _check_kinds(self) -> None:
        for name, kind in self._kinds.items():
            if self._cells_per_sample > 1 and not kind.is_affine:
                raise InputError(
                    f"data.statistics: the {name} needs single cells, so it cannot be fitted "
                    "together with data.cells_per_sample"
                )
            if kind.is_of_pairs and len(self._parsed.names) > MAX_PAIRED_OBSERVABLES:
                raise InputError(
                    f"data.statistics: the {name} is limited to {MAX_PAIRED_OBSERVABLES} "
                    f"observables, but the table has {len(self._parsed.names):,}"
                )

    def _of_each(self, rows: np.ndarray, points: Mapping[Point, Moments]) -> Iterator[Measurement]:
        needs_cells = any(kind.needs_cells for kind in self._kinds.values())
        found = self._parsed.samples(rows) if needs_cells else ()
        samples = {(sample.observable, sample.time): sample for sample in found}
        for point, moments in points.items():
            stated = {sample_mean(X): moments.mean, sample_variance(X): moments.variance}
            own = Measurement(point, {X: self._ranges[point.observable]}, stated)
            sample = samples.get((point.observable, point.time))
            yield replace(own, cells={X: sample.values}, weights=sample.weights) if sample else own

    def _of_pairs(self, rows: np.ndarray, points: Mapping[Point, Moments]) -> Iterator[Measurement]:
        if not any(kind.is_of_pairs for kind in self._kinds.values()):
            return
        single, count = {(point.time, point.observable): point for point in points}, len(points)
        for time, cells in self._parsed.cells(rows).items():
            columns = dict(zip(self._parsed.names, cells.values.T, strict=True))
            for x, y in combinations(sorted(n for n in columns if (time, n) in single), 2):
                has_both = ~np.isnan(columns[x] + columns[y])
                weights = cells.weights[has_both]
                if (n := round(math.fsum(weights.tolist()))) < 2:
                    continue
                check_count(self._parsed.table, count := count + 1)
                yield Measurement(
                    replace(single[time, x], n=n, partner=y),
                    {X: self._ranges[x], Y: self._ranges[y]},
                    cells={X: columns[x][has_both], Y: columns[y][has_both]},
                    weights=weights,
                )
