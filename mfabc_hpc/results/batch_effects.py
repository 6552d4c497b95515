"""The sizes that a run found for its batch effects, from its summary."""

from dataclasses import dataclass, fields
from typing import Literal

from mfabc_hpc.data.batch_effects import batches_of, has_discrepancy
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.batch_effects import (
    batch_effect,
    no_batch_effect,
    stated_batch_effect,
    unreplicated,
)
from mfabc_hpc.results.discrepancy import size_in_words
from mfabc_hpc.runtime.storage.loading import Run

LEVELS = "batches", "replicates"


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
        return _in_words(self.q50)

    @property
    def interval(self) -> str:
        return f"{_in_words(self.q05)} to {_in_words(self.q95)}"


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
    for level in LEVELS:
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
    return no_batch_effect(level, widest.subject, _in_words(widest.q95), largest=widest.q95)


def _in_words(sd: float) -> str:
    """An effect is an sd of a logarithm, as a mean's discrepancy is."""
    return size_in_words("mean", sd)
