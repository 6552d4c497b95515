"""What a problem, a run and a sweep show of themselves, and what is printed as a run ends."""

from collections.abc import Mapping
from typing import Any

from mfabc_hpc.common.wording import counted, filled, printable
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.errors import MfabcError
from mfabc_hpc.findings import without_notes
from mfabc_hpc.report.display import Part, brief, first_findings, labelled
from mfabc_hpc.report.error_model import errors_found
from mfabc_hpc.report.problem_tables import model_tables, statistics_table
from mfabc_hpc.report.result_tables import posterior_table
from mfabc_hpc.report.tables import Table, number
from mfabc_hpc.results.summary import own_summaries
from mfabc_hpc.runtime.progress import duration
from mfabc_hpc.runtime.storage.loading import Run, Sweep

_MOST_PARAMETERS, _MOST_DATA_ROWS = 40, 8
_OUTCOME_WORDS = {"prior_rejected": "rejected by the prior"}  # where the key would not read well


def describe_problem(problem: Problem) -> list[Part]:
    """The model, the priors and the first of the data, as they were understood."""
    experiment = problem.experiment
    data = counted(sum(each.measured is not None for each in experiment.statistics), "statistic")
    if experiment.has_conditions:
        data += f" under {counted(len(experiment.conditions), 'condition')}"
    heading = (
        f"Problem from {problem.source}: {counted(len(problem.parameters), 'parameter')} to infer "
        f"from {data}, by {problem.settings.method} with seed {problem.seed}."
    )
    statistics = brief(statistics_table(problem), _MOST_DATA_ROWS, len(experiment.points))
    tables = [table for table in (*model_tables(problem), statistics) if table.rows]
    return [heading, *tables, *first_findings(problem.findings)]


def describe_run(run: Run) -> list[Part]:
    """A run's estimates and warnings or, until it finishes, its progress."""
    header = run.header
    draws = f"{max(0, run.rows_written - header.burn_in_rows):,}"
    if run.problem.method.has_chains:
        draws = f"{counted(header.chains, 'chain')} of {draws} draws after burn-in"
    else:
        draws += " weighted draws"
    heading = f"Run in {run.folder}: {_method_phrase(run)}, {draws}."
    try:
        warnings = first_findings(without_notes(run.findings))
        if run.summary is None:
            progress = f"{run.rows_written:,} of its {header.rows:,} rows are written."
            return [f"{heading} {progress}", *warnings]
        table = brief(posterior_table("Posterior:", own_summaries(run)), _MOST_PARAMETERS)
    except MfabcError as error:  # a display must not fail
        return [heading, f"Warning: {error}"]
    parts: list[Part] = [heading, table, *errors_found(run)]
    if evidence := _evidence(run.summary):
        parts.append(evidence)
    return [*parts, *warnings]


def describe_sweep(sweep: Sweep) -> list[Part]:
    """The state of each of a sweep's runs."""
    rows = [[name, _state(run)] for name, run in sweep.runs.items()]
    rows += map(list, sweep.unreadable.items())
    return [brief(Table(f"Sweep in {sweep.folder}:", ["Run", "State"], rows, text_columns=2))]


def _state(run: Run) -> str:
    try:
        if run.summary is None:
            return "not finished"
        warnings = len(run.warnings)
    except MfabcError as error:
        return str(error)
    return f"finished, with {counted(warnings, 'warning')}" if warnings else "finished"


def closing_text(run: Run) -> str:
    """What the command prints of a finished run: its estimates, its work, and every warning."""
    summary, method = run.summary, run.problem.method
    assert summary is not None
    title = f"Posterior from {_method_phrase(run)}:"
    table = posterior_table(title, own_summaries(run))
    account = method.account(summary)
    paragraphs = [account] if account else _proposals(summary)
    paragraphs += errors_found(run)
    if fit := summary.get("fit"):
        paragraphs.append(
            f"Fit: χ² = {fit['chi_square']:,.1f} with {fit['degrees_of_freedom']:,.0f} degrees of "
            f"freedom (tail probability {fit['tail_probability']:.2g})."
        )
    if evidence := _evidence(summary):
        paragraphs.append(
            f"{evidence}. It means something only beside another model's for the same data, as "
            "`mfabc compare` shows."
        )
    if (missed := summary["screen_miss_rate"]) is not None:
        paragraphs.append(f"A screen with no leak would have cut {missed:.1%} of it.")
    lines = [filled(each, indent="  ") for each in paragraphs]
    lines.append(_cost(summary, method.work_unit))
    # A warning keeps to one line, so that a search of a log finds all of it.
    lines += [printable(labelled(each)) for each in without_notes(run.findings)]
    return "\n".join(["", table.text(), "", *lines])


def _method_phrase(run: Run) -> str:
    method, epsilon = run.problem.settings.method, run.header.epsilon
    return f"{method} at ε = {epsilon:g}" if epsilon else method


def _evidence(summary: Mapping[str, Any]) -> str:
    if (evidence := summary.get("log_evidence")) is None:
        return ""
    return f"Log evidence: {evidence:.2f} ± {number(summary.get('log_evidence_error'), 2)}"


def _proposals(summary: Mapping[str, Any]) -> list[str]:
    counts = dict(summary["proposals"])
    total = counts.pop("total")
    shares = [
        f"{100 * count / total:.3g}% {_OUTCOME_WORDS.get(key, key.replace('_', ' '))}"
        for key, count in counts.items()
        if count
    ]
    paragraphs = [f"Of {total:,} proposals: {', '.join(shares)}."]
    if summary["runaways"]:
        paragraphs[0] += f" {summary['runaways']:,} of the rejected ran away."
    if summary["start_up_simulations"]:
        paragraphs.append(f"Start-up took {summary['start_up_simulations']:,} simulations.")
    return paragraphs


def _cost(summary: Mapping[str, Any], unit: str) -> str:
    cost = summary["cost"]
    seconds, ranks = cost["wall_seconds"], cost["ranks"]
    millions = round(cost["events"] / seconds / 1e6)
    events = f" and {millions:,} million events" if millions else ""
    return (
        f"Cost: {duration(seconds)} on {counted(ranks, 'rank')} "
        f"({duration(cost['cpu_seconds'])} of CPU), at "
        f"{summary['proposals']['total'] / seconds:,.0f} {unit}{events} a second."
    )
