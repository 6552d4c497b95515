"""`calibrate`: fit data sets simulated from the prior, and see how often the intervals hold."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mfabc_hpc.api.run import launch
from mfabc_hpc.common.arguments import whole_number
from mfabc_hpc.common.optional import data_frame
from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.common.wording import printable
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.data.record import differences
from mfabc_hpc.errors import InputError, MfabcError, Stopped, argument, how_to_resume
from mfabc_hpc.findings import warnings_of
from mfabc_hpc.inference.fit import fit
from mfabc_hpc.inference.preparation import ProblemOrPath, open_target
from mfabc_hpc.report.display import Part, Shown
from mfabc_hpc.report.output_folder import publish, staging
from mfabc_hpc.report.result_tables import coverage_table, repeat_records
from mfabc_hpc.report.tables import write_csv
from mfabc_hpc.results.calibration import (
    Coverage,
    coverages,
    describe_calibration,
    score_repeat,
    with_derived_truths,
)
from mfabc_hpc.results.mock_data import MockData
from mfabc_hpc.runtime.job import StopReason
from mfabc_hpc.runtime.mpi.compiling import compile_once
from mfabc_hpc.runtime.mpi.local_job import start_ranks
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.progress import Reporter
from mfabc_hpc.runtime.resuming import refuse_changes
from mfabc_hpc.runtime.sinks import Options
from mfabc_hpc.runtime.stopping import StopRequests, parse_walltime
from mfabc_hpc.runtime.storage.lock import FolderLock
from mfabc_hpc.runtime.storage.repeats import Repeat, StoredRepeats
from mfabc_hpc.runtime.tasks import TaskProgress, run_tasks

if TYPE_CHECKING:
    import pandas as pd

MAX_REPEATS = 100_000


@dataclass(frozen=True, repr=False)
class Calibration(Shown):
    """What `calibrate` found. Print it, or leave it at the end of a notebook's cell.

    Attributes:
        out: The folder that holds the results.
        files: The files that were written there.
        verdict: The conclusions, in sentences.
        table: The coverage of each parameter, as text.
        rows: The same as records, one for each parameter.
    """

    out: Path
    files: list[Path]
    verdict: list[str]
    table: str
    rows: list[Coverage]

    def to_dataframe(self) -> "pd.DataFrame":
        """The `rows` as a pandas frame.

        Returns:
            A row for each parameter, with the columns of `calibration.csv`.

        Raises:
            ModuleNotFoundError: pandas is not installed.
        """
        return data_frame(list(map(asdict, self.rows)))

    def _parts(self) -> list[Part]:
        return [coverage_table(self.rows), *self.verdict]


def calibrate(
    problem: ProblemOrPath,
    out: str | os.PathLike[str],
    repeats: int = 100,
    *,
    ranks: int | None = None,
    overrides: Overrides = (),
    resume: bool = False,
    walltime: str | None = None,
    quiet: bool = False,
) -> Calibration:
    """Test whether a design finds its parameters, and whether the intervals are honest.

    Each repeat draws parameters from the prior, simulates the problem's experiment at them, and
    fits that in memory by the problem's method. It follows from the seed and its number alone.

    Args:
        problem: A problem, or the path of a run file. Only the design of its data is used.
        out: The folder for the results, and for the finished repeats.
        repeats: How many data sets to simulate and fit.
        ranks: How many processes to start on this machine. Under `mpirun` or `srun`, leave it
            out: every rank calls this function, and gets the result.
        overrides: Changes to the run file, as `{"sampler.steps": 500}` or `["sampler.steps=500"]`.
        resume: Go on with the calibration in `out`, to which repeats may be added.
        walltime: Stop in good time before this limit, given as for Slurm's `--time`.
        quiet: Show no progress, notes or warnings.

    Returns:
        How often each parameter's intervals held the truth, and how wide they were.

    Raises:
        InputError: The problem, an argument or the folder cannot be used.
        Stopped: A signal came, or the wall time is near. The finished repeats are kept, and those
            that were under way begin again on resuming.
        MfabcError: The disk failed. A repeat that cannot be fitted is counted, and is no error.
    """
    if ranks is not None:
        on_each_rank = partial(calibrate, out=out, repeats=repeats, resume=resume, quiet=quiet)
        return start_ranks(ranks, on_each_rank, problem, overrides, walltime)
    repeats = whole_number("repeats", repeats)
    if not 1 <= repeats <= MAX_REPEATS:
        raise InputError(f"{argument('repeats')}: {repeats} is not from 1 to {MAX_REPEATS:,}.")
    folder, seconds = Path(out), None if walltime is None else parse_walltime(walltime)
    with StopRequests(seconds) as stops, ExitStack() as held:
        world, base, reporter = launch(problem, overrides, Options(team_size=1), quiet, False)
        # This refuses what the method cannot describe, and compiles for every rank.
        with open_target(world, base, 1):
            mock = compile_once(world, lambda: MockData(base))
        stored = StoredRepeats(folder)
        finished = world.first(lambda: _prepare(stored, base, resume, held, reporter))
        waiting = [number for number in range(repeats) if number not in finished]
        held.callback(reporter.close)

        def fit_and_keep(team: Ranks, number: int, stop_reason: StopReason) -> None:
            repeat = _fit_repeat(base, mock, number, team, stop_reason)
            team.first(lambda: stored.save(repeat))

        team_size = max(1, world.size // max(1, len(waiting)))
        show = TaskProgress(reporter, "calibrating", "repeats", repeats, len(waiting)).show
        kept, error = run_tasks(world, team_size, waiting, fit_and_keep, stops.reason, show)
        if isinstance(error, Stopped):
            done = repeats - len(waiting) + len(kept)
            raise Stopped(
                f"{folder}: the calibration stopped, with {done:,} of {repeats:,} repeats finished "
                f"and kept. {how_to_resume()}"
            )
        if error:
            raise error
        return world.first(lambda: _conclude(folder, base, list(map(stored.load, range(repeats)))))


def _prepare(
    stored: StoredRepeats, problem: Problem, resume: bool, held: ExitStack, reporter: Reporter
) -> set[int]:
    """Lock the folder, and begin or continue a calibration there. Returns the finished repeats."""
    folder = stored.folder.parent
    held.enter_context(FolderLock(folder))
    if (earlier := stored.problem()) is None:
        stored.begin(problem)
    elif not resume:
        raise InputError(
            f"{folder}: there is a calibration here already. Continue it with "
            f"{argument('resume', True)}, or choose another folder."
        )
    else:
        changes = differences(earlier, problem)
        if list(earlier.derived.items()) != list(problem.derived.items()):
            changes["derived"] = "the finished repeats were scored for other formulas"
        refuse_changes(folder, "calibration", changes)
        for warning in warnings_of(stored.migrate(problem)):
            reporter.warn(warning)
    return stored.finished()


def _fit_repeat(
    design: Problem, mock: MockData, number: int, team: Ranks, stop_reason: StopReason
) -> Repeat:
    """Simulate one data set and fit it, on all the ranks of a team."""
    random = generator(design.seed, Purpose.CALIBRATION, number)
    truth, problem = mock.draw(random)
    if isinstance(problem, str):
        return Repeat(number, truth, failure=problem)
    try:
        posterior = fit(problem, team, stop_reason=stop_reason)
    except Stopped:
        raise
    except MfabcError as error:  # a fit in memory fails only for reasons of its own
        return Repeat(number, truth, failure=str(error).removeprefix(f"{problem.source}: "))
    return team.first(lambda: score_repeat(number, truth, posterior, random))


def _conclude(folder: Path, problem: Problem, repeats: Sequence[Repeat]) -> Calibration:
    names, repeats = (*problem.names, *problem.derived), with_derived_truths(problem, repeats)
    rows = coverages(names, repeats)
    verdict = [printable(sentence) for sentence in describe_calibration(rows, repeats)]
    with staging(folder) as staged:
        write_csv(staged / "calibration.csv", [asdict(row) for row in rows])
        write_csv(staged / "repeats.csv", repeat_records(names, repeats))
        files, notes = publish(staged, folder, {"verdict": verdict}, "calibration.json")
    table = coverage_table(rows).text()
    return Calibration(folder, files, [*verdict, *map(printable, notes)], table, rows)
