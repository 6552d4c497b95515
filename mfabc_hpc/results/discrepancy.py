"""Error beyond sampling noise: what a run allowed for, and what the table's replicates show."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from mfabc_hpc.common.wording import joined, quoted
from mfabc_hpc.data.distance import Distance, distance_of
from mfabc_hpc.data.experiment import Experiment, Replicates, Statistic
from mfabc_hpc.data.measurement import Measurement, X, Y, range_of, sample_variance
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.results.predictive_check import bands_of
from mfabc_hpc.runtime.storage.loading import Run

_NOTABLE_SCATTER = 0.05
_REACH = 2.0  # sds of an inferred discrepancy


@dataclass(frozen=True)
class Discrepancy:
    """An sd on the scale of the statistics of one kind. `sd` is 0 where the user stated it."""

    kind: str
    size: float
    sd: float

    @property
    def least(self) -> float:
        return self.size - _REACH * self.sd

    @property
    def most(self) -> float:
        return self.size + _REACH * self.sd


def discrepancies_of(run: Run) -> list[Discrepancy]:
    found = (run.summary or {}).get("discrepancy") or {}
    return [Discrepancy(kind, own["mean"], own["sd"]) for kind, own in found.items() if own["mean"]]


def with_errors(
    problem: Problem, sds: Mapping[str, float], random: np.random.Generator, values: np.ndarray
) -> np.ndarray:
    """Each of the `values` (…, statistic) but a zero gets its own normal error, on its scale."""
    if not any(sds.values()):
        return values
    distance, statistics = distance_of(problem), problem.experiment.statistics
    errors = random.normal(0, [sds.get(each.kind, 0.0) for each in statistics], values.shape)
    return shifted(distance, values, errors)


def shifted(distance: Distance, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.where(values == 0, 0.0, distance.unscaled(distance.scaled(values) + errors))


def size_in_words(kind: str, size: float) -> str:
    """Up or down by a like factor, a logarithm's sd is about a share of the value."""
    if kind == "histogram":  # 2·arcsin √share has a slope of 2 at a half
        return f"up to {_percent(size / 2)} of the cells"
    if kind == "covariance":
        return f"{size:.2g} in their correlation"
    return _percent(size) if size < 0.5 else f"a factor of {math.exp(min(size, 20)):.2g}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.02 else f"{100 * share:.2g}%"


def _sizes(sizes: dict[str, float]) -> str:
    return joined([f"the {kind}s by {size_in_words(kind, size)}" for kind, size in sizes.items()])


def describe_discrepancy(found: list[Discrepancy], replicates: Replicates | None) -> list[str]:
    sentences = []
    inferred = [each for each in found if each.sd]
    if clear := {each.kind: each.size for each in inferred if each.least > 0}:
        sentences.append(f"Beyond sampling noise, the model misses {_sizes(clear)}.")
    if unclear := {each.kind: each.most for each in inferred if each.least <= 0}:
        sentences.append(f"The model may miss {_sizes(unclear)}, or hardly at all.")
    if stated := {each.kind: each.size for each in found if not each.sd}:
        sentences.append(f"As sampler.discrepancy states, the model may miss {_sizes(stated)}.")
    if found:
        sentences.append("The intervals allow for that, as an error of each statistic on its own.")
    if replicates:
        sentences.append(
            f"Between the replicates in {quoted(replicates.column)}, the data themselves vary "
            f"beyond sampling noise: {_sizes(replicates.scatter)}."
            if any(replicates.scatter.values())
            else f"The replicates in {quoted(replicates.column)} differ by sampling noise alone."
        )
        sentences += _beside_scatter(found, replicates)
    return sentences


def unallowed_scatter(found: list[Discrepancy], replicates: Replicates | None) -> bool:
    """Whether the replicates vary, and the run took no account of that."""
    return bool(replicates and not found and replicates.scatter.get("mean", 0) > _NOTABLE_SCATTER)


def _beside_scatter(found: list[Discrepancy], replicates: Replicates) -> list[str]:
    if unallowed_scatter(found, replicates):
        return [
            "The intervals do not allow for that, so they may be too narrow. Use method = "
            '"synthetic-likelihood" with discrepancy = "auto".'
        ]
    beyond = [
        f"{each.kind}s"
        for each in found
        if each.sd and each.least > replicates.scatter.get(each.kind, math.inf)
    ]
    more = (
        f"The model misses the {joined(beyond or [''])} by more than that, so it lacks something."
    )
    return [more] if beyond else []


# MERGED: A run's discrepancy, added to experiments that were never measured.


def widened(
    planned: Problem,
    discrepancies: Sequence[Discrepancy],
    simulated: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Each experiment draws a size for each kind, and each statistic but a zero an error of it.

    A run stores only the mean and sd of an inferred size, so it is drawn from a gamma law. One
    normal number serves a whole experiment: no statistic's own law changes, and bands are smooth.
    """
    if not discrepancies:
        return simulated
    kinds = np.array([each.kind for each in planned.experiment.statistics])
    sds = np.zeros(simulated.shape)
    for each in discrepancies:
        shape = (each.size / each.sd) ** 2 if each.sd else 0.0
        factors = random.gamma(shape, 1 / shape, (len(sds), 1)) if shape else 1.0
        sds[:, kinds == each.kind] = each.size * factors
    distance = distance_of(replace(planned, experiment=_with_scales(planned.experiment, simulated)))
    normals = ndtri((random.permutation(len(sds)) + 0.5) / len(sds))  # evenly spread
    moved = distance.unscaled(distance.scaled(simulated) + sds * normals[:, None])
    return np.where((simulated == 0) | (sds == 0), simulated, moved)


def _with_scales(experiment: Experiment, simulated: np.ndarray) -> Experiment:
    """What was not measured takes the scale that a table of the typical values would give it."""
    statistics, traits = experiment.statistics, experiment.traits
    is_negative = (np.fmin.reduce(simulated) < 0).tolist()
    typical: dict[str, dict[float, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
    for each, median in zip(statistics, bands_of(simulated)[2].tolist(), strict=True):
        typical[each.point.subject][each.point.time][each.kind] = median
    ranges = {
        name: range_of(
            [(own["mean"], own["variance"]) for own in typical[name].values()],
            name in traits.negative,
            name in traits.whole,
            experiment.cells_per_sample,
        )
        for name in experiment.observables
    }

    def scaled(statistic: Statistic, is_negative: bool) -> Statistic:
        if statistic.measured is not None and not (is_negative and statistic.scale == "log"):
            return statistic
        point, kind = statistic.point, STATISTICS[statistic.kind]
        names: dict[Formula, str] = {X: point.observable, Y: point.partner or point.observable}
        measurement = Measurement(
            point,
            {symbol: ranges[name] for symbol, name in names.items()},
            {
                sample_variance(s): typical[n][point.time].get("variance", math.nan)
                for s, n in names.items()
            },
        )
        scale = "signed" if is_negative else kind.scale(measurement)
        unit = kind.unit(measurement) if scale == "signed" else 1.0
        return replace(statistic, scale=scale, unit=unit)

    return replace(experiment, statistics=tuple(map(scaled, statistics, is_negative)))
