"""What `reduce` concludes: how far to rely on the result and why, and each estimate's caveat."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from mfabc_hpc.common.wording import counted, joined, listed
from mfabc_hpc.findings import Finding, distrust_of, warnings_of, without_figures, without_notes
from mfabc_hpc.findings import results as found
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.results.baselines import Comparison, compare
from mfabc_hpc.results.discrepancy import (
    batch_effect_findings,
    discrepancies_of,
    discrepancy_findings,
    effect_sizes_of,
    has_independent_errors_only,
    release_findings,
    size_in_words,
)
from mfabc_hpc.results.draws import kept_rows
from mfabc_hpc.results.groups import Group
from mfabc_hpc.results.identifiability import Identifiability
from mfabc_hpc.results.pooling import Density, PooledDraws, densities, summarise_pooled
from mfabc_hpc.results.predictive_check import FitVerdict
from mfabc_hpc.results.prior_check import prior_findings
from mfabc_hpc.results.summary import ParameterSummary, convergence_findings
from mfabc_hpc.runtime.storage.loading import Run

Standing = Literal["sound", "qualified", "unsound"]


@dataclass(frozen=True)
class GroupSummary:
    """All that is reported of a group, kept so that its draws can be let go.

    Its `findings` are the warnings of its pooled draws and of its runs, but for those of the fit.
    """

    group: Group
    summaries: dict[str, ParameterSummary]
    densities: dict[str, Density]
    comparison: Comparison
    findings: list[Finding]


@dataclass(frozen=True)
class Estimate:
    """A median and a 90% interval. A derived value or a combination has no `parameter`."""

    name: str
    median: float
    low: float
    high: float
    parameter: Parameter | None
    caveat: str = ""


@dataclass(frozen=True)
class Conclusion:
    """What a reader is told first, and the `findings` behind it, with those of the fit first."""

    standing: Standing
    headline: str
    remarks: list[str]
    estimates: list[Estimate]
    is_distrusted: bool  # whether the posterior failed a check of its own
    fit: FitVerdict
    findings: list[Finding]


def summarise_group(pooled: PooledDraws, baselines: Mapping[str, PooledDraws]) -> GroupSummary:
    """Summarise a group's pooled draws, and assess their convergence and their priors anew."""
    group, summaries = pooled.group, summarise_pooled(pooled)
    findings = [
        *convergence_findings(min(group.runs, key=kept_rows), summaries),
        *group.problem.findings,
        *prior_findings(group.problem, pooled.equally_weighted()),
    ]
    # Repeats differ only in their figures, so each cause is told once.
    seen = {without_figures(each.message) for each in findings}
    told_elsewhere = found.OF_CONVERGENCE | found.OF_MISFIT | {"fit-not-tested", "at-prior-bound"}
    for run in (run for run in group.runs if run.summary is not None):
        new = [
            each
            for each in (*run.findings, *release_findings(run))
            if each.code not in told_elsewhere and without_figures(each.message) not in seen
        ]
        findings += new
        seen.update(without_figures(each.message) for each in new)
    warnings = list(without_notes(findings))
    return GroupSummary(
        group, summaries, densities(pooled, summaries), compare(pooled, baselines), warnings
    )


def conclude(
    leader: GroupSummary,
    groups: Sequence[GroupSummary],
    identified: Identifiability,
    fit: FitVerdict,
    left_out: Mapping[Path, str],
) -> Conclusion:
    """Conclude from all the `groups`. The estimates, the ridges and the fit are the `leader`'s.

    `left_out` gives the reason for each run that was not used.
    """
    run, names = leader.group.runs[0], leader.group.problem.names
    is_distrusted = bool(distrust_of([*leader.findings, *fit.findings]))
    findings = [
        *fit.findings,
        *batch_effect_findings(run),
        *discrepancy_findings(discrepancies_of(run), run.problem.experiment),
        *identified.findings(),
        *([] if distrust_of(fit.findings) else _reassurance(groups)),
        *group_findings(groups, leader),
        *_missing_runs(groups, left_out),
    ]
    standing, headline = _headline(leader.group.runs, fit, is_distrusted)
    caveats, conflicts = _caveats(leader, identified), _conflicts(leader, groups)
    if standing == "sound" and (caveats or conflicts or warnings_of(findings)):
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
    if len(groups) > 1:
        remarks.append(
            f"Of the {len(groups)} posteriors here, these estimates are those of "
            f"{leader.group.label}."
        )
        remarks += conflicts or ["Each of its intervals overlaps those of the others."]
    estimates = _estimates(leader, identified, caveats)
    return Conclusion(standing, headline, remarks, estimates, is_distrusted, fit, findings)


def group_findings(groups: Sequence[GroupSummary], leader: GroupSummary) -> list[Finding]:
    """Each finding once, after the labels of its groups unless it holds for all.

    The leader's fit has a verdict of its own. The other groups repeat what distrust theirs raised.
    """
    labels: dict[Finding, list[str]] = defaultdict(list)
    for each in groups:
        if each is leader:
            own = [finding for finding in each.findings if finding.code != "misses-best-fit"]
        else:
            own = [*each.findings, *distrust_of(FitVerdict.stored(each.group.runs).findings)]
        for finding in own:
            same = next((other for other in labels if other.message == finding.message), finding)
            labels[same].append(each.group.label)
    return [
        finding
        if len(own) == len(groups)
        else replace(finding, message=f"{'; '.join(own)}: {finding.message}")
        for finding, own in labels.items()
    ]


def _reassurance(groups: Sequence[GroupSummary]) -> list[Finding]:
    sound = [
        each
        for each in groups
        if not distrust_of([*each.findings, *FitVerdict.stored(each.group.runs).findings])
    ]
    summaries = [each.summaries[name] for each in sound for name in each.group.problem.names]
    sizes = [summary.ess for summary in summaries if summary.ess is not None]
    if not sizes:
        return []
    r_hat = max((each.r_hat for each in summaries if each.r_hat is not None), default=None)
    return [
        found.sampling_passes("", passed=len(sound), of=len(groups), ess=min(sizes), r_hat=r_hat)
    ]


def _missing_runs(groups: Sequence[GroupSummary], left_out: Mapping[Path, str]) -> list[Finding]:
    """The runs that are unfinished, and those that were not used."""
    unfinished = [run.folder.name for each in groups for run in each.group.runs if not run.finished]
    findings = [found.unfinished("", unfinished)] if unfinished else []
    by_reason = defaultdict(list)
    for folder, reason in left_out.items():
        by_reason[reason.removesuffix(".")].append(folder.name)
    return findings + [found.run_left_out("", names, why) for why, names in by_reason.items()]


def _headline(runs: Sequence[Run], fit: FitVerdict, is_distrusted: bool) -> tuple[Standing, str]:
    if is_distrusted:
        cause = "the model does not fit the data, and " if fit.outcome == "does not fit" else ""
        return "unsound", f"Do not rely on these estimates: {cause}the run fails its own checks."
    if fit.outcome == "does not fit":
        return "unsound", "The model does not fit the data, so these estimates may mislead."
    if fit.outcome == "too good":
        return "unsound", "The fit is too good to be true, so these intervals may mislead."
    if unfinished := sum(not run.finished for run in runs):
        which = "the run" if len(runs) == 1 else counted(unfinished, "run")
        return "qualified", f"These estimates are provisional, with {which} unfinished."
    if fit.outcome == "not tested":
        return "qualified", "Whether the model fits the data could not be checked."
    if fit.outcome == "inconclusive":
        return "qualified", "The model matches the data, but they hardly test it."
    if errors := [each for each in discrepancies_of(runs[0]) if each.least > 0]:
        sizes = [f"{size_in_words(each.kind, each.size)} for the {each.kind}s" for each in errors]
        fits = f"The model fits the data to within a discrepancy of {joined(sizes[:2])}"
    else:
        fits = "The model fits the data"
    if has_independent_errors_only(runs[0]):
        return "unsound", f"{fits}, but these intervals may be far too narrow: run it again."
    if errors:
        return "qualified", f"{fits}."
    if evident := [each for each in effect_sizes_of(runs[0]) if each.evident]:
        largest = max(evident, key=lambda each: each.q50)
        between = "dishes" if largest.between == "batches" else "replicates"
        variation = f"{largest.subject} varies by {largest.size} between {between}"
        return "qualified", f"{fits}, given that {variation}."
    return "sound", f"{fits}."


def _caveats(leader: GroupSummary, identified: Identifiability) -> dict[str, str]:
    """A few words for each parameter that is not pinned down. A later caveat says more."""
    caveats = {each.formula: "poorly determined" for each in identified.loose}
    pressed = (each.subject for each in leader.findings if each.code == "at-prior-bound")
    caveats |= dict.fromkeys(pressed, "limited by its prior")
    for ridge in identified.ridges:
        caveats |= {each.formula: "fixed only in combination" for each in ridge.parameters}
    return caveats | {each.below.formula: "has separate ranges" for each in identified.modes}


def _estimates(
    leader: GroupSummary, identified: Identifiability, caveats: dict[str, str]
) -> list[Estimate]:
    parameters = {each.name: each for each in leader.group.problem.parameters}
    estimates = [
        Estimate(name, own.q50, own.q05, own.q95, parameters.get(name), caveats.get(name, ""))
        for name, own in leader.summaries.items()
    ]
    return estimates + [
        Estimate(each.formula, each.median, each.low, each.high, None)
        for ridge in identified.ridges
        for each in ridge.fixed
    ]


def _conflicts(leader: GroupSummary, groups: Sequence[GroupSummary]) -> list[str]:
    sentences, own = [], leader.summaries
    for other in groups:
        apart = [
            name
            for name in leader.group.problem.names
            if own[name].q05 > other.summaries[name].q95
            or own[name].q95 < other.summaries[name].q05
        ]
        if apart:
            sentences.append(
                f"{other.group.label} disagrees on {listed(apart)}: the intervals do not overlap."
            )
    return sentences
