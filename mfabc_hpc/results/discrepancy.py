"""The independent error of each statistic: what a run found, and its part in a simulation.

It is the part of the error model that no change of rates explains, and all that release 1.1.0 had.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.experiment import Experiment, Statistic
from mfabc_hpc.data.measurement import Measurement, X, Y, range_of, sample_variance
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings import results as found
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.results.goodness_of_fit import quantiles_of
from mfabc_hpc.runtime.storage.loading import Run

_NOTABLE = 0.05  # an error or a scatter of this sd would move most estimates
_REACH = 2.0  # sds of an inferred size, within which it may lie


@dataclass(frozen=True)
class Discrepancy:
    """The sd of the error in statistics of one kind, on their scale.

    `sd` is the posterior's uncertainty of that `size`, and is 0 where the user stated it.
    """

    kind: str
    size: float
    sd: float

    @property
    def least(self) -> float:
        return self.size - _REACH * self.sd

    @property
    def most(self) -> float:
        return self.size + _REACH * self.sd

    @property
    def is_large(self) -> bool:
        """Whether the data called for an error that is enough to matter."""
        return self.sd > 0 and self.least > 0 and self.size > _NOTABLE

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Sizes from the gamma law with this mean and sd."""
        if not self.sd:
            return np.full(count, self.size)
        shape = (self.size / self.sd) ** 2
        return random.gamma(shape, self.size / shape, count)


def discrepancies_of(run: Run) -> list[Discrepancy]:
    """Those that are not 0, from the run's summary."""
    sizes = (run.summary or {}).get("discrepancy") or {}
    return [Discrepancy(kind, own["mean"], own["sd"]) for kind, own in sizes.items() if own["mean"]]


def has_independent_errors_only(run: Run) -> bool:
    """Whether release 1.1.0 fitted it under a discrepancy, and so with no batch effects."""
    return bool(discrepancies_of(run)) and "batch_effects" not in (run.summary or {})


def release_findings(run: Run) -> list[Finding]:
    """What is now known to be wrong with a run that an earlier release stored."""
    if not has_independent_errors_only(run):
        return []
    experiment = run.problem.experiment
    has_replicates = experiment.traits.replicates is not None
    return [found.earlier_discrepancy("", "histogram" in experiment.kinds, has_replicates)]


def discrepancy_findings(sizes: Sequence[Discrepancy], experiment: Experiment) -> list[Finding]:
    """The errors that a fit allowed for, and the scatter that the table's replicates show."""
    findings, replicates = [], experiment.traits.replicates
    if sizes:
        clear = {each.kind: each.size for each in sizes if each.sd and each.least > 0}
        unclear = {each.kind: each.most for each in sizes if each.sd and each.least <= 0}
        stated = {each.kind: each.size for each in sizes if not each.sd}
        findings.append(found.independent_errors("", *map(in_words, (clear, unclear, stated))))
    if replicates is None:
        return findings
    scatter = in_words(replicates.scatter) if any(replicates.scatter.values()) else {}
    if not sizes and (of_means := replicates.scatter.get("mean", 0.0)) > _NOTABLE:
        return [found.scatter_not_allowed_for(replicates.column, scatter, of_means=of_means)]
    beyond = [
        each.kind
        for each in sizes
        if each.sd and each.least > replicates.scatter.get(each.kind, math.inf)
    ]
    return [*findings, found.replicate_scatter(replicates.column, scatter, beyond)]


def in_words(sizes: Mapping[str, float]) -> dict[str, str]:
    """`size_in_words` for each kind."""
    return {kind: size_in_words(kind, size) for kind, size in sizes.items()}


def size_in_words(kind: str, size: float) -> str:
    """An sd on a kind's scale, in words. That of a logarithm is about a share of the value."""
    if kind == "histogram":  # 2·arcsin √share has a slope of 2 at a half
        return f"up to {_percent(size / 2)} of the cells"
    if kind == "covariance":
        return f"{size:.2g} in their correlation"
    return _percent(size) if size < 0.5 else f"a factor of {math.exp(min(size, 20)):.2g}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.02 else f"{100 * share:.2g}%"


def with_independent_errors(
    problem: Problem,
    simulated: np.ndarray,
    sds: np.ndarray,
    random: np.random.Generator,
    *,
    for_bands: bool,
) -> np.ndarray:
    """Each of the (draw, statistic) values but a zero gets a normal error, on its own scale.

    For bands, one normal number serves a whole experiment. No statistic's own law changes, and the
    bands are smooth.
    """
    from scipy.special import ndtri

    if for_bands:
        problem = replace(problem, experiment=_with_scales(problem.experiment, simulated))
        normals = ndtri((random.permutation(len(sds)) + 0.5) / len(sds))[:, None]  # evenly spread
    else:
        normals = random.standard_normal(simulated.shape)
    distance = distance_of(problem)
    moved = distance.unscaled(distance.scaled(simulated) + sds * normals)
    return np.where((simulated == 0) | (sds == 0), simulated, moved)


def _with_scales(experiment: Experiment, simulated: np.ndarray) -> Experiment:
    """What was not measured takes the scale that a table of the typical values would give it."""
    statistics, traits = experiment.statistics, experiment.traits
    is_negative = (np.fmin.reduce(simulated) < 0).tolist()
    typical: dict[str, dict[float, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
    for each, median in zip(statistics, quantiles_of(simulated, [0.5])[0].tolist(), strict=True):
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
