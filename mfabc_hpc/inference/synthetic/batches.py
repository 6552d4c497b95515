"""The statistics that are fitted under a discrepancy: each batch's own, less any wrong cells.

Each replicate becomes a condition of its own, so that the engines simulate it with its own n.
Histograms become smoothed quantiles. With no discrepancy, the statistics are the problem's.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mfabc_hpc.data.batch_effects import Batch, batch_of, fits_replicates, has_discrepancy
from mfabc_hpc.data.cells import Snapshot
from mfabc_hpc.data.experiment import Experiment, Point, Statistic
from mfabc_hpc.data.pooling import pooled, remeasured, statistics_of
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.inference.synthetic import outliers
from mfabc_hpc.inference.synthetic.quantiles import Quantiles

_HISTOGRAM = "histogram"
_GAIN_POWERS = {"mean": 1, "variance": 2, "covariance": 1, _HISTOGRAM: 1}


class Sample(NamedTuple):
    """The cells of one observable in one snapshot, and the statistics that come from them."""

    snapshot: Snapshot
    observable: str
    ruler: outliers.Ruler
    places: dict[str, int]  # of the first statistic of each kind
    quantiles: Quantiles | None

    @property
    def quantile_places(self) -> slice:
        assert self.quantiles
        return slice(self.places[_HISTOGRAM], self.places[_HISTOGRAM] + self.quantiles.size)


class Measured(NamedTuple):
    """The data, as they are within some fences."""

    experiment: Experiment
    quantile_sd: dict[int, float]  # on the distance's scale, by place
    extremes: np.ndarray  # (sample, 2): those of the cells that are kept
    wrong_rows: np.ndarray  # of the table
    wrong_cells: int
    all_cells: int


class BatchStatistics:
    """The layout of the fitted vector.

    Attributes:
        experiment: What the engines simulate. A mean holds the place of each quantile.
        batches: The batch of each statistic.
        samples: Those whose single cells are needed, for quantiles or for their extremes.
    """

    def __init__(self, problem: Problem) -> None:
        whole = self._whole = problem.experiment
        self.samples: list[Sample] = []
        self.batches: list[Batch] = []
        self._snapshots: list[Snapshot] = []
        self._statistics: list[Statistic] = []
        if not (has_discrepancy(problem) and whole.snapshots):
            self._layout = self.experiment = whole
            points = (each.point for each in whole.statistics)
            self.batches = [batch_of(whole, point.condition, "", point.time) for point in points]
            return
        by_replicate = defaultdict(list)
        for each in whole.snapshots if fits_replicates(problem) else pooled(whole.snapshots):
            by_replicate[each.condition, each.replicate].append(each)
        conditions = []
        for condition in whole.conditions:
            for replicate in sorted(own for name, own in by_replicate if name == condition.name):
                name = f"{condition.name} ({replicate})" if replicate else condition.name
                if self._add(by_replicate[condition.name, replicate], name):
                    conditions.append(replace(condition, name=name))
        self._layout = replace(
            whole, statistics=tuple(self._statistics), conditions=tuple(conditions)
        )
        simulated = (
            Statistic(each.point, "mean") if each.kind == _HISTOGRAM else each
            for each in self._statistics
        )
        self.experiment = replace(
            self._layout, statistics=tuple(simulated), snapshots=tuple(self._snapshots)
        )

    def measure(self, fences: np.ndarray) -> Measured:
        """The data's statistics, from the cells that lie within these distances."""
        extremes = np.zeros(fences.shape)
        is_wrong: dict[Snapshot, np.ndarray] = {}
        for number, sample in enumerate(self.samples):
            assert sample.snapshot.cells
            values = sample.snapshot.cells.values[sample.observable]
            cells = _sorted_cells(sample.snapshot, sample.observable)
            distances = sample.ruler.distances(cells[None], values[None])[0]
            is_beyond = (distances > fences[number]).any(axis=1)
            if len(cells) >= outliers.FEWEST_CELLS:
                extremes[number] = np.nanmax(distances[~is_beyond], axis=0)
                is_wrong[sample.snapshot] = is_beyond | is_wrong.get(sample.snapshot, False)
        kept = {each: _without(each, is_wrong.get(each)) for each in self._snapshots}
        statistics = list(self._layout.statistics)
        wrong = [(each.cells, own) for each, own in is_wrong.items() if each.cells and own.any()]
        if wrong:
            for place, new in enumerate(remeasured(self.experiment.statistics, kept.values())):
                if new.measured is not None and (new.measured > 0 or new.scale != "log"):
                    statistics[place] = replace(statistics[place], measured=new.measured)
        quantile_sd = {}
        for sample in self.samples:
            for place, statistic, sd in self._quantiles_of(sample, kept[sample.snapshot]):
                statistics[place], quantile_sd[place] = statistic, sd
        return Measured(
            replace(self._layout, statistics=tuple(statistics)),
            quantile_sd,
            extremes,
            np.unique(np.concatenate([np.zeros(0, int), *(c.rows[own] for c, own in wrong)])),
            round(sum(cells.weights[own].sum() for cells, own in wrong)),
            round(sum(each.cells.weights.sum() for each in self._snapshots if each.cells)),
        )

    def complete(self, statistics: np.ndarray, cells: list[np.ndarray]) -> np.ndarray:
        """Fill in the quantiles of simulated experiments, and append their samples' extremes.

        `cells` has an array of (experiment, cell) for each sample, which is sorted in place.
        """
        extremes = []
        for sample, own in zip(self.samples, cells, strict=True):
            own.sort(axis=1)
            extremes.append(sample.ruler.extremes(own))
            if sample.quantiles:
                statistics[:, sample.quantile_places] = sample.quantiles.of(own)
        return np.column_stack([statistics, *extremes])

    def guess_quantiles(self, moments: np.ndarray) -> np.ndarray:
        """Fill in what the expected moments suggest for the quantiles. Returns which it filled."""
        is_filled = np.zeros(moments.shape[1], bool)
        for sample in self.samples:
            can_guess = {"mean", "variance"} <= sample.places.keys()
            if (
                sample.quantiles
                and can_guess
                and sample.observable not in self._whole.traits.negative
            ):
                mean, variance = (moments[:, sample.places[kind]] for kind in ("mean", "variance"))
                # The rough solution of a moment that is nearly 0 can be below it.
                guess = sample.quantiles.expected(mean.clip(1e-9), variance.clip(1e-9))
                moments[:, sample.quantile_places], is_filled[sample.quantile_places] = guess, True
        return is_filled

    def without_repeats(self) -> tuple[Experiment, np.ndarray]:
        """The experiment with each expected statistic once, and where each of ours lies in that.

        Replicates expect the same moments, so the equations are solved once for all of them.
        """
        order = {condition.name: number for number, condition in enumerate(self._whole.conditions)}
        own = [
            Statistic(
                replace(each.point, condition=batch.condition, n=2), each.kind, edge=each.edge
            )
            for each, batch in zip(self.experiment.statistics, self.batches, strict=True)
        ]
        once = sorted(
            dict.fromkeys(own), key=lambda each: (order[each.point.condition], each.point.time)
        )
        places = {each: place for place, each in enumerate(once)}
        return replace(self._whole, statistics=tuple(once)), np.array(
            [places[each] for each in own]
        )

    def gain_powers(self, observable: str) -> np.ndarray:
        """The power of this observable's gain by which each statistic is multiplied."""
        powers = np.array(
            [
                _GAIN_POWERS.get(each.kind, 0)
                if observable in (each.point.observable, each.point.partner)
                else 0
                for each in self._layout.statistics
            ]
        )
        for sample in self.samples:
            if sample.quantiles and sample.quantiles.zero_edge is not None:
                powers[sample.places[_HISTOGRAM]] = 0
        return powers

    def _add(self, snapshots: list[Snapshot], name: str) -> bool:
        """Add one replicate of one condition, under a new name. Returns whether it has any data."""
        whole, first, before = self._whole, snapshots[0], len(self._statistics)
        fitted = {
            (each.point.time, each.point.subject, each.kind)
            for each in whole.statistics
            if each.measured is not None and each.point.condition == first.condition
        }
        renamed = {each.time: replace(each, condition=name) for each in snapshots}
        self._snapshots += renamed.values()
        own = (
            each
            for each in statistics_of(
                renamed.values(), whole.kinds, whole.traits, whole.cells_per_sample
            )
            if each.measured is not None
            and (each.point.time, each.point.subject, each.kind) in fitted
        )
        for point, statistics in groupby(own, lambda each: each.point):
            self._add_point(point, list(statistics), renamed[point.time])
            batch = batch_of(whole, first.condition, first.replicate, point.time)
            self.batches += [batch] * (len(self._statistics) - len(self.batches))
        return len(self._statistics) > before

    def _add_point(self, point: Point, statistics: list[Statistic], snapshot: Snapshot) -> None:
        places: dict[str, int] = {}
        for place, each in enumerate(statistics, len(self._statistics)):
            if each.kind in ("mean", "variance", _HISTOGRAM):
                places.setdefault(each.kind, place)
        self._statistics += statistics
        has_cells = snapshot.cells is not None and point.observable in snapshot.cells.values
        if places and has_cells and self._whole.cells_per_sample == 1:
            cells = _sorted_cells(snapshot, point.observable)
            edges = [each.edge for each in statistics if each.kind == _HISTOGRAM]
            quantiles = Quantiles.at_edges(cells, np.array(edges)) if edges else None
            ruler = outliers.Ruler.for_sample(cells)
            self.samples.append(Sample(snapshot, point.observable, ruler, places, quantiles))

    def _quantiles_of(
        self, sample: Sample, snapshot: Snapshot
    ) -> Iterator[tuple[int, Statistic, float]]:
        """Each with its place, and its sampling sd on its own scale."""
        if not sample.quantiles:
            return
        cells, first = _sorted_cells(snapshot, sample.observable), sample.places[_HISTOGRAM]
        point, unit = self._layout.statistics[first].point, float(cells.std()) or sample.ruler.step
        values, errors = (
            sample.quantiles.of(cells[None])[0],
            sample.quantiles.standard_errors(cells),
        )
        is_signed = sample.observable in self._whole.traits.negative or values.min() <= 0
        for place, (value, error) in enumerate(zip(values, errors, strict=True), first):
            statistic = Statistic(point, _HISTOGRAM, float(value))
            if is_signed:
                statistic = replace(statistic, scale="signed", unit=unit)
            length = math.hypot(value, unit) if is_signed else value
            yield place, statistic, max(error / length, 1e-6)


def _sorted_cells(snapshot: Snapshot, observable: str) -> np.ndarray:
    """One entry for each cell, though a row of a frequency table stands for many."""
    assert snapshot.cells
    (values,), weights = snapshot.cells.sample(observable)
    order = np.argsort(values)
    below = weights[order].cumsum()
    n = round(below[-1])
    return values[order][np.searchsorted(below, (np.arange(n) + 0.5) * below[-1] / n)]


def _without(snapshot: Snapshot, is_wrong: np.ndarray | None) -> Snapshot:
    if is_wrong is None or not is_wrong.any() or snapshot.cells is None:
        return snapshot
    values = {name: np.where(is_wrong, np.nan, own) for name, own in snapshot.cells.values.items()}
    cells = replace(snapshot.cells, values=values)
    moments = {name: own for name, own in snapshot.moments.items() if name not in values}
    return replace(snapshot, cells=cells, moments=moments)
