"""What is printed at the end of a run."""

from __future__ import annotations

from typing import Any

from mfabc_hpc.storage.loading import Run
from mfabc_hpc.workflows.describing import table
from mfabc_hpc.workflows.reporting import duration

_OUTCOMES = {
    "prior_rejected": "rejected by the prior",
    "screened_out": "screened out",
    "stopped_early": "stopped early",
    "rejected": "rejected",
    "accepted": "accepted",
}
_COLUMNS = {
    "mean": ("mean", ".4g"),
    "sd": ("sd", ".3g"),
    "q05": ("5%", ".4g"),
    "q50": ("median", ".4g"),
    "q95": ("95%", ".4g"),
    "r_hat": ("R-hat", ".3f"),
    "ess": ("ESS", ",.0f"),
}


def summary_text(run: Run) -> str:
    summary = run.summary
    assert summary is not None
    rows = [["", *(heading for heading, _ in _COLUMNS.values())]]
    for name, values in summary["parameters"].items():
        cells = (
            "-" if values[k] is None else format(values[k], f) for k, (_, f) in _COLUMNS.items()
        )
        rows.append([name, *cells])
    epsilon = summary["epsilon"]
    source = (
        "from the likelihood" if epsilon is None else f"from {summary['method']} at ε = {epsilon:g}"
    )
    lines = ["", f"Posterior {source}:", table(rows, numeric=True), "", _proposals(summary)]
    if summary["screen_miss_rate"] is not None:
        lines.append(
            f"A screen with no leak would have cut {summary['screen_miss_rate']:.1%} of it."
        )
    lines += [_cost(summary), *(f"Warning: {warning}" for warning in summary["warnings"])]
    return "\n".join(lines)


def _proposals(summary: dict[str, Any]) -> str:
    counts = summary["proposals"]
    shares = [
        f"{100 * counts[key] / counts['total']:.3g}% {words}"
        for key, words in _OUTCOMES.items()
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
        f"Cost: {duration(seconds)} on {ranks} rank{'s' * (ranks > 1)} "
        f"({duration(cost['cpu_seconds'])} of CPU), at "
        f"{summary['proposals']['total'] / seconds:,.0f} proposals{events} a second."
    )
