"""What a reader is told first: how far to rely on the result, and each estimate with its caveat."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from mfabc_hpc.common.wording import DISTRUST, counted, joined, listed
from mfabc_hpc.data.experiment import Experiment, Replicates
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.results.baselines import Comparison, compare
from mfabc_hpc.results.discrepancy import (
    Discrepancy,
    describe_discrepancy,
    discrepancies_of,
    size_in_words,
    unallowed_scatter,
)
from mfabc_hpc.results.fit_wording import GROSS_MISFIT, describe_fit
from mfabc_hpc.results.goodness_of_fit import FitTest
from mfabc_hpc.results.groups import Group, kept_rows
from mfabc_hpc.results.identifiability import Identifiability
from mfabc_hpc.results.pooling import (
    Density,
    PooledDraws,
    densities,
    own_summaries,
    summarise_pooled,
)
from mfabc_hpc.results.predictive_check import PredictiveCheck
from mfabc_hpc.results.prior_check import PRESSES, is_natural_in_any_condition, prior_warnings
from mfabc_hpc.results.summary import ParameterSummary, convergence_warnings

# MERGED: All that is reported of a group, kept so that its draws can be let go.


NUMBER = re.compile(r"\b\d[\d.,]*")


@dataclass(frozen=True)
class GroupSummary:
    """`doubts` concern convergence; `warnings` concern the priors, or come from the runs."""

    group: Group
    summaries: dict[str, ParameterSummary]
    densities: dict[str, Density]
    comparison: Comparison
    doubts: list[str]
    warnings: list[str]
    pressed: list[str]  # the parameters that a bound of their prior cuts off

    @property
    def distrust(self) -> list[str]:
        """The sentences that say that the posterior may be wrong."""
        return [*self.doubts, *(each for each in self.warnings if each.startswith(DISTRUST))]


def assess(pooled: PooledDraws, baselines: Mapping[str, PooledDraws]) -> GroupSummary:
    group = pooled.group
    summaries = summarise_pooled(pooled)
    draws = pooled.equally_weighted()
    is_natural = partial(is_natural_in_any_condition, group.problem, draws)
    of_priors = {
        parameter.name: prior_warnings(parameter, draws[parameter.name], is_natural)
        for parameter in group.problem.parameters
    }
    warnings = [warning for own in of_priors.values() for warning in own]
    return GroupSummary(
        group,
        summaries,
        densities(pooled, summaries),
        compare(pooled, baselines),
        convergence_warnings(min(group.runs, key=kept_rows), summaries),
        list(dict.fromkeys([*group.problem.warnings, *warnings, *_warnings_of_runs(group)])),
        [name for name, own in of_priors.items() if any(PRESSES in each for each in own)],
    )


def _warnings_of_runs(group: Group) -> list[str]:
    """One of each kind, since repeats differ only in figures. Convergence is judged anew."""
    by_kind: dict[str, str] = {}
    for run in group.runs:
        if run.summary is None:
            continue
        superseded = convergence_warnings(run, own_summaries(run))
        for warning in run.summary["warnings"]:
            if warning not in superseded:
                by_kind.setdefault(NUMBER.sub("", warning), warning)
    return list(by_kind.values())


# MERGED: The verdict: whether the posteriors can be trusted, in plain sentences.


@dataclass(frozen=True)
class Finding:
    sentence: str
    is_warning: bool = True
    is_grave: bool = False  # whether it says that the estimates may be wrong


def fit_finding(
    experiment: Experiment,
    check: FitTest | None,
    failure: str | None,
    has_discrepancy: bool = False,
) -> Finding:
    """`failure` says why nothing could be simulated."""
    if check is not None:
        sentence = describe_fit(experiment, check, has_discrepancy)
        return Finding(sentence, is_warning=not check.fits, is_grave=not check.fits)
    cause = failure or "too many simulations at the best fit failed"
    return Finding(f"The fit was not checked: {cause.removesuffix('.')}.")


def stray_fit(names: Sequence[str], best_fit: np.ndarray) -> Finding:
    """A verdict on a best fit says nothing for a posterior that lies somewhere else."""
    values = [f"{name} = {value:.4g}" for name, value in zip(names, best_fit, strict=True)]
    return Finding(
        f"Do not rely on this posterior: the best fit, with {listed(values)}, lies outside it, and "
        "fits clearly better than any of its draws. The prior may conflict with the data, the "
        "chains may have missed a mode, a noisy point may rule ABC's distance, or the "
        "likelihood's approximations may fail for this model.",
        is_grave=True,
    )


def discrepancy_findings(found: list[Discrepancy], replicates: Replicates | None) -> list[Finding]:
    sentence = " ".join(describe_discrepancy(found, replicates))
    return [Finding(sentence, unallowed_scatter(found, replicates))] if sentence else []


def ridge_findings(found: Identifiability) -> list[Finding]:
    return [Finding(str(each)) for each in (*found.ridges, *found.modes)]


def gaps(assessments: Sequence[GroupSummary], left_out: Mapping[Path, str]) -> list[Finding]:
    """The runs that are unfinished, and those that were not used."""
    runs = [run for assessment in assessments for run in assessment.group.runs]
    findings = []
    if unfinished := [run.folder.name for run in runs if not run.finished]:
        sentence = f"Unfinished, so only the draws so far are used: {listed(unfinished)}."
        findings.append(Finding(sentence))
    by_reason = defaultdict(list)
    for folder, reason in left_out.items():
        by_reason[reason.removesuffix(".")].append(folder.name)
    return findings + [
        Finding(f"Left out {listed(names)}: {reason}.") for reason, names in by_reason.items()
    ]


def posterior_findings(
    assessments: Sequence[GroupSummary], prediction: PredictiveCheck | None = None
) -> list[Finding]:
    """Each sentence comes once, after the labels of its groups unless it holds for all.

    A full test of the fit stands in for the runs' own warnings of a misfit.
    """
    is_tested, misses_best_fit = (
        prediction and prediction.check,
        prediction and prediction.misses_best_fit,
    )
    labels = defaultdict(list)
    for assessment in assessments:
        for sentence in (*assessment.doubts, *assessment.warnings):
            if not (is_tested and sentence.startswith(GROSS_MISFIT)):
                labels[sentence].append(assessment.group.label)
    distrust = {sentence for assessment in assessments for sentence in assessment.distrust}
    return ([] if misses_best_fit else _reassurance(assessments)) + [
        Finding(
            sentence if len(own) == len(assessments) else f"{'; '.join(own)}: {sentence}",
            is_grave=sentence in distrust or sentence.startswith(GROSS_MISFIT),
        )
        for sentence, own in labels.items()
    ]


def _reassurance(assessments: Sequence[GroupSummary]) -> list[Finding]:
    sound = [assessment for assessment in assessments if not assessment.distrust]
    summaries = [summary for assessment in sound for summary in assessment.summaries.values()]
    sizes = [summary.ess for summary in summaries if summary.ess is not None]
    if not sizes:
        return []
    evidence = f"the effective sample size is at least {int(min(sizes)):,}"
    if r_hats := [summary.r_hat for summary in summaries if summary.r_hat is not None]:
        evidence += f", and R-hat is at most {max(r_hats):.3f}"
    scope = ""
    if len(sound) < len(assessments):
        scope = f" for {len(sound)} of the {len(assessments)} posteriors"
    return [Finding(f"Sampling passes its checks{scope}: {evidence}.", is_warning=False)]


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
class Conclusion:
    standing: Standing
    headline: str
    remarks: list[str]
    estimates: list[Estimate]
    is_distrusted: bool  # whether the sampling failed a check, whatever the model's fit


def answer(
    leader: GroupSummary,
    assessments: Sequence[GroupSummary],
    identified: Identifiability,
    prediction: PredictiveCheck | None,
    findings: Sequence[Finding],
) -> Conclusion:
    """The estimates are the `leader`'s."""
    is_distrusted = bool(leader.distrust or (prediction and prediction.misses_best_fit))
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
    return Conclusion(
        standing, headline, remarks, _estimates(leader, identified, caveats), is_distrusted
    )


def _headline(
    leader: GroupSummary, prediction: PredictiveCheck | None, is_distrusted: bool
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


def _caveats(leader: GroupSummary, identified: Identifiability) -> dict[str, str]:
    """A later caveat says more than an earlier one, and takes its place."""
    caveats = {each.formula: "poorly determined" for each in identified.loose}
    caveats |= dict.fromkeys(leader.pressed, "limited by its prior")
    for ridge in identified.ridges:
        caveats |= {each.formula: "fixed only in combination" for each in ridge.parameters}
    return caveats | {each.below.formula: "has separate ranges" for each in identified.modes}


def _estimates(
    leader: GroupSummary, identified: Identifiability, caveats: dict[str, str]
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


def _conflicts(leader: GroupSummary, assessments: Sequence[GroupSummary]) -> list[str]:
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
