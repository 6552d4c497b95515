"""From stored runs to posteriors, tables, figures and a report. This needs no MPI."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.wording import printable
from mfabc_hpc.errors import InputError, MfabcError
from mfabc_hpc.report.display import Part, Shown
from mfabc_hpc.report.error_model import error_tables
from mfabc_hpc.report.export import write_posterior
from mfabc_hpc.report.figures.gallery import save_figures
from mfabc_hpc.report.output_folder import publish, staging
from mfabc_hpc.report.page import Contents, write_report
from mfabc_hpc.report.result_tables import (
    comparison_records,
    comparison_tables,
    fit_records,
    fit_table,
    identifiability_records,
    identifiability_tables,
    provenance_tables,
    summary_records,
    summary_table,
)
from mfabc_hpc.report.tables import Table, write_csv
from mfabc_hpc.results.baselines import choose_baselines
from mfabc_hpc.results.conclusion import (
    Finding,
    GroupSummary,
    answer,
    assess,
    discrepancy_findings,
    fit_finding,
    gaps,
    posterior_findings,
    ridge_findings,
    stray_fit,
)
from mfabc_hpc.results.discrepancy import discrepancies_of
from mfabc_hpc.results.groups import Group, group_runs, leading_group, select_runs
from mfabc_hpc.results.identifiability import identify
from mfabc_hpc.results.pooling import PooledDraws, pool_group
from mfabc_hpc.results.predictive_check import PredictiveCheck, fit_record
from mfabc_hpc.runtime.progress import Reporter

PathLike = str | os.PathLike[str]
PREDICTIVE_DRAWS, IDENTIFYING_DRAWS = 1000, 4000


@dataclass(frozen=True, repr=False)
class Reduction(Shown):
    """What `reduce` wrote and found.

    Attributes:
        out: The folder that it wrote in.
        files: Each file that it wrote.
        verdict: What it found, as sentences.
        table: The posteriors, and any comparison of methods, as text for a terminal.
    """

    out: Path
    files: list[Path]
    verdict: list[str]
    table: str

    def _parts(self) -> list[Part]:
        return [*self.verdict, self.table, f"The report is {self.out / 'report.html'}"]


@dataclass(frozen=True)
class _Fit:
    """The predictive check, or as much of it as could be done."""

    prediction: PredictiveCheck | None = None
    tables: list[Table] = field(default_factory=list)
    findings: Sequence[Finding] = ()


def reduce(
    folders: PathLike | Iterable[PathLike], out: PathLike | None = None, *, quiet: bool = False
) -> Reduction:
    """Pool, compare, check and draw the runs of one problem, and write a report on them.

    Args:
        folders: A run or a sweep, or several, each as its object or its folder.
        out: The folder to write in. By default it is the one given or, where there are several,
            `reduced` beside the first. A file of the user's is never replaced.
        quiet: Show no progress.

    Returns:
        The files and the verdict. Begin with `report.html`.

    Raises:
        InputError: A run cannot be read, none has draws yet, the runs are of different problems,
            or two repeats share a seed.
        MfabcError: The files cannot be written.
    """
    paths = _paths(folders)
    with Reporter(not quiet), doing("summarising the runs"):
        return _reduce(paths, _default_out(paths) if out is None else Path(out))


def _reduce(paths: Sequence[Path], out: Path) -> Reduction:
    selection = select_runs(paths)
    groups = group_runs(selection)
    with staging(out) as staged:
        leader = pool_group(leading_group(groups))
        problem = leader.group.problem
        assessments = _assess_and_export(staged, groups, leader)
        write_csv(staged / "posterior_summary.csv", summary_records(assessments))
        summaries = [summary_table(assessment) for assessment in assessments]
        comparisons = _write_kl_table(staged, assessments) if len(selection.runs) > 1 else []
        fit = _check_fit(staged, leader)
        identified = identify(problem.parameters, leader.sample(IDENTIFYING_DRAWS))
        errors = discrepancies_of(leader.group.runs[0]), problem.experiment.traits.replicates
        findings = [
            *fit.findings,
            *discrepancy_findings(*errors),
            *ridge_findings(identified),
            *posterior_findings(assessments, fit.prediction),
            *gaps(assessments, selection.left_out),
        ]
        leading = next(each for each in assessments if each.group is leader.group)
        contents = Contents(
            leading,
            answer(leading, assessments, identified, fit.prediction, findings),
            findings,
            fit.prediction.check if fit.prediction else None,
            save_figures(staged / "figures", leader, assessments, fit.prediction),
            {
                "The fit, statistic by statistic": [
                    *error_tables(leader.group.runs[0]),
                    *fit.tables,
                ],
                "Posterior summaries": summaries,
                "What the data cannot tell": identifiability_tables(identified),
                "Methods compared": comparisons,
                "Runs, settings and software": provenance_tables(groups),
            },
        )
        write_report(staged / "report.html", contents)
        verdict = [printable(finding.sentence) for finding in findings]
        record = {
            "verdict": verdict,
            "fit": fit_record(problem, fit.prediction),
            "identifiability": identifiability_records(identified),
        }
        files, notes = publish(staged, out, record)
    table = "\n\n".join(table.text() for table in (*summaries, *comparisons))
    return Reduction(out, files, verdict + [printable(note) for note in notes], table)


def _paths(folders: PathLike | Iterable[PathLike]) -> list[Path]:
    given = [folders] if isinstance(folders, str | os.PathLike) else list(folders)
    if not given:
        raise InputError("reduce needs the folder of at least one run or sweep.")
    return [Path(folder) for folder in given]


def _default_out(paths: Sequence[Path]) -> Path:
    first = paths[0] if paths[0].is_dir() else paths[0].parent
    return first if len(paths) == 1 else first.resolve().parent / "reduced"


def _assess_and_export(
    folder: Path, groups: Sequence[Group], leader: PooledDraws
) -> list[GroupSummary]:
    """Only the leader's and the baselines' draws stay in memory while the others pass through."""
    baselines = {
        key: leader if group is leader.group else pool_group(group)
        for key, group in choose_baselines(groups).items()
    }
    held = {pooled.group.label: pooled for pooled in (leader, *baselines.values())}
    assessments = []
    for group in groups:
        pooled = held.get(group.label) or pool_group(group)
        name = "posterior.nc" if pooled is leader else f"other_posteriors/{group.file_stem}.nc"
        (folder / name).parent.mkdir(exist_ok=True)
        write_posterior(folder / name, pooled)
        assessments.append(assess(pooled, baselines))
    return assessments


def _write_kl_table(folder: Path, assessments: Sequence[GroupSummary]) -> list[Table]:
    rows = [assessment.comparison for assessment in assessments]
    tables = comparison_tables(rows, choose_baselines([row.group for row in rows]))
    write_csv(folder / "kl_table.csv", comparison_records(rows))
    markdown = "\n".join(table.markdown() for table in tables)
    (folder / "kl_table.md").write_text(markdown, encoding="utf-8")
    return tables


def _check_fit(folder: Path, pooled: PooledDraws) -> _Fit:
    from mfabc_hpc.results.fit_check import simulate_fit

    problem, discrepancies = pooled.group.problem, discrepancies_of(pooled.group.runs[0])
    sizes: dict[str, Any] = {each.kind: each.size for each in discrepancies}
    if sizes:
        problem = replace(problem, settings=replace(problem.settings, discrepancy=sizes))
    draws = pooled.sample(PREDICTIVE_DRAWS)
    try:
        prediction = simulate_fit(problem, pooled.group.recipe.epsilon, draws, discrepancies)
    except MfabcError as error:
        return _Fit(findings=[fit_finding(problem.experiment, None, str(error))])
    records = fit_records(problem.experiment, prediction)
    write_csv(folder / "predictive_check.csv", records)
    findings = [stray_fit(problem.names, prediction.best_fit)] if prediction.misses_best_fit else []
    findings.append(fit_finding(problem.experiment, prediction.check, None, bool(sizes)))
    return _Fit(prediction, [fit_table(records)], findings)
