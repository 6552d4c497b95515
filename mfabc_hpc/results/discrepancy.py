"""What a run found of the error beyond sampling noise, from its summary, as sizes and findings.

The error model of `data/batch_effects.py` has batch effects, and an independent error in each
statistic for what no change of rates explains. Release 1.1.0 had only the second.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Literal

import numpy as np

from mfabc_hpc.data.batch_effects import batches_of, has_discrepancy
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings import results as found
from mfabc_hpc.findings.batch_effects import (
    batch_effect,
    no_batch_effect,
    stated_batch_effect,
    unreplicated,
)
from mfabc_hpc.runtime.storage.loading import Run

_NOTABLE = 0.05  # an error or a scatter of this sd would move most estimates
_SDS = 2.0  # sds of an inferred size, within which it may lie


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
        return self.size - _SDS * self.sd

    @property
    def most(self) -> float:
        return self.size + _SDS * self.sd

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


@dataclass(frozen=True)
class EffectSize:
    """The posterior of an effect's sd on the log scale. It is `evident` if clearly above zero."""

    name: str
    between: Literal["batches", "replicates"]
    kind: Literal["rate", "gain"]
    q05: float
    q50: float
    q95: float
    inferred: bool
    evident: bool

    @property
    def subject(self) -> str:
        """What varies, as it is named in a sentence."""
        return f"the gain of {self.name}" if self.kind == "gain" else self.name

    @property
    def size(self) -> str:
        return size_in_words("mean", self.q50)  # which is an sd of a logarithm too

    @property
    def interval(self) -> str:
        return " to ".join(size_in_words("mean", end) for end in (self.q05, self.q95))


def discrepancies_of(run: Run) -> list[Discrepancy]:
    """The independent error that the run allowed each kind of statistic, unless that is 0."""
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


def models_batches(run: Run) -> bool:
    """Whether its discrepancy covers batch effects. That of release 1.1.0 did not."""
    return has_discrepancy(run.problem) and "batch_effects" in (run.summary or {})


def effect_sizes_of(run: Run) -> list[EffectSize]:
    """Each batch effect that the run allowed for."""
    names = [field.name for field in fields(EffectSize)]
    stored = (run.summary or {}).get("batch_effects") or []
    return [EffectSize(**{name: entry[name] for name in names}) for entry in stored]


def batch_effect_findings(run: Run) -> list[Finding]:
    """What varies between dishes and between replicates, and what the intervals leave out."""
    if not models_batches(run):
        return []
    effects, findings = effect_sizes_of(run), []
    for level in ("batches", "replicates"):
        if own := [each for each in effects if each.between == level]:
            findings.append(_finding_at(level, own))
    batches = batches_of(run.problem)
    if len({batch.replicate for batch in batches}) == 1:
        findings.append(unreplicated("", is_one_batch=len(batches) == 1))
    return findings


def _finding_at(level: str, effects: list[EffectSize]) -> Finding:
    if not any(each.inferred for each in effects):
        names = [each.subject for each in effects]
        return stated_batch_effect(level, names, effects[0].size, size=effects[0].q50)
    if evident := sorted((each for each in effects if each.evident), key=lambda each: -each.q50):
        sizes = {each.subject: (each.size, each.interval) for each in evident}
        return batch_effect(level, sizes, largest=evident[0].q50)
    widest = max(effects, key=lambda each: each.q95)
    bound = size_in_words("mean", widest.q95)
    return no_batch_effect(level, widest.subject, bound, largest=widest.q95)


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
