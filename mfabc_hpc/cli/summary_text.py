"""What is printed at the end of a run."""

from typing import Any

from mfabc_hpc.analysis.pooling import own_summaries
from mfabc_hpc.problem.outcomes import STORED
from mfabc_hpc.problem.wording import counted
from mfabc_hpc.report.result_tables import posterior_table
from mfabc_hpc.storage.loading import Run
from mfabc_hpc.workflows.reporting import duration

_WORDS = {"prior_rejected": "rejected by the prior"}


def summary_text(run: Run) -> str:
    summary = run.summary
    assert summary is not None
    epsilon = f" at ε = {summary['epsilon']:g}" if summary["epsilon"] else ""
    table = posterior_table(f"Posterior from {summary['method']}{epsilon}:", own_summaries(run))
    lines = ["", table.text(), "", _proposals(summary)]
    if summary["screen_miss_rate"] is not None:
        lines.append(
            f"A screen with no leak would have cut {summary['screen_miss_rate']:.1%} of it."
        )
    lines += [_cost(summary), *(f"Warning: {warning}" for warning in summary["warnings"])]
    return "\n".join(lines)


def _proposals(summary: dict[str, Any]) -> str:
    counts = summary["proposals"]
    shares = [
        f"{100 * counts[key] / counts['total']:.3g}% {_WORDS.get(key, key.replace('_', ' '))}"
        for key in (outcome.name.lower() for outcome in STORED)
        if counts[key]
    ]
    text = f"Of {counts['total']:,} proposals: {', '.join(shares)}."
    if summary["runaways"]:
        text += f" {summary['runaways']:,} of the rejected ran away."
    if summary["start_up_simulations"]:
        text += f"\nStart-up took {summary['start_up_simulations']:,} simulations."
    return text


def _cost(summary: dict[str, Any]) -> str:
    cost = summary["cost"]
    seconds, ranks = cost["wall_seconds"], cost["ranks"]
    events = f" and {cost['events'] / seconds / 1e6:,.0f} million events" if cost["events"] else ""
    return (
        f"Cost: {duration(seconds)} on {counted(ranks, 'rank')} "
        f"({duration(cost['cpu_seconds'])} of CPU), at "
        f"{summary['proposals']['total'] / seconds:,.0f} proposals{events} a second."
    )
