"""What is printed at the end of a run."""

import textwrap
from dataclasses import replace
from typing import Any

from mfabc_hpc.common.wording import DISTRUST, TEXT_WIDTH, counted
from mfabc_hpc.engines.outcomes import STORED
from mfabc_hpc.report.result_tables import discrepancy_text, posterior_table
from mfabc_hpc.report.tables import Table
from mfabc_hpc.results.pooling import own_summaries
from mfabc_hpc.runtime.progress import duration
from mfabc_hpc.runtime.storage.loading import Run

_WORDS = {"prior_rejected": "rejected by the prior"}


def summary_text(run: Run) -> str:
    summary = run.summary
    assert summary is not None
    epsilon = f" at ε = {summary['epsilon']:g}" if summary["epsilon"] else ""
    table = posterior_table(f"Posterior from {summary['method']}{epsilon}:", own_summaries(run))
    if not run.problem.method.has_chains:
        table = _without_column(table, "R-hat")
    is_synthetic = summary["method"] == "synthetic-likelihood"
    lines = ["", table.text(), "", _findings(summary) if is_synthetic else _proposals(summary)]
    if summary["screen_miss_rate"] is not None:
        lines.append(
            f"A screen with no leak would have cut {summary['screen_miss_rate']:.1%} of it."
        )
    lines += [
        _cost(summary, "ensembles" if is_synthetic else "proposals"),
        *(f"Warning: {warning}" for warning in summary["warnings"]),
    ]
    return "\n".join(lines)


def _without_column(table: Table, title: str) -> Table:
    kept = [index for index, each in enumerate(table.header) if each != title]
    header, *rows = ([row[index] for index in kept] for row in (table.header, *table.rows))
    return replace(table, header=header, rows=rows)


def _findings(summary: dict[str, Any]) -> str:
    """What the synthetic likelihood did, and found beside the posterior."""
    is_doubted = any(warning.startswith(DISTRUST) for warning in summary["warnings"])
    verdict = "but failed a check: see below" if is_doubted else "and passed its test on fresh ones"
    paragraphs = (
        f"The synthetic likelihood simulated {summary['proposals']['total']:,} ensembles (repeats "
        f"of your experiment), {verdict}.",
        discrepancy_text(summary["discrepancy"]),
        f"Log evidence: {summary['log_evidence']:.2f} ± {summary['log_evidence_error']:.2f}. It "
        "means something only beside another model's for the same data, as `mfabc compare` shows.",
    )
    return "\n".join(textwrap.fill(each, TEXT_WIDTH, subsequent_indent="  ") for each in paragraphs)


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


def _cost(summary: dict[str, Any], unit: str) -> str:
    cost = summary["cost"]
    seconds, ranks = cost["wall_seconds"], cost["ranks"]
    millions = round(cost["events"] / seconds / 1e6)
    events = f" and {millions:,} million events" if millions else ""
    return (
        f"Cost: {duration(seconds)} on {counted(ranks, 'rank')} "
        f"({duration(cost['cpu_seconds'])} of CPU), at "
        f"{summary['proposals']['total'] / seconds:,.0f} {unit}{events} a second."
    )
