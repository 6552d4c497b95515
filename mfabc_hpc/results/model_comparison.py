"""Models of the same data, ranked by their evidences, with how well each of them fits."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mfabc_hpc.common.wording import joined
from mfabc_hpc.data.experiment import Experiment, Statistic
from mfabc_hpc.data.methods import METHODS, SYNTHETIC_LIKELIHOOD, method_named
from mfabc_hpc.data.record import differences
from mfabc_hpc.errors import InputError, argument, override
from mfabc_hpc.findings import Finding, distrust_of, warnings_of
from mfabc_hpc.findings import results as found
from mfabc_hpc.results.discrepancy import (
    discrepancies_of,
    effect_sizes_of,
    in_words,
    release_findings,
)
from mfabc_hpc.results.predictive_check import FitOutcome, FitVerdict
from mfabc_hpc.runtime.storage.loading import Run

_CLEAR = 2.0  # standard errors of a difference
_STRENGTHS = {100: "very strongly", 10: "strongly", 3: "moderately"}  # by the least Bayes factor
_ROUNDING = 1e-9  # a table that was saved again may differ in its last digits
_FEWEST_POINTS = 4  # to tell how the variance grows with the mean
_CLEAR_GROWTH = 3.0  # standard errors
_LEAST_NOISE = 0.03  # of a measured Fano factor, however many cells it has
_POOLED = "statistics of pooled replicates"  # the form in every run of release 1.1.0
_CAVEATS = (
    "An evidence depends on the widths of the priors: a prior that is ten times wider than the "
    "data need costs its model a factor of up to ten. The probabilities take the models as equally "
    "likely beforehand, and one of them as true.",
    "The ranking holds only for the fitted statistics. Other statistics of the same cells may "
    "order the models differently, and the best of them may still not fit: see `mfabc reduce`.",
)


@dataclass(frozen=True)
class Evidence:
    """One model's row of a comparison.

    Attributes:
        run: The run's name.
        log_evidence: The logarithm of the data's probability under the model and its priors.
        error: The standard error of that.
        probability: The model's posterior probability, among those compared.
        doubts: The run's own reasons to distrust its posterior, as sentences.
        fit: "fits", "does not fit", "too good", "inconclusive" or "not tested", by its own tests.
        objections: The codes of the findings that those tests raised.
        tail_probability: Of its test of the fit, if it made one.
        discrepancy: The sd of the independent error that it allowed each kind of statistic.
        batch_effects: The sd of each clear effect, such as "decay between batches".
    """

    run: str
    log_evidence: float
    error: float
    probability: float
    doubts: tuple[str, ...]
    fit: FitOutcome
    objections: tuple[str, ...]
    tail_probability: float | None
    discrepancy: dict[str, float]
    batch_effects: dict[str, float]


def rank_runs(runs: dict[str, Run]) -> list[Evidence]:
    """A row for each run, with the best first. Runs that cannot be compared are refused."""
    logs, errors = np.array([_evidence_of(name, run) for name, run in runs.items()]).T
    (first_name, first), *others = runs.items()
    for name, run in others:
        if difference := data_difference(first.problem.experiment, run.problem.experiment):
            raise InputError(
                f"{first_name} and {name} cannot be compared, because their data differ: "
                f"{difference}. Fit each model to the same table, with the same statistics."
            )
        _refuse_other_forms({first_name: first, name: run})
    odds = np.exp(logs - logs.max())
    numbers = np.column_stack([logs, errors, odds / odds.sum()]).tolist()
    rows = [_row(name, run, *own) for (name, run), own in zip(runs.items(), numbers, strict=True)]
    return sorted(rows, key=lambda row: -row.log_evidence)


def _row(name: str, run: Run, log_evidence: float, error: float, probability: float) -> Evidence:
    fit, effects = FitVerdict.stored([run]), effect_sizes_of(run)
    return Evidence(
        name,
        log_evidence,
        error,
        probability,
        tuple(each.message for each in distrust_of(run.findings)),
        fit.outcome,
        tuple(each.code for each in found.with_codes(fit.findings, found.OF_MISFIT)),
        fit.tail_probability,
        {each.kind: each.size for each in discrepancies_of(run)},
        {f"{each.subject} between {each.between}": each.q50 for each in effects if each.evident},
    )


def _refuse_other_forms(pair: dict[str, Run]) -> None:
    """The same table gives other evidences where it is fitted as other numbers."""
    forms = {name: _data_form(run) for name, run in pair.items()}
    if len(set(forms.values())) == 1:
        return
    each = joined([f"{name} fitted {form}" for name, form in forms.items()])
    raise InputError(
        f"{joined(list(pair))} cannot be compared, because evidences need the data in the same "
        f"form: {each}. Run both with this release, and with the same sampler.method and "
        "sampler.discrepancy."
    )


def _data_form(run: Run) -> str:
    """What the evidence is the probability of. A method that does not say is like no other."""
    method = run.problem.settings.method
    unstated = _POOLED if method == SYNTHETIC_LIKELIHOOD else f"the data as {method} takes them"
    return (run.summary or {}).get("data_form", unstated)


def _evidence_of(name: str, run: Run) -> tuple[float, float]:
    if run.summary is None:
        raise InputError(
            f"{name}: this run is not finished. Continue it with {argument('resume', True)}."
        )
    if run.summary.get("log_evidence") is None:
        able = [override("sampler.method", m) for m in METHODS if method_named(m).gives_evidence]
        raise InputError(
            f"{name}: this run has no evidence, since {run.problem.settings.method} gives none. "
            f"Run it with {' or '.join(able)}."
        )
    return run.summary["log_evidence"], run.summary["log_evidence_error"]


def data_difference(one: Experiment, other: Experiment) -> str | None:
    """The first way in which the fitted data differ. An observable's formula is the model's."""
    for key in ("design", "cells_per_sample"):
        if getattr(one, key) != getattr(other, key):
            return f"data.{key} is {getattr(one, key)} against {getattr(other, key)}"
    firsts, seconds = _fitted(one), _fitted(other)
    for label in firsts | seconds:
        if label not in firsts or label not in seconds:
            side, own = ("first", firsts) if label in firsts else ("second", seconds)
            return f"only the {side} fits the {own[label]}"
        this, that = firsts[label], seconds[label]
        if this.scale != that.scale:
            return f"the {this} is on the {this.scale} scale against the {that.scale} scale"
        for key, a, b in (
            ("n", this.point.n, that.point.n),
            ("the edge", this.edge or 0, that.edge or 0),
            ("the value", this.measured or 0, that.measured or 0),
            ("the unit of the scale", this.unit, that.unit),
        ):
            if not math.isclose(a, b, rel_tol=_ROUNDING):
                return f"for the {this}, {key} is {a:.10g} against {b:.10g}"
    return None


def _fitted(experiment: Experiment) -> dict[object, Statistic]:
    return {
        (point.condition, point.time, point.subject, kind, number): statistic
        for point, own in experiment.by_point.items()
        for kind in experiment.kinds
        for number, statistic in enumerate(each for each in own if each.kind == kind)
        if statistic.measured is not None
    }


def ranking_findings(rows: Sequence[Evidence], runs: dict[str, Run]) -> list[Finding]:
    """Why the ranking, or even the best of the models, may be wrong."""
    name, best, findings = rows[0].run, runs[rows[0].run], []
    objections = found.with_codes(best.findings, found.TOO_FAR | found.TOO_GOOD)
    large = {each.kind: each.size for each in discrepancies_of(best) if each.is_large}
    if objections or large:
        findings.append(found.best_model_misfits(name, objections, in_words(large)))
    if not any(run.problem.network.extrinsic_noise for run in runs.values()):
        test = (best.summary or {}).get("fit") or {}
        are_high = bool(objections) and test.get("mean_residuals", {}).get("variance", 0) > 1
        are_high |= any(e.code == "variance-offset" and e.numbers["ratio"] > 1 for e in objections)
        variation = extrinsic_variation(best.problem.experiment)
        if variation or are_high or "variance" in large:
            findings.append(found.cells_may_differ("", variation=variation))
    left_out = {name: _cells_left_out(run) for name, run in runs.items()}
    if len(set(left_out.values())) > 1:
        findings.append(found.other_cells_left_out("", left_out))
    return findings + [
        replace(each, subject=name, message=f"{name}: {each.message}")
        for name, run in runs.items()
        for each in release_findings(run)
    ]


def _cells_left_out(run: Run) -> int:
    return round(sum(each.numbers["count"] for each in run.findings if each.code == "wrong-cells"))


def extrinsic_variation(experiment: Experiment) -> float | None:
    """The coefficient of variation between cells that the variances suggest, if they do.

    Where cells differ by a factor with that coefficient c, the Fano factor grows as c²·mean (Swain,
    Elowitz and Siggia, PNAS 99:12795, 2002). Bursts raise it whatever the mean.
    """
    by_observable = defaultdict(list)
    for point, own in experiment.points.items():
        mean, variance = own.get("mean") or 0.0, own.get("variance") or 0.0
        if mean > 0 and variance > 0:
            by_observable[point.observable].append((mean, variance / mean, point.n))
    slopes = []
    for points in (own for own in by_observable.values() if len(own) >= _FEWEST_POINTS):
        means, fano, n = np.array(points).T
        if np.ptp(means) == 0:
            continue
        weights = 1 / (fano * np.hypot(np.sqrt(2 / (n - 1)), _LEAST_NOISE))
        line, covariance = np.polyfit(means, fano, 1, w=weights, cov="unscaled")
        scatter = np.square(weights * (fano - np.polyval(line, means))).sum() / (len(means) - 2)
        if line[0] > _CLEAR_GROWTH * math.sqrt(covariance[0, 0] * max(1.0, scatter)):
            slopes.append(line[0])
    return math.sqrt(max(slopes) * experiment.cells_per_sample) if slopes else None


def describe_ranking(
    rows: Sequence[Evidence], runs: dict[str, Run], findings: Sequence[Finding]
) -> list[str]:
    """The verdict: which model the data favour, how surely, and what that does not show."""
    doubts = [f"{row.run}: {doubt}" for row in rows for doubt in row.doubts]
    if doubts:
        doubts.insert(0, "This ranking is not to be trusted, because these runs are not:")
    open_pairs = [
        f"The errors leave the order of {better.run} and {worse.run} open: their log evidences "
        f"differ by {better.log_evidence - worse.log_evidence:.2f} ± {_error(better, worse):.2f}."
        for better, worse in pairwise(rows)
        if _is_open(better, worse)
    ]
    lead = [] if _is_open(*rows[:2]) else [_lead(*rows[:2])]
    return [*doubts, *lead, *open_pairs, *warnings_of(findings), *_of_settings(runs), *_CAVEATS]


def _error(one: Evidence, other: Evidence) -> float:
    return math.hypot(one.error, other.error)


def _is_open(better: Evidence, worse: Evidence) -> bool:
    return better.log_evidence - worse.log_evidence <= _CLEAR * _error(better, worse)


def _lead(best: Evidence, second: Evidence) -> str:
    gap = best.log_evidence - second.log_evidence
    decimals = 1 if gap < math.log(10) else 0
    factor = f"{math.exp(gap):,.{decimals}f}" if gap < math.log(1e6) else "over a million"
    for least, strength in _STRENGTHS.items():
        if gap >= math.log(least):
            return (
                f"The data {strength} favour {best.run} over {second.run}, by a factor of {factor}."
            )
    return f"The data hardly tell {best.run} from {second.run}: it leads by a factor of {factor}."


def _of_settings(runs: dict[str, Run]) -> list[str]:
    sentences, earlier = [], list(runs.items())
    while earlier:
        name, run = earlier.pop()
        for other_name, other in earlier:
            if differences(other.problem, run.problem).keys() <= {"seed", "sampler.draws"}:
                sentences.append(
                    f"{other_name} and {name} are runs of one model, which so counts twice in "
                    "the probabilities."
                )
                break
    stated = [run.problem.settings.discrepancy for run in runs.values()]
    if any(each != stated[0] for each in stated):
        sentences.append("The runs differ in sampler.discrepancy, which counts as part of a model.")
    return sentences
