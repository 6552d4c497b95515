"""How often intervals hold the truth, over data sets simulated from the prior.

A right posterior's mass below the truth is uniform over such data sets (Cook, Gelman and Rubin,
JCGS 15:675, 2006), so each central interval holds the truth as often as it claims.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.common.weights import resample
from mfabc_hpc.common.wording import counted, joined
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.findings import distrust_of, without_figures
from mfabc_hpc.results.draws import with_derived
from mfabc_hpc.results.identifiability import LOOSE_WIDTH, relative_width, width
from mfabc_hpc.results.summary import summarise_posterior
from mfabc_hpc.runtime.storage.repeats import Repeat

if TYPE_CHECKING:
    from mfabc_hpc.inference.fit import Posterior

_MOST_DRAWS = 20_000  # of a posterior, or of the prior
_FALSE_ALARM_RATE = 0.02  # for all the parameters and both intervals together
_FEWEST_TO_REASSURE = 30
_BARELY_NARROWED = 0.7  # of the prior's interval
_MOST_CAUSES = 3


@dataclass(frozen=True)
class Coverage:
    """A row of `calibration.csv`. Errors are standard errors, and what is unknown is NaN."""

    parameter: str
    coverage_50: float
    coverage_90: float
    coverage_50_error: float
    coverage_90_error: float
    relative_width: float  # the median of the 90% interval's width over the prior's
    coverage_90_trusted: float  # without the fits that distrusted themselves
    fitted: int
    distrusted: int
    failed: int


def score_repeat(
    number: int, truth: list[float], posterior: Posterior, random: np.random.Generator
) -> Repeat:
    """Where the true parameters lie in a posterior, and then where their derived values do."""
    problem, weights = posterior.problem, posterior.draws.weights(_MOST_DRAWS)
    stored = with_derived(problem, posterior.draws.posterior(_MOST_DRAWS))
    draws = {name: own.ravel().astype(float) for name, own in stored.items()}
    weights = np.ones(len(draws[problem.names[0]])) if weights is None else weights.ravel()
    pairs = zip(_with_derived_values(problem, truth), draws.values(), strict=True)
    ranks = [rank_of(value, own, weights, random.random()) for value, own in pairs]
    equal = resample(weights, len(weights))
    widths = [relative_width(each, draws[each.name][equal]) for each in problem.parameters]
    widths += [
        _width_over(draws[name][equal], own) for name, own in _derived_prior(problem).items()
    ]
    doubts = distrust_of(summarise_posterior(posterior)[1])
    return Repeat(number, truth, ranks, widths, [each.message for each in doubts])


def with_derived_truths(problem: Problem, repeats: Sequence[Repeat]) -> list[Repeat]:
    """The repeats, with the true derived values, which are not stored since they may be NaN."""
    return [replace(each, truth=_with_derived_values(problem, each.truth)) for each in repeats]


def _with_derived_values(problem: Problem, values: Sequence[float]) -> list[float]:
    by_name = dict(zip(problem.names, np.array(values)[:, None], strict=True))
    return [float(own[0]) for own in with_derived(problem, by_name).values()]


def _derived_prior(problem: Problem) -> dict[str, np.ndarray]:
    """The derived values at draws from the priors."""
    from mfabc_hpc.inference.coordinates import Coordinates

    if not problem.derived:
        return {}
    coordinates, random = Coordinates(problem.parameters), generator(0, Purpose.CALIBRATION)
    values = coordinates.values(coordinates.draw(random, _MOST_DRAWS))
    draws = with_derived(problem, dict(zip(problem.names, values.T, strict=True)))
    return {name: draws[name] for name in problem.derived}


def _width_over(draws: np.ndarray, prior: np.ndarray) -> float:
    """As `relative_width`, from the prior's draws. It is in logarithms where all are positive."""
    both = [each[np.isfinite(each)] for each in (draws, prior)]
    if not all(map(len, both)):
        return 1.0
    is_positive = all(each.min() > 0 for each in both)
    own, of_prior = (width(np.log(each) if is_positive else each) for each in both)
    return own / of_prior if of_prior else 1.0


def rank_of(truth: float, draws: np.ndarray, weights: np.ndarray | None, chance: float) -> float:
    """The mass below the truth. An integer's own mass is split by `chance`, which is uniform."""
    return float(np.average((draws < truth) + chance * (draws == truth), weights=weights))


def coverages(names: Sequence[str], repeats: Sequence[Repeat]) -> list[Coverage]:
    """A row for each name. A repeat at whose truth a derived value is undefined fails for it."""
    rows = []
    for index, name in enumerate(names):
        fitted = [each for each in repeats if not (each.failure or math.isnan(each.truth[index]))]
        is_trusted = np.array([not each.doubts for each in fitted], bool)
        counts = len(fitted), int(sum(~is_trusted)), len(repeats) - len(fitted)
        # The level of the narrowest central interval that holds the truth.
        level = np.array([abs(2 * each.ranks[index] - 1) for each in fitted])
        widths = [each.relative_widths[index] for each in fitted] or [math.nan]
        shares = _share(level <= 0.5), _share(level <= 0.9)
        errors = _error(level <= 0.5), _error(level <= 0.9)
        trusted = _share(level[is_trusted] <= 0.9)
        rows.append(Coverage(name, *shares, *errors, float(np.median(widths)), trusted, *counts))
    return rows


def _share(hits: np.ndarray) -> float:
    return float(hits.mean()) if len(hits) else math.nan


def _error(hits: np.ndarray) -> float:
    """A coverage's standard error. Half a hit and half a miss give a perfect score one too."""
    share = (hits.sum() + 0.5) / (len(hits) + 1)
    return math.sqrt(share * (1 - share) / len(hits)) if len(hits) else math.nan


def describe_calibration(rows: Sequence[Coverage], repeats: Sequence[Repeat]) -> list[str]:
    """The verdict: whether the intervals are honest, what the design finds, and what went wrong."""
    if not rows[0].fitted:
        return ["Nothing can be said of the intervals.", *_mishaps(rows, repeats)]
    rows = [row for row in rows if row.fitted]
    return [
        *_honesty(rows),
        *_what_is_found(rows),
        *_mishaps(rows, repeats),
        "These are averages over the prior, for data that follow the model. They do not say "
        "whether your data do.",
    ]


def _honesty(rows: Sequence[Coverage]) -> list[str]:
    from scipy.special import bdtr

    limit, sentences = _FALSE_ALARM_RATE / (4 * len(rows)), []
    for row in rows:
        count = row.fitted
        hits = {0.5: round(row.coverage_50 * count), 0.9: round(row.coverage_90 * count)}
        held = (
            f"the 90% interval held the truth in {row.coverage_90:.0%} of the data sets, and the "
            f"50% interval in {row.coverage_50:.0%}."
        )
        if any(bdtr(own, count, level) < limit for level, own in hits.items()):
            sentences.append(f"The intervals of {row.parameter} are too narrow, or shifted: {held}")
        elif any(bdtr(count - own, count, 1 - level) < limit for level, own in hits.items()):
            sentences.append(f"The intervals of {row.parameter} are wider than need be: {held}")
    if sentences:
        return sentences
    if (count := rows[0].fitted) < _FEWEST_TO_REASSURE:
        return [f"With {counted(count, 'fit')} it is too early to call the intervals honest."]
    shares = sorted(row.coverage_90 for row in rows)
    span = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (shares[0], shares[-1])))
    scope = " in those that could be fitted" if rows[0].failed else ""
    return [
        f"The intervals are honest{scope}, as far as {count:,} data sets can show: the 90% "
        f"intervals held the truth in {span} of them, where chance allows "
        f"90 ± {200 * math.sqrt(0.09 / count):.0f}%."
    ]


def _what_is_found(rows: Sequence[Coverage]) -> list[str]:
    phrases = defaultdict(list)
    for row in rows:
        grade = bisect_left((LOOSE_WIDTH, _BARELY_NARROWED), row.relative_width)
        phrases[grade].append(f"{row.parameter} ({100 * row.relative_width:.3g}%)")
    verbs = "finds", "only narrows", "cannot find"
    clauses = [f"{verbs[grade]} {joined(own)}" for grade, own in sorted(phrases.items())]
    return [
        f"This design {'; it '.join(clauses)}. In brackets is the usual width of the 90% interval, "
        "as a share of the prior's."
    ]


def _mishaps(rows: Sequence[Coverage], repeats: Sequence[Repeat]) -> list[str]:
    sentences, total = [], counted(len(repeats), "repeat")
    if failures := [each.failure for each in repeats if each.failure]:
        sentences.append(
            f"{len(failures):,} of {total} failed, and are in no figure above. They may be the "
            f"hardest cases, so the coverage may be too kind. {_causes(failures)}"
        )
    if doubts := [each.doubts[0] for each in repeats if each.doubts]:
        least = min(row.coverage_90_trusted for row in rows)
        rest = (
            "" if math.isnan(least) else f" Without them, the lowest 90% coverage is {least:.0%}."
        )
        sentences.append(
            f"{len(doubts):,} of {total} warned of their own posterior. They are counted in the "
            f"figures above.{rest} {_causes(doubts)}"
        )
    return sentences


def _causes(messages: Sequence[str]) -> str:
    """The commonest reasons among these messages, which may differ in their figures alone."""
    by_cause = defaultdict(list)
    for message in messages:
        by_cause[without_figures(message)].append(message)
    commonest = sorted(by_cause.values(), key=len, reverse=True)[:_MOST_CAUSES]
    shown = [f'{len(own):,} like "{own[0].removesuffix(".")}"' for own in commonest]
    return f"There were {joined(shown)}. repeats.csv has them all."
