"""What a reader is told first: how far to rely on the result, and each estimate with its caveat."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mfabc_hpc.common.wording import counted, joined, listed
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.results.assessment import Assessment
from mfabc_hpc.results.discrepancy import discrepancies_of, size_in_words
from mfabc_hpc.results.fit_wording import GROSS_MISFIT
from mfabc_hpc.results.identifiability import Identifiability
from mfabc_hpc.results.predictive_check import Prediction
from mfabc_hpc.results.verdict import Finding

Standing = Literal["sound", "qualified", "unsound"]


@dataclass(frozen=True)
class Estimate:
    """A median and a 90% interval. A combination of parameters has no `parameter`."""

    name: str
    median: float
    low: float
    high: float
    parameter: Parameter | None
    caveat: str = ""


@dataclass(frozen=True)
class Answer:
    standing: Standing
    headline: str
    remarks: list[str]
    estimates: list[Estimate]
    is_distrusted: bool  # whether the sampling failed a check, whatever the model's fit


def answer(
    leader: Assessment,
    assessments: Sequence[Assessment],
    identified: Identifiability,
    prediction: Prediction | None,
    findings: Sequence[Finding],
) -> Answer:
    """The estimates are the `leader`'s."""
    is_distrusted = bool(leader.distrust or (prediction and prediction.is_astray))
    standing, headline = _headline(leader, prediction, is_distrusted)
    caveats, names = _caveats(leader, identified), leader.group.problem.names
    conflicts = _conflicts(leader, assessments)
    if standing == "sound" and (caveats or conflicts or any(each.is_warning for each in findings)):
        standing = "qualified"

    remarks = []
    if caveats:
        poor = joined([name for name in names if name in caveats])
        remarks.append(
            f"Of the {len(names)} parameters, {len(caveats)} are not pinned down: {poor}."
            if len(caveats) > 1
            else f"The value of {poor} is not pinned down."
        )
    elif standing != "unsound":
        each = "the parameter" if len(names) == 1 else f"each of the {len(names)} parameters"
        remarks.append(f"The data constrain {each}.")
    if len(assessments) > 1:
        remarks.append(
            f"Of the {len(assessments)} posteriors here, these estimates are those of "
            f"{leader.group.label}."
        )
        remarks += conflicts or ["Each of its intervals overlaps those of the others."]
    return Answer(
        standing, headline, remarks, _estimates(leader, identified, caveats), is_distrusted
    )


def _headline(
    leader: Assessment, prediction: Prediction | None, is_distrusted: bool
) -> tuple[Standing, str]:
    check, runs = prediction.check if prediction else None, leader.group.runs
    is_far = any(warning.startswith(GROSS_MISFIT) for warning in leader.warnings)
    misfits = not check.fits if check else is_far
    if is_distrusted:
        cause = "the model does not fit the data, and " * misfits
        return "unsound", f"Do not rely on these estimates: {cause}the run fails its own checks."
    if misfits:
        return "unsound", "The model does not fit the data, so these estimates may mislead."
    if unfinished := sum(not run.finished for run in runs):
        which = "the run" if len(runs) == 1 else counted(unfinished, "run")
        return "qualified", f"These estimates are provisional, with {which} unfinished."
    if not check:
        return "qualified", "Whether the model fits the data could not be checked."
    if found := discrepancies_of(runs[0]):
        sizes = [f"{size_in_words(each.kind, each.size)} for the {each.kind}s" for each in found]
        standing: Standing = "qualified" if any(each.least > 0 for each in found) else "sound"
        return standing, f"The model fits the data to within a discrepancy of {joined(sizes[:2])}."
    return "sound", "The model fits the data."


def _caveats(leader: Assessment, identified: Identifiability) -> dict[str, str]:
    """A later caveat says more than an earlier one, and takes its place."""
    caveats = {each.formula: "poorly determined" for each in identified.loose}
    caveats |= dict.fromkeys(leader.pressed, "limited by its prior")
    for ridge in identified.ridges:
        caveats |= {each.formula: "fixed only in combination" for each in ridge.parameters}
    return caveats | {each.below.formula: "has separate ranges" for each in identified.modes}


def _estimates(
    leader: Assessment, identified: Identifiability, caveats: dict[str, str]
) -> list[Estimate]:
    estimates = []
    for parameter in leader.group.problem.parameters:
        name, own = parameter.name, leader.summaries[parameter.name]
        estimates.append(
            Estimate(name, own.q50, own.q05, own.q95, parameter, caveats.get(name, ""))
        )
    return estimates + [
        Estimate(each.formula, each.median, each.low, each.high, None)
        for ridge in identified.ridges
        for each in ridge.fixed
    ]


def _conflicts(leader: Assessment, assessments: Sequence[Assessment]) -> list[str]:
    sentences = []
    for other in assessments:
        apart = [
            name
            for name, own in leader.summaries.items()
            if own.q05 > other.summaries[name].q95 or own.q95 < other.summaries[name].q05
        ]
        if apart:
            sentences.append(
                f"{other.group.label} disagrees on {listed(apart)}: the intervals do not overlap."
            )
    return sentences
