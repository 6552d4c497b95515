"""A finished run's `summary.json`."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from mfabc_hpc.analysis.summary import convergence_warnings, summarise
from mfabc_hpc.samplers import steps
from mfabc_hpc.storage.header import Outcome
from mfabc_hpc.storage.loading import SUMMARY_VERSION, Run
from mfabc_hpc.workflows.sampling import Sampled

LARGE_MISS_RATE = 0.2


def make_summary(run: Run, sampled: Sampled, cost: np.ndarray, ranks: int) -> dict[str, Any]:
    summaries, miss_rate = summarise(run), _screen_miss_rate(run)
    warnings = convergence_warnings(run, summaries) + _runaway_warnings(run, sampled.tally[1])
    if miss_rate is not None and miss_rate > LARGE_MISS_RATE:
        warnings.append(
            f"{miss_rate:.0%} of the posterior lies outside the mean-first screen. The leak makes "
            "up for that, but screen_leak = 0 would bias this problem, and mean_first = false may "
            "sample it faster."
        )
    wall_seconds, cpu_seconds, events = cost.tolist()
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
        "runaways": int(sampled.tally[:, steps.RAN_AWAY].sum()),
        "cost": {
            "wall_seconds": wall_seconds,
            "cpu_seconds": cpu_seconds,
            "events": int(events),
            "ranks": ranks,
        },
        "warnings": warnings + sampled.warnings,
    }


def _proposals(tally: np.ndarray) -> dict[str, int]:
    counts = {outcome.name.lower(): int(tally[outcome]) for outcome in Outcome}
    counts["rejected"] += int(tally[steps.RAN_AWAY])
    return {"total": sum(counts.values()), **counts}


def _screen_miss_rate(run: Run) -> float | None:
    """The share of the posterior that a screen with no leak would have cut."""
    if not run.header.screen_leak or run.header.epsilon is None:
        return None
    bound = run.problem.settings.screen_fraction * run.header.epsilon
    if (weights := run.weights()) is not None:
        return float(np.average(run.read("steps/screen_distance") > bound, weights=weights))
    counts = [((part > bound).sum(), part.size) for part in run.blocks("steps/screen_distance")]
    outside, total = np.sum(counts, axis=0)
    return float(outside / total)


def _runaway_warnings(run: Run, tally: np.ndarray) -> list[str]:
    if not (count := tally[steps.RAN_AWAY]):
        return []
    if run.header.epsilon is None:
        return [
            f"The moment equations could not be solved for {count:,} proposals, which were "
            "rejected. That may have shaped the posterior: compare it with ABC's."
        ]
    return [
        f"{count:,} proposals were rejected because a trajectory took more than "
        f"{run.problem.settings.max_events:,} events while its ensemble could still fit. That may "
        "have shaped the posterior: raise sampler.max_events, and compare."
    ]
