"""A finished run's `summary.json`."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from mfabc_hpc.engines.outcomes import STORED, Outcome
from mfabc_hpc.findings import Finding, warnings_of
from mfabc_hpc.findings.release import from_sentences
from mfabc_hpc.inference.fit import Sampled
from mfabc_hpc.inference.objective import Objective
from mfabc_hpc.inference.steadiness import steadiness_warnings, unsettled_warning
from mfabc_hpc.results.prior_check import bound_warnings
from mfabc_hpc.results.summary import as_found, convergence_warnings, summarise
from mfabc_hpc.runtime.storage.loading import SUMMARY_VERSION, Run

LARGE_MISS_RATE = 0.2


def make_summary(run: Run, sampled: Sampled, cost: np.ndarray, ranks: int) -> dict[str, Any]:
    summaries, miss_rate = summarise(run), _screen_miss_rate(run, sampled.objective)
    warnings = [*run.problem.warnings, *convergence_warnings(run, summaries)]
    if not (run.problem.method.has_epsilon or run.problem.method.has_chains):
        warnings += bound_warnings(run)
    if runaways := sampled.tally[1, Outcome.RAN_AWAY]:
        is_steady = run.problem.network.steady_state
        warnings.append((unsettled_warning if is_steady else sampled.objective.runaways)(runaways))
    if run.problem.network.steady_state:
        warnings += steadiness_warnings(run, sampled.objective.simulates)
    if miss_rate is not None and miss_rate > LARGE_MISS_RATE:
        warnings.append(
            f"{miss_rate:.0%} of the posterior lies outside the mean-first screen. The leak makes "
            "up for that, but screen_leak = 0 would bias this problem, and mean_first = false may "
            "sample it faster."
        )
    summaries = as_found(summaries, [sampled.summary])
    wall_seconds, cpu_seconds, events = cost.tolist()
    findings = [
        each if isinstance(each, Finding) else from_sentences([each])[0]
        for each in (*warnings, *sampled.findings, *sampled.objective.findings())
    ]
    return {
        "format_version": SUMMARY_VERSION,
        "method": run.problem.settings.method,
        "epsilon": run.header.epsilon,
        "screen_leak": run.header.screen_leak,
        "parameters": {name: asdict(summary) for name, summary in summaries.items()},
        "proposals": _proposals(sampled.tally.sum(axis=0)),
        "proposals_after_burn_in": _proposals(sampled.tally[1]),
        "start_up_simulations": sampled.start_up_simulations,
        "screen_miss_rate": miss_rate,
        "runaways": int(sampled.tally[:, Outcome.RAN_AWAY].sum()),
        "log_evidence": None,
        "log_evidence_error": None,
        **sampled.summary,
        "cost": {
            "wall_seconds": wall_seconds,
            "cpu_seconds": cpu_seconds,
            "events": int(events),
            "ranks": ranks,
        },
        "findings": [each.to_json() for each in findings],
        "warnings": list(warnings_of(findings)),
    }


def _proposals(tally: np.ndarray) -> dict[str, int]:
    counts = {outcome.name.lower(): int(tally[outcome]) for outcome in STORED}
    counts["rejected"] += int(tally[Outcome.RAN_AWAY])
    return {"total": sum(counts.values()), **counts}


def _screen_miss_rate(run: Run, objective: Objective) -> float | None:
    """The share of the posterior that a screen with no leak would have cut."""
    if not (objective.leak and objective.screen):
        return None
    is_outside = partial(objective.screen.is_outside, epsilon=objective.epsilon)
    column = "steps/screen_distance"
    if (weights := run.weights()) is not None:
        return float(np.average(is_outside(run.read(column)), weights=weights))
    counts = [(is_outside(part).sum(), part.size) for part in run.blocks(column)]
    outside, total = np.sum(counts, axis=0)
    return float(outside / total)
