"""What a problem, a run and a sweep show of themselves."""

from dataclasses import replace

from mfabc_hpc.common.wording import counted
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.errors import MfabcError
from mfabc_hpc.report.display import Part, brief, noted, warned
from mfabc_hpc.report.problem_tables import problem_tables
from mfabc_hpc.report.result_tables import discrepancy_text, posterior_table
from mfabc_hpc.report.tables import Table, number
from mfabc_hpc.results.pooling import own_summaries
from mfabc_hpc.runtime.storage.loading import Run, Sweep

_MOST_PARAMETERS, _MOST_DATA_ROWS = 40, 8


def describe_problem(problem: Problem) -> list[Part]:
    experiment = problem.experiment
    under = f" under {counted(len(experiment.conditions), 'condition')}" * experiment.has_conditions
    measured = sum(each.measured is not None for each in experiment.statistics)
    heading = (
        f"Problem from {problem.source}: {counted(len(problem.parameters), 'parameter')} to infer "
        f"from {counted(measured, 'statistic')}{under}, by {problem.settings.method} with seed "
        f"{problem.seed}."
    )
    tables = [
        brief(table, _MOST_DATA_ROWS, len(experiment.points)) if table.header else table
        for table in problem_tables(replace(problem, findings=()))
        if table.rows and "shares" not in table.header
    ]
    return [heading, *tables, *warned(problem.warnings), *noted(problem.notes)]


def describe_run(run: Run) -> list[Part]:
    header, method = run.header, run.problem.settings.method
    epsilon = f" at ε = {header.epsilon:g}" if header.epsilon else ""
    draws = f"{max(0, run.rows_written - header.burn_in_rows):,}"
    if run.problem.method.has_chains:
        draws = f"{counted(header.chains, 'chain')} of {draws} draws after burn-in"
    else:
        draws += " weighted draws"
    heading = f"Run in {run.folder}: {method}{epsilon}, {draws}."
    try:
        if run.summary is None:
            progress = f"{run.rows_written:,} of its {header.rows:,} rows are written."
            return [f"{heading} {progress}", *warned(run.warnings)]
        table = brief(posterior_table("Posterior:", own_summaries(run)), _MOST_PARAMETERS)
    except MfabcError as error:
        return [heading, *warned([str(error)])]
    evidence, error_of_it = map(run.summary.get, ("log_evidence", "log_evidence_error"))
    found = [] if evidence is None else [f"Log evidence: {evidence:.2f} ± {number(error_of_it, 2)}"]
    if sizes := run.summary.get("discrepancy"):
        found.insert(0, discrepancy_text(sizes))
    return [heading, table, *found, *warned(run.warnings)]


def describe_sweep(sweep: Sweep) -> list[Part]:
    rows = [[name, _state(run)] for name, run in sweep.runs.items()]
    rows += map(list, sweep.unreadable.items())
    return [brief(Table(f"Sweep in {sweep.folder}:", ["Run", "State"], rows, text_columns=2))]


def _state(run: Run) -> str:
    try:
        warnings = None if run.summary is None else run.summary["warnings"]
    except MfabcError as error:
        return str(error)
    if warnings is None:
        return "not finished"
    return f"finished, with {counted(len(warnings), 'warning')}" if warnings else "finished"
