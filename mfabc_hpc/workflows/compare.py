"""Rank the finished runs of different models. This needs no MPI."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from mfabc_hpc.analysis.evidence import Evidence, describe_ranking, rank_runs
from mfabc_hpc.errors import InputError
from mfabc_hpc.report.output_folder import publish, staging
from mfabc_hpc.report.tables import Table, printable, write_csv
from mfabc_hpc.storage.loading import Run, load_run

PathLike = str | os.PathLike[str]
_COLUMNS = ("run", "log_evidence", "error", "probability")


@dataclass(frozen=True)
class Ranking:
    """The `rows` have the best first. The rest is as in a `Reduction`."""

    out: Path
    files: list[Path]
    verdict: list[str]
    table: str
    rows: list[Evidence]


def compare(folders: Iterable[PathLike | Run], out: PathLike | None = None) -> Ranking:
    """Rank runs of the same data and statistics by their evidences.

    `out` defaults to `compared`, beside the first run.
    """
    given = [folders] if isinstance(folders, str | os.PathLike | Run) else list(folders)
    runs = _by_name([each if isinstance(each, Run) else load_run(each) for each in given])
    rows = rank_runs(runs)
    verdict = [printable(sentence) for sentence in describe_ranking(rows, runs)]
    out = next(iter(runs.values())).folder.resolve().parent / "compared" if out is None else out
    with staging(Path(out)) as staged:
        records = [{column: getattr(row, column) for column in _COLUMNS} for row in rows]
        write_csv(staged / "comparison.csv", records)
        files, notes = publish(staged, Path(out), {"verdict": verdict}, "comparison.json")
    table = Table(
        "Models by their evidence:",
        ("Run", "Log evidence", "Error", "Probability"),
        [(r.run, f"{r.log_evidence:.2f}", f"{r.error:.2f}", f"{r.probability:.3g}") for r in rows],
    )
    return Ranking(Path(out), files, [*verdict, *map(printable, notes)], table.text(), rows)


def _by_name(runs: list[Run]) -> dict[str, Run]:
    """A run is named by its folder, or by as much of its path as tells the runs apart."""
    if len(runs) < 2:
        raise InputError("compare needs the folders of at least two runs.")
    paths = [run.folder.resolve() for run in runs]
    for path in (path for path in paths if paths.count(path) > 1):
        raise InputError(f"{path}: this run is named twice.")
    names = [path.name for path in paths]
    if len(set(names)) < len(names):
        names = [os.path.relpath(path, os.path.commonpath(paths)) for path in paths]
    return dict(zip(names, runs, strict=True))
