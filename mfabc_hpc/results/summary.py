"""Each parameter's posterior in a few numbers, and whether the draws suffice for them.

A stored run keeps these in `summary.json`, with its findings and its cost.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mfabc_hpc.common.weights import kish_size
from mfabc_hpc.engines.outcomes import STORED, Outcome
from mfabc_hpc.findings import Finding, warnings_of
from mfabc_hpc.findings import results as found
from mfabc_hpc.results.diagnostics import FEWEST_DRAWS_PER_CHAIN, diagnose
from mfabc_hpc.results.draws import check_has_draws, finite_only, kept_rows, with_derived
from mfabc_hpc.results.prior_check import prior_findings
from mfabc_hpc.runtime.storage.draws import Draws
from mfabc_hpc.runtime.storage.loading import SUMMARY_VERSION, Run

if TYPE_CHECKING:
    from mfabc_hpc.inference.fit import Posterior

MAX_DRAWS, MAX_VALUES = 2_000_000, 8_000_000  # in memory at once
HIGHEST_R_HAT, LOWEST_ESS = 1.01, 400  # as Vehtari and others (2021) advise


@dataclass(frozen=True)
class ParameterSummary:
    """The posterior of one parameter, or of one derived value.

    Attributes:
        mean: Its mean.
        sd: Its standard deviation.
        q05: The lower end of its central 90% credible interval.
        q50: Its median.
        q95: The upper end of that interval.
        ess: The effective sample size, which is Kish's for weighted draws. It is None where chains
            are too short or constant.
        r_hat: R-hat. It is None for such chains too, and for weighted draws.
    """

    mean: float
    sd: float
    q05: float
    q50: float
    q95: float
    ess: float | None
    r_hat: float | None


def draw_limit(run: Draws) -> int:
    """How many draws are held in memory at once; fewer where there are many parameters."""
    return min(MAX_DRAWS, MAX_VALUES // (len(run.names) + len(run.problem.derived)))


def summarise(run: Run) -> dict[str, ParameterSummary]:
    """A stored run's summaries, from its draws."""
    check_has_draws(run)
    return with_stated_ess(summarise_all(run), [run.summary or {}])


def own_summaries(run: Run) -> dict[str, ParameterSummary]:
    """A stored run's summaries: those that it wrote on finishing, or else new ones."""
    if run.summary is None:
        return summarise(run)
    stored, names = run.summary["parameters"], (*run.names, *run.problem.derived)
    return {name: ParameterSummary(**stored[name]) for name in names if name in stored}


def summarise_all(run: Draws) -> dict[str, ParameterSummary]:
    """The summary of each parameter and derived value, in memory that does not grow with the run.

    A parameter's mean and sd use every draw of its chains. The rest use `draw_limit` evenly spaced
    draws at most.
    """
    weights, summaries = run.weights(draw_limit(run)), {}
    thinned = with_derived(run.problem, run.posterior(draw_limit(run)))
    for name, draws in finite_only(thinned).items():
        summaries[name] = summarise_draws(draws, weights)
        if weights is None and draws.shape[1] < kept_rows(run) and name in run.names:
            blocks = run.blocks(f"chains/{name}")
            mean, sd = combine_moments((part.size, *_moments(part)) for part in blocks)
            summaries[name] = replace(summaries[name], mean=mean, sd=sd)
    return summaries


def with_stated_ess(
    summaries: dict[str, ParameterSummary], repeats: Iterable[Mapping[str, Any]]
) -> dict[str, ParameterSummary]:
    """Cap each ESS at the `effective_draws` that the repeats' samplers state, if they do.

    Equal weights hide that draws depend on one another.
    """
    most = sum(each.get("effective_draws", math.inf) for each in repeats)
    return {
        name: replace(own, ess=own.ess and min(own.ess, most)) for name, own in summaries.items()
    }


def summarise_draws(draws: np.ndarray, weights: np.ndarray | None = None) -> ParameterSummary:
    """The summary of (chain, draw) values, with weights of the same shape if they have any."""
    quantiles = np.quantile(draws, [0.05, 0.5, 0.95], method="inverted_cdf", weights=weights)
    q05, q50, q95 = map(float, quantiles)
    ess, r_hat = diagnose(draws) if weights is None else (kish_size(weights), None)
    mean, sd = _moments(draws, weights)
    return ParameterSummary(mean, sd, q05, q50, q95, ess, r_hat)


def combine_moments(parts: Iterable[tuple[float, float, float]]) -> tuple[float, float]:
    """The mean and sd of a whole, from each part's size, mean and sd."""
    sizes, means, sds = np.array(list(parts)).T
    mean, between = _moments(means, sizes)
    return mean, math.sqrt(between**2 + np.average(sds**2, weights=sizes))


def convergence_findings(run: Draws, summaries: Mapping[str, ParameterSummary]) -> list[Finding]:
    """Each reason to doubt that the draws represent the posterior of the parameters."""
    problem, method, length = run.problem, run.problem.method, kept_rows(run)
    if method.has_chains and length < FEWEST_DRAWS_PER_CHAIN:
        is_thinned = problem.settings.thin > 1
        return [found.chains_too_short("", is_thinned, draws=length, needed=FEWEST_DRAWS_PER_CHAIN)]

    r_hats, sizes, findings = {}, {}, []
    for parameter in problem.parameters:
        name, summary = parameter.name, summaries[parameter.name]
        if summary.r_hat is not None and summary.r_hat > HIGHEST_R_HAT:
            r_hats[name] = summary.r_hat
        if summary.ess is not None and summary.ess < LOWEST_ESS:
            sizes[name] = summary.ess
        if method.has_chains and summary.r_hat is None:
            is_one_integer = parameter.prior == "integer" and summary.ess is None
            integer = summary.q50 if is_one_integer else None
            findings.append(found.never_moved(name, method.has_epsilon, integer=integer))
    if r_hats:
        highest = max(r_hats.values())
        findings.append(found.high_r_hat("", r_hats, limit=HIGHEST_R_HAT, highest=highest))
    if sizes:
        lowest = min(sizes.values())
        findings.append(found.low_ess("", sizes, method.length, limit=LOWEST_ESS, lowest=lowest))
    return findings


def derived_findings(run: Draws) -> list[Finding]:
    """A warning of each derived value that has no summary."""
    if not run.problem.derived:
        return []
    draws = with_derived(run.problem, run.posterior(draw_limit(run)))
    shares = {name: 1 - np.isfinite(own).mean() for name, own in draws.items()}
    return [found.derived_undefined(name, share=share) for name, share in shares.items() if share]


def summarise_posterior(posterior: Posterior) -> tuple[dict[str, ParameterSummary], list[Finding]]:
    """The summary of each parameter and derived value, and all the findings of the fit."""
    draws, problem = posterior.draws, posterior.problem
    summaries = summarise_all(draws)
    findings = [*problem.findings, *convergence_findings(draws, summaries)]
    # The wide posteriors of ABC often reach a bound, which `reduce` tells with their other limits.
    if not (problem.method.has_epsilon or problem.method.has_chains):
        of_priors = prior_findings(problem, draws.posterior())
        findings += [each for each in of_priors if each.code == "at-prior-bound"]
    findings += [*derived_findings(draws), *posterior.findings]
    return with_stated_ess(summaries, [posterior.summary]), findings


def make_summary(posterior: Posterior, of_fit: Iterable[Finding] = ()) -> dict[str, Any]:
    """The contents of `summary.json`. `of_fit` are from `predictive_check.fit_findings`."""
    summaries, findings = summarise_posterior(posterior)
    findings += of_fit
    header, tally = posterior.draws.header, posterior.tally
    wall_seconds, cpu_seconds, events = posterior.cost.tolist()
    return {
        "format_version": SUMMARY_VERSION,
        "method": posterior.problem.settings.method,
        "epsilon": header.epsilon,
        "screen_leak": header.screen_leak,
        "parameters": {name: asdict(summary) for name, summary in summaries.items()},
        "proposals": _proposals(tally.sum(axis=0)),
        "proposals_after_burn_in": _proposals(tally[1]),
        "start_up_simulations": posterior.start_up_simulations,
        "screen_miss_rate": posterior.screen_miss_rate,
        "runaways": int(tally[:, Outcome.RAN_AWAY].sum()),
        "log_evidence": None,
        "log_evidence_error": None,
        **posterior.summary,
        "cost": {
            "wall_seconds": wall_seconds,
            "cpu_seconds": cpu_seconds,
            "events": int(events),
            "ranks": posterior.ranks,
        },
        "findings": [each.to_json() for each in findings],
        "warnings": list(warnings_of(findings)),
    }


def _proposals(tally: np.ndarray) -> dict[str, int]:
    counts = {outcome.name.lower(): int(tally[outcome]) for outcome in STORED}
    counts["rejected"] += int(tally[Outcome.RAN_AWAY])
    return {"total": sum(counts.values()), **counts}


def _moments(values: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, float]:
    # Measuring from one of the values makes a constant's sd exactly zero.
    origin = float(values.flat[0])
    offsets = values - origin
    shift = float(np.average(offsets, weights=weights))
    offsets -= shift
    return origin + shift, math.sqrt(np.average(np.square(offsets, out=offsets), weights=weights))
