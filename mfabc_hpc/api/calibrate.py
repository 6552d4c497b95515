"""Fit data sets simulated from the prior. Ranks take the repeats as they come free."""

import os
import shutil
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfabc_hpc.api.run import launch, run_on
from mfabc_hpc.common.arguments import whole_number
from mfabc_hpc.common.optional import data_frame
from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.common.weights import resample
from mfabc_hpc.common.wording import printable
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.data.record import differences
from mfabc_hpc.errors import InputError, MfabcError, Stopped, argument, how_to_resume
from mfabc_hpc.inference.preparation import ProblemOrPath, open_target
from mfabc_hpc.report.display import Part, Shown
from mfabc_hpc.report.output_folder import publish, staging
from mfabc_hpc.report.result_tables import coverage_table, repeat_records
from mfabc_hpc.report.tables import write_csv
from mfabc_hpc.results.calibration import Coverage, coverages, describe_calibration, rank_of
from mfabc_hpc.results.draws import reasons_to_distrust
from mfabc_hpc.results.identifiability import relative_width
from mfabc_hpc.results.mock_data import MockData
from mfabc_hpc.runtime.job import Options, StopReason
from mfabc_hpc.runtime.mpi.compiling import compile_once
from mfabc_hpc.runtime.mpi.local_job import on_ranks
from mfabc_hpc.runtime.mpi.ranks import Ranks, RankTeams
from mfabc_hpc.runtime.progress import Reporter
from mfabc_hpc.runtime.stopping import StopRequests, parse_walltime
from mfabc_hpc.runtime.storage.loading import Run, load_run
from mfabc_hpc.runtime.storage.lock import FolderLock
from mfabc_hpc.runtime.storage.repeats import Repeat, StoredRepeats
from mfabc_hpc.runtime.storage.status import Status
from mfabc_hpc.runtime.tasks import Claims, remove_claims

MAX_REPEATS = 100_000
_MOST_DRAWS = 20_000
_SHOWN_EVERY_SECONDS = 0.5


@dataclass(frozen=True, repr=False)
class Calibration(Shown):
    """There is one of the `rows` for each parameter. The rest is as in a `Reduction`."""

    out: Path
    files: list[Path]
    verdict: list[str]
    table: str
    rows: list[Coverage]

    def to_dataframe(self) -> Any:
        """The columns of `calibration.csv`."""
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

    `ranks` starts that many processes; under `mpirun`, every rank calls this in its place. Raises
    `Stopped` as `run` does, with the finished repeats kept.
    """
    if ranks is not None:
        return on_ranks(calibrate, **locals())
    repeats = whole_number("repeats", repeats)
    if not 1 <= repeats <= MAX_REPEATS:
        raise InputError(f"{argument('repeats')}: {repeats} is not from 1 to {MAX_REPEATS:,}.")
    folder, seconds = Path(out), None if walltime is None else parse_walltime(walltime)
    with StopRequests(seconds) as stops, ExitStack() as held:
        world, base, reporter = launch(problem, overrides, Options(team_size=1), quiet, False)
        # This refuses what the method cannot describe, and compiles for every rank.
        with open_target(world, base, 1) as target:
            mock = compile_once(world, lambda: MockData(target))
        stored = StoredRepeats(folder)
        finished = world.first(lambda: _prepare(folder, base, resume, held))
        waiting = [number for number in range(repeats) if number not in finished]
        teams = RankTeams(world, max(1, world.size // max(1, len(waiting))))
        held.callback(teams.free)
        claims = Claims(stored.folder, stops, teams)
        held.callback(reporter.close)
        tally = _Tally(stored, repeats, waiting, reporter if world.rank == 0 else None)
        worker = _Worker(teams.team, base, mock, stored, claims, tally)
        error = worker.take_turns(waiting)
        world.rest()
        errors = list(filter(None, world.gather(error)))
        for error in errors:
            if not isinstance(error, Stopped):
                raise error
        if errors:
            done = world.first(tally.count)
            raise Stopped(
                f"{folder}: the calibration stopped, with {done:,} of {repeats:,} repeats finished "
                f"and kept. {how_to_resume()}"
            )
        return world.first(lambda: _conclude(folder, base, list(map(stored.load, range(repeats)))))


def _prepare(folder: Path, problem: Problem, resume: bool, held: ExitStack) -> set[int]:
    """Returns the repeats that are finished."""
    held.enter_context(FolderLock(folder))
    stored = StoredRepeats(folder)
    if (earlier := stored.problem()) is None:
        stored.begin(problem)
    elif not resume:
        raise InputError(
            f"{folder}: there is a calibration here already. Continue it with "
            f"{argument('resume', True)}, or choose another folder."
        )
    elif changes := differences(earlier, problem):
        lines = "".join(f"\n  {key}: {change}" for key, change in changes.items())
        raise InputError(
            f"{folder}: this calibration cannot be resumed, because the problem has changed:"
            f"{lines}\nUndo that, or choose another folder."
        )
    remove_claims(stored.folder)
    held.callback(remove_claims, stored.folder)
    return stored.finished()


class _Tally:
    """Progress, as the files of all the ranks show it. Only one rank has a reporter."""

    def __init__(
        self, stored: StoredRepeats, total: int, waiting: Sequence[int], reporter: Reporter | None
    ) -> None:
        self._stored, self._total, self._reporter = stored, total, reporter
        self._began = self._last_shown = time.monotonic()
        self._done_before = total - len(waiting)

    def count(self) -> int:
        return sum(number < self._total for number in self._stored.finished())

    def show(self) -> None:
        if self._reporter and (now := time.monotonic()) - self._last_shown >= _SHOWN_EVERY_SECONDS:
            self._last_shown, done = now, self.count()
            new = done - self._done_before
            left = (now - self._began) * (self._total - done) / new if new > 0 else None
            status = Status("calibrating", done, self._total, "repeats", None, left, "running")
            self._reporter.show(status)


@dataclass(frozen=True)
class _Worker:
    """One team's part. A repeat follows from the seed and its number alone."""

    team: Ranks
    problem: Problem
    mock: MockData
    stored: StoredRepeats
    claims: Claims
    tally: _Tally

    def take_turns(self, numbers: Sequence[int]) -> MfabcError | None:
        """Returns what ended them early."""
        try:
            for number in numbers:
                if not self.team.first(partial(self.claims.take, number)):
                    continue
                if reason := next(filter(None, self.team.gather(self._stop_reason())), None):
                    return Stopped(reason)
                self.team.first(partial(self._keep, self._repeat(number, self._stop_reason)))
        except MfabcError as error:
            return error
        return None

    def _keep(self, repeat: Repeat) -> None:
        self.stored.save(repeat)
        shutil.rmtree(self.stored.run_folder(repeat.number), ignore_errors=True)

    def _stop_reason(self) -> str | None:
        self.tally.show()
        return self.claims.stop_reason()

    def _repeat(self, number: int, stop_reason: StopReason) -> Repeat:
        random = generator(self.problem.seed, Purpose.CALIBRATION, number)
        (truth, problem), folder = self.mock.draw(random), self.stored.run_folder(number)
        if isinstance(problem, str):
            return Repeat(number, truth, failure=problem)
        try:
            run_on(self.team, problem, folder, Options(resume=True), stop_reason, Reporter(False))
        except MfabcError as error:
            if str(folder) in str(error):  # a stop or a full disk, which says nothing of the fit
                raise
            return Repeat(number, truth, failure=str(error).removeprefix(f"{problem.source}: "))
        return self.team.first(lambda: _judged(number, truth, load_run(folder), random))


def _judged(number: int, truth: list[float], run: Run, random: np.random.Generator) -> Repeat:
    draws = [own.ravel().astype(float) for own in run.posterior(_MOST_DRAWS).values()]
    weights = run.weights(_MOST_DRAWS)
    weights = np.ones(len(draws[0])) if weights is None else weights.ravel()
    equal = resample(weights, len(weights))
    return Repeat(
        number,
        truth,
        [rank_of(x, own, weights, random.random()) for x, own in zip(truth, draws, strict=True)],
        [
            relative_width(p, own[equal])
            for p, own in zip(run.problem.parameters, draws, strict=True)
        ],
        reasons_to_distrust(run),
    )


def _conclude(folder: Path, problem: Problem, repeats: Sequence[Repeat]) -> Calibration:
    rows = coverages(problem.names, repeats)
    verdict = [printable(sentence) for sentence in describe_calibration(rows, repeats)]
    with staging(folder) as staged:
        write_csv(staged / "calibration.csv", [asdict(row) for row in rows])
        write_csv(staged / "repeats.csv", repeat_records(problem.names, repeats))
        files, notes = publish(staged, folder, {"verdict": verdict}, "calibration.json")
    table = coverage_table(rows).text()
    return Calibration(folder, files, [*verdict, *map(printable, notes)], table, rows)
