"""Models of the same data, ranked by their evidences."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mfabc_hpc.data.experiment import Experiment, Statistic
from mfabc_hpc.data.record import differences
from mfabc_hpc.errors import InputError, argument, override
from mfabc_hpc.results.draws import reasons_to_distrust
from mfabc_hpc.runtime.storage.loading import Run

_CLEAR = 2.0  # standard errors of a difference
_STRENGTHS = {100: "very strongly", 10: "strongly", 3: "moderately"}  # by the least Bayes factor
_ROUNDING = 1e-9  # a table that was saved again may differ in its last digits
_CAVEATS = (
    "An evidence depends on the widths of the priors: a prior that is ten times wider than the "
    "data need costs its model a factor of up to ten. The probabilities take the models as equally "
    "likely beforehand, and one of them as true.",
    "The ranking holds only for the fitted statistics. Other statistics of the same cells may "
    "order the models differently, and the best of them may still not fit: see `mfabc reduce`.",
)


@dataclass(frozen=True)
class Evidence:
    """`error` is the standard error of `log_evidence`. `doubts` are the run's own."""

    run: str
    log_evidence: float
    error: float
    probability: float
    doubts: tuple[str, ...]


def rank_runs(runs: dict[str, Run]) -> list[Evidence]:
    """The best comes first. Runs that cannot be compared are refused."""
    logs, errors = np.array([_evidence_of(name, run) for name, run in runs.items()]).T
    (first_name, first), *others = runs.items()
    for name, run in others:
        if difference := data_difference(first.problem.experiment, run.problem.experiment):
            raise InputError(
                f"{first_name} and {name} cannot be compared, because their data differ: "
                f"{difference}. Fit each model to the same table, with the same statistics."
            )
    odds = np.exp(logs - logs.max())
    numbers = np.column_stack([logs, errors, odds / odds.sum()]).tolist()
    rows = [
        Evidence(name, log, error, probability, tuple(reasons_to_distrust(run)))
        for (name, run), (log, error, probability) in zip(runs.items(), numbers, strict=True)
    ]
    return sorted(rows, key=lambda row: -row.log_evidence)


def _evidence_of(name: str, run: Run) -> tuple[float, float]:
    if run.summary is None:
        raise InputError(
            f"{name}: this run is not finished. Continue it with {argument('resume', True)}."
        )
    if run.summary.get("log_evidence") is None:
        raise InputError(
            f"{name}: this run has no evidence, since {run.problem.settings.method} gives none. "
            f"Run it with {override('sampler.method', 'synthetic-likelihood')}."
        )
    return run.summary["log_evidence"], run.summary["log_evidence_error"]


def data_difference(one: Experiment, other: Experiment) -> str | None:
    """The first that there is. What an observable stands for belongs to the model."""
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


def describe_ranking(rows: Sequence[Evidence], runs: dict[str, Run]) -> list[str]:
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
    return [*doubts, *lead, *open_pairs, *_of_settings(runs), *_CAVEATS]


def _error(one: Evidence, other: Evidence) -> float:
    return math.hypot(one.error, other.error)


def _is_open(better: Evidence, worse: Evidence) -> bool:
    return better.log_evidence - worse.log_evidence <= _CLEAR * _error(better, worse)


def _lead(best: Evidence, second: Evidence) -> str:
    gap = best.log_evidence - second.log_evidence
    factor = f"{math.exp(gap):,.{int(gap < 2.3)}f}" if gap < math.log(1e6) else "over a million"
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
