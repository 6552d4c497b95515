"""From stored runs to posteriors, tables, figures and a report. This needs no MPI."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.wording import printable
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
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
from mfabc_hpc.results.conclusion import GroupSummary, conclude, summarise_group
from mfabc_hpc.results.groups import Group, group_runs, leading_group, select_runs
from mfabc_hpc.results.identifiability import identify
from mfabc_hpc.results.pooling import PooledDraws, pool_group
from mfabc_hpc.results.predictive_check import PredictiveCheck, check_posterior, fit_record
from mfabc_hpc.runtime.progress import Reporter

PathLike = str | os.PathLike[str]
IDENTIFYING_DRAWS = 4000


@dataclass(frozen=True, repr=False)
class Reduction(Shown):
    """What `reduce` wrote and found.

    Attributes:
        out: The folder that it wrote in.
        files: Each file that it wrote.
        verdict: What it found, as sentences.
        table: The posteriors, and any comparison of methods, as text for a terminal.
        findings: What it found, each with its code and severity.
    """

    out: Path
    files: list[Path]
    verdict: list[str]
    table: str
    findings: tuple[Finding, ...] = ()

    def _parts(self) -> list[Part]:
        return [*self.verdict, self.table, f"The report is {self.out / 'report.html'}"]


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
        by_group = _summarise_and_export(staged, groups, leader)
        write_csv(staged / "posterior_summary.csv", summary_records(by_group))
        summaries = [summary_table(each) for each in by_group]
        comparisons = _write_kl_table(staged, by_group) if len(selection.runs) > 1 else []
        fit, simulated = check_posterior(leader.group.runs, leader.group.recipe.epsilon)
        fit_tables = _write_fit_table(staged, problem.experiment, simulated) if simulated else []
        identified = identify(problem.parameters, leader.sample(IDENTIFYING_DRAWS))
        leading = next(each for each in by_group if each.group is leader.group)
        conclusion = conclude(leading, by_group, identified, fit, selection.left_out)
        contents = Contents(
            leading,
            conclusion,
            save_figures(staged / "figures", leader, by_group, simulated),
            {
                "Error beyond sampling noise": error_tables(leader.group.runs[0]),
                "The fit, statistic by statistic": fit_tables,
                "Posterior summaries": summaries,
                "What the data cannot tell": identifiability_tables(identified),
                "Methods compared": comparisons,
                "Runs, settings and software": provenance_tables(groups),
            },
        )
        write_report(staged / "report.html", contents)
        verdict = [printable(finding.message) for finding in conclusion.findings]
        record = {
            "verdict": verdict,
            "findings": [finding.to_json() for finding in conclusion.findings],
            "fit": fit_record(problem, fit, simulated),
            "identifiability": identifiability_records(identified),
        }
        files, notes = publish(staged, out, record)
    table = "\n\n".join(table.text() for table in (*summaries, *comparisons))
    verdict += map(printable, notes)
    return Reduction(out, files, verdict, table, tuple(conclusion.findings))


def _paths(folders: PathLike | Iterable[PathLike]) -> list[Path]:
    given = [folders] if isinstance(folders, str | os.PathLike) else list(folders)
    if not given:
        raise InputError("reduce needs the folder of at least one run or sweep.")
    return [Path(folder) for folder in given]


def _default_out(paths: Sequence[Path]) -> Path:
    first = paths[0] if paths[0].is_dir() else paths[0].parent
    return first if len(paths) == 1 else first.resolve().parent / "reduced"


def _summarise_and_export(
    folder: Path, groups: Sequence[Group], leader: PooledDraws
) -> list[GroupSummary]:
    """Summarise each group, and write its draws. Only the leader's and the baselines' are kept."""
    baselines = {
        key: leader if group is leader.group else pool_group(group)
        for key, group in choose_baselines(groups).items()
    }
    held = {pooled.group.label: pooled for pooled in (leader, *baselines.values())}
    by_group = []
    for group in groups:
        pooled = held.get(group.label) or pool_group(group)
        name = "posterior.nc" if pooled is leader else f"other_posteriors/{group.file_stem}.nc"
        (folder / name).parent.mkdir(exist_ok=True)
        write_posterior(folder / name, pooled)
        by_group.append(summarise_group(pooled, baselines))
    return by_group


def _write_kl_table(folder: Path, by_group: Sequence[GroupSummary]) -> list[Table]:
    rows = [each.comparison for each in by_group]
    tables = comparison_tables(rows, choose_baselines([row.group for row in rows]))
    write_csv(folder / "kl_table.csv", comparison_records(rows))
    markdown = "\n".join(table.markdown() for table in tables)
    (folder / "kl_table.md").write_text(markdown, encoding="utf-8")
    return tables


def _write_fit_table(
    folder: Path, experiment: Experiment, simulated: PredictiveCheck
) -> list[Table]:
    records = fit_records(experiment, simulated)
    write_csv(folder / "predictive_check.csv", records)
    return [fit_table(records)]
