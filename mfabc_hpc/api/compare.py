"""Rank the finished runs of different models. This needs no MPI."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfabc_hpc.common.optional import data_frame
from mfabc_hpc.common.wording import printable
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.report.display import Part, Shown
from mfabc_hpc.report.output_folder import publish, staging
from mfabc_hpc.report.tables import Table, write_csv
from mfabc_hpc.results.model_comparison import (
    Evidence,
    describe_ranking,
    rank_runs,
    ranking_findings,
)
from mfabc_hpc.runtime.storage.loading import Run, load_run

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]
_COLUMNS = ("run", "log_evidence", "error", "probability")


@dataclass(frozen=True, repr=False)
class Ranking(Shown):
    """What `compare` wrote and found.

    Attributes:
        out: The folder that it wrote in.
        files: Each file that it wrote.
        verdict: What it found, as sentences.
        table: The ranking, as text for a terminal.
        rows: Each model's evidence, fit and discrepancy, with the best first.
        findings: Why even the best of the models may be wrong.
    """

    out: Path
    files: list[Path]
    verdict: list[str]
    table: str
    rows: list[Evidence]
    findings: tuple[Finding, ...] = ()

    def to_dataframe(self) -> "pd.DataFrame":
        """Make a pandas frame of the ranking.

        Returns:
            The rows and columns of `comparison.csv`.

        Raises:
            ModuleNotFoundError: pandas is not installed.
        """
        return data_frame(_records(self.rows))

    def _parts(self) -> list[Part]:
        return [_table(self.rows), *self.verdict]


def compare(
    folders: Iterable[PathLike] | Mapping[str, PathLike], out: PathLike | None = None
) -> Ranking:
    """Rank models by their evidences, from finished runs on the same data and statistics.

    Args:
        folders: Two or more runs, each as its object or its folder. A dictionary names them.
        out: The folder to write in. By default it is `compared`, beside the first run.

    Returns:
        The ranking, with each model's fit and discrepancy, and a verdict that says whether the
        winner fits.

    Raises:
        InputError: A run cannot be read, is unfinished or has no evidence, or the runs did not fit
            the same data in the same form.
        MfabcError: The files cannot be written.
    """
    given = folders.values() if isinstance(folders, Mapping) else folders
    given = [given] if isinstance(given, str | os.PathLike) else given
    runs = _by_name([each if isinstance(each, Run) else load_run(each) for each in given])
    if isinstance(folders, Mapping):
        runs = dict(zip(map(str, folders), runs.values(), strict=True))
    rows = rank_runs(runs)
    findings = ranking_findings(rows, runs)
    verdict = [printable(sentence) for sentence in describe_ranking(rows, runs, findings)]
    out = next(iter(runs.values())).folder.resolve().parent / "compared" if out is None else out
    with staging(Path(out)) as staged:
        write_csv(staged / "comparison.csv", _records(rows))
        record = {
            "verdict": verdict,
            "findings": [each.to_json() for each in findings],
            "models": [asdict(row) for row in rows],
        }
        files, notes = publish(staged, Path(out), record, "comparison.json")
    verdict += map(printable, notes)
    return Ranking(Path(out), files, verdict, _table(rows).text(), rows, tuple(findings))


def _records(rows: list[Evidence]) -> list[dict[str, Any]]:
    return [{column: getattr(row, column) for column in _COLUMNS} for row in rows]


def _table(rows: list[Evidence]) -> Table:
    header = "Run", "Log evidence", "Error", "Probability", "Fit", "Discrepancy"
    note = (
        "The fit is the run's own verdict, with its objection or else its tail probability. The "
        "discrepancy is its largest independent error, and its largest clear batch effect."
    )
    cells = [
        (
            row.run,
            f"{row.log_evidence:.2f}",
            f"{row.error:.2f}",
            f"{row.probability:.3g}",
            _fit(row),
            _discrepancy(row),
        )
        for row in rows
    ]
    return Table("Models by their evidence:", header, cells, note)


def _fit(row: Evidence) -> str:
    if row.objections:
        return f"{row.fit} ({row.objections[0]})"
    return row.fit if row.tail_probability is None else f"{row.fit} ({row.tail_probability:.2g})"


def _discrepancy(row: Evidence) -> str:
    largest = (
        max(sizes.items(), key=itemgetter(1))
        for sizes in (row.discrepancy, row.batch_effects)
        if sizes
    )
    return ", ".join(f"{name} {size:.2g}" for name, size in largest) or "none"


def _by_name(runs: list[Run]) -> dict[str, Run]:
    """A run is named by its folder, or by as much of its path as tells the runs apart."""
    if len(runs) < 2:
        raise InputError("compare needs the folders of at least two runs.")
    paths = [run.folder.resolve() for run in runs]
    if repeated := [path for path in paths if paths.count(path) > 1]:
        raise InputError(f"{repeated[0]}: this run is named twice.")
    names = [path.name for path in paths]
    if len(set(names)) < len(names):
        names = [os.path.relpath(path, os.path.commonpath(paths)) for path in paths]
    return dict(zip(names, runs, strict=True))
