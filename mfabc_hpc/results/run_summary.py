"""A fit's summary, which a stored run keeps as `summary.json`. It needs no folder."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from mfabc_hpc.engines.outcomes import STORED, Outcome
from mfabc_hpc.findings import Finding, warnings_of
from mfabc_hpc.inference.fit import Posterior
from mfabc_hpc.results.prior_check import prior_findings
from mfabc_hpc.results.summary import (
    ParameterSummary,
    convergence_findings,
    derived_findings,
    summarise_all,
    with_stated_ess,
)
from mfabc_hpc.runtime.storage.loading import SUMMARY_VERSION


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
