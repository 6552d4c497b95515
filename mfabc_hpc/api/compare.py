"""Rank the finished runs of different models. This needs no MPI."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfabc_hpc.common.optional import data_frame
from mfabc_hpc.common.wording import printable
from mfabc_hpc.errors import InputError
from mfabc_hpc.report.display import Part, Shown
from mfabc_hpc.report.output_folder import publish, staging
from mfabc_hpc.report.tables import Table, write_csv
from mfabc_hpc.results.model_comparison import Evidence, describe_ranking, rank_runs
from mfabc_hpc.runtime.storage.loading import Run, load_run

PathLike = str | os.PathLike[str]
_COLUMNS = ("run", "log_evidence", "error", "probability")


@dataclass(frozen=True, repr=False)
class Ranking(Shown):
    """The `rows` have the best first. The rest is as in a `Reduction`."""

    out: Path
    files: list[Path]
    verdict: list[str]
    table: str
    rows: list[Evidence]

    def to_dataframe(self) -> Any:
        """The columns of `comparison.csv`."""
        return data_frame(_records(self.rows))

    def _parts(self) -> list[Part]:
        return [_table(self.rows), *self.verdict]


def compare(
    folders: Iterable[PathLike] | Mapping[str, PathLike], out: PathLike | None = None
) -> Ranking:
    """Rank runs of the same data and statistics by their evidences.

    A dictionary gives the runs their names. `out` defaults to `compared`, beside the first run.
    """
    given = folders.values() if isinstance(folders, Mapping) else folders
    given = [given] if isinstance(given, str | os.PathLike) else given
    runs = _by_name([each if isinstance(each, Run) else load_run(each) for each in given])
    if isinstance(folders, Mapping):
        runs = dict(zip(map(str, folders), runs.values(), strict=True))
    rows = rank_runs(runs)
    verdict = [printable(sentence) for sentence in describe_ranking(rows, runs)]
    out = next(iter(runs.values())).folder.resolve().parent / "compared" if out is None else out
    with staging(Path(out)) as staged:
        write_csv(staged / "comparison.csv", _records(rows))
        files, notes = publish(staged, Path(out), {"verdict": verdict}, "comparison.json")
    verdict += map(printable, notes)
    return Ranking(Path(out), files, verdict, _table(rows).text(), rows)


def _records(rows: list[Evidence]) -> list[dict[str, Any]]:
    return [{column: getattr(row, column) for column in _COLUMNS} for row in rows]


def _table(rows: list[Evidence]) -> Table:
    return Table(
        "Models by their evidence:",
        ("Run", "Log evidence", "Error", "Probability"),
        [(r.run, f"{r.log_evidence:.2f}", f"{r.error:.2f}", f"{r.probability:.3g}") for r in rows],
    )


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
