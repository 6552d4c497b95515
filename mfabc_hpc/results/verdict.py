"""The verdict: whether the posteriors can be trusted, in plain sentences."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfabc_hpc.common.wording import listed
from mfabc_hpc.data.experiment import Experiment, Replicates
from mfabc_hpc.results.assessment import Assessment
from mfabc_hpc.results.discrepancy import Discrepancy, describe_discrepancy, unallowed_scatter
from mfabc_hpc.results.fit_wording import GROSS_MISFIT, describe_fit
from mfabc_hpc.results.identifiability import Identifiability
from mfabc_hpc.results.predictive_check import FitCheck, Prediction


@dataclass(frozen=True)
class Finding:
    sentence: str
    is_warning: bool = True
    is_grave: bool = False  # whether it says that the estimates may be wrong


def fit_finding(
    experiment: Experiment,
    check: FitCheck | None,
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


def gaps(assessments: Sequence[Assessment], left_out: Mapping[Path, str]) -> list[Finding]:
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
    assessments: Sequence[Assessment], prediction: Prediction | None = None
) -> list[Finding]:
    """Each sentence comes once, after the labels of its groups unless it holds for all.

    A full test of the fit stands in for the runs' own warnings of a misfit.
    """
    is_tested, is_astray = prediction and prediction.check, prediction and prediction.is_astray
    labels = defaultdict(list)
    for assessment in assessments:
        for sentence in (*assessment.doubts, *assessment.warnings):
            if not (is_tested and sentence.startswith(GROSS_MISFIT)):
                labels[sentence].append(assessment.group.label)
    distrust = {sentence for assessment in assessments for sentence in assessment.distrust}
    return ([] if is_astray else _reassurance(assessments)) + [
        Finding(
            sentence if len(own) == len(assessments) else f"{'; '.join(own)}: {sentence}",
            is_grave=sentence in distrust or sentence.startswith(GROSS_MISFIT),
        )
        for sentence, own in labels.items()
    ]


def _reassurance(assessments: Sequence[Assessment]) -> list[Finding]:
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
