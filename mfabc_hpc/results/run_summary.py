"""A finished run's `summary.json`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from mfabc_hpc.engines.outcomes import STORED, Outcome
from mfabc_hpc.findings import Finding, warnings_of
from mfabc_hpc.findings.release import from_sentences
from mfabc_hpc.inference.fit import Posterior
from mfabc_hpc.results.fit_check import misfit_warnings
from mfabc_hpc.results.prior_check import bound_warnings
from mfabc_hpc.results.summary import as_found, convergence_warnings, summarise
from mfabc_hpc.runtime.storage.loading import SUMMARY_VERSION


def make_summary(posterior: Posterior) -> dict[str, Any]:
    run: Any = posterior.draws
    summaries = summarise(run)
    warnings = [*run.problem.findings, *convergence_warnings(run, summaries)]
    if not (run.problem.method.has_epsilon or run.problem.method.has_chains):
        warnings += bound_warnings(run)
    warnings += misfit_warnings(run)
    summaries = as_found(summaries, [posterior.summary])
    wall_seconds, cpu_seconds, events = posterior.cost.tolist()
    findings = [
        each if isinstance(each, Finding) else from_sentences([each])[0]
        for each in (*warnings, *posterior.findings)
    ]
    return {
        "format_version": SUMMARY_VERSION,
        "method": run.problem.settings.method,
        "epsilon": run.header.epsilon,
        "screen_leak": run.header.screen_leak,
        "parameters": {name: asdict(summary) for name, summary in summaries.items()},
        "proposals": _proposals(posterior.tally.sum(axis=0)),
        "proposals_after_burn_in": _proposals(posterior.tally[1]),
        "start_up_simulations": posterior.start_up_simulations,
        "screen_miss_rate": posterior.screen_miss_rate,
        "runaways": int(posterior.tally[:, Outcome.RAN_AWAY].sum()),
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
