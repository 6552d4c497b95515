"""Run a problem at several ε. Teams take the runs as they come free."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from mfabc_hpc.api.run import launch, run_on
from mfabc_hpc.api.stored import Sweep, load_sweep
from mfabc_hpc.api.sweep_tasks import plan_tasks, problem_of
from mfabc_hpc.common.arguments import whole_number
from mfabc_hpc.common.wording import counted
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.errors import InputError, MfabcError, Stopped, argument, how_to_resume
from mfabc_hpc.inference.preparation import ProblemOrPath
from mfabc_hpc.runtime.job import CHECKPOINT_SECONDS, Options, StopReason
from mfabc_hpc.runtime.mpi.cost_model import ranks_for_each_run
from mfabc_hpc.runtime.mpi.local_job import on_ranks
from mfabc_hpc.runtime.mpi.ranks import Ranks, RankTeams
from mfabc_hpc.runtime.progress import Reporter, duration
from mfabc_hpc.runtime.resuming import check_continues, refuse_to_overwrite
from mfabc_hpc.runtime.stopping import StopRequests, parse_walltime
from mfabc_hpc.runtime.storage.checkpoint import load_checkpoint
from mfabc_hpc.runtime.storage.files import SUMMARY, holds_run, make_folder
from mfabc_hpc.runtime.storage.loading import (
    SweepTask,
    load_plan,
    load_run,
    save_plan,
)
from mfabc_hpc.runtime.storage.lock import FolderLock
from mfabc_hpc.runtime.tasks import Claims, remove_claims


def sweep(
    problem: ProblemOrPath,
    out: str | os.PathLike[str],
    epsilons: Sequence[float],
    *,
    repeats: int = 1,
    baselines: bool = False,
    task: int | None = None,
    overrides: Overrides = (),
    resume: bool = False,
    walltime: str | None = None,
    ranks: int | None = None,
    team_size: int | None = None,
    hdf5: str = "auto",
    checkpoint_every: float = CHECKPOINT_SECONDS,
    quiet: bool = False,
) -> Sweep:
    """A run for each ε and repeat, in subfolders of `out`. `task` picks one of them, from 0.

    Under MPI every rank calls this. Failures are raised once all the other runs have ended.
    """
    if ranks is not None:
        return on_ranks(sweep, **locals())
    folder, options = Path(out), Options(resume, team_size, hdf5, checkpoint_every)
    seconds = None if walltime is None else parse_walltime(walltime)
    task = None if task is None else whole_number("task", task)
    with StopRequests(seconds) as stops, ExitStack() as held:
        world, base, reporter = launch(problem, overrides, options, quiet, task is not None)
        tasks = plan_tasks(base, epsilons, repeats, baselines, reporter)
        if task is not None and not 0 <= task < len(tasks):
            raise InputError(
                f"{argument('task')}: this sweep has the tasks 0 to {len(tasks) - 1}, not {task}."
            )
        job = _SweepJob(base, folder, tasks, options, quiet)
        chosen = tasks if task is None else [tasks[task]]
        world.first(lambda: _prepare(job, chosen, held))
        if task is None:
            errors = _share_out(job, world, stops)
        else:
            errors = _attempt(job, world, chosen[0], stops.reason, is_alone=True)
    _raise_any(folder, errors, len(chosen))
    return world.first(lambda: load_sweep(folder))


class _SweepJob(NamedTuple):
    problem: Problem
    folder: Path
    tasks: list[SweepTask]
    options: Options
    quiet: bool


def _prepare(job: _SweepJob, chosen: list[SweepTask], held: ExitStack) -> None:
    problem, folder, tasks, options, _ = job
    if holds_run(folder):
        raise InputError(f"{folder}: there is a single run here. Choose another folder.")
    make_folder(folder)
    if chosen is tasks:  # the tasks of a job array share the folder
        held.enter_context(FolderLock(folder))
        remove_claims(folder)
        held.callback(remove_claims, folder)
    if not options.resume:
        for task in chosen:
            refuse_to_overwrite(folder / task.name)
    begun = [task for task in load_plan(folder) or [] if holds_run(folder / task.name)]
    for task in begun:
        checkpoint = None
        with suppress(InputError):  # a damaged run fails by itself, when its turn comes
            checkpoint = load_checkpoint(folder / task.name)
        if checkpoint:
            check_continues(folder / task.name, checkpoint.problem, problem_of(task, problem))
    names = {task.name for task in tasks}
    save_plan(folder, tasks + [task for task in begun if task.name not in names])


def _share_out(job: _SweepJob, world: Ranks, stops: StopRequests) -> list[MfabcError]:
    teams = RankTeams(world, job.options.team_size or world.first(lambda: _team_size(job, world)))
    claims = Claims(job.folder, stops, teams)
    team, is_alone = teams.team, teams.count == 1
    errors: list[MfabcError] = []
    try:
        for number, task in enumerate(job.tasks):
            if not team.first(lambda number=number: claims.take(number)):  # type: ignore[misc]
                continue
            if reason := next(filter(None, team.gather(claims.stop_reason())), None):
                errors.append(Stopped(reason))
                break
            errors += _attempt(job, team, task, claims.stop_reason, is_alone)
    except MfabcError as error:
        errors.append(error)
    teams.free()
    world.rest()
    return [error for own in world.gather(errors if team.rank == 0 else []) for error in own]


def _team_size(job: _SweepJob, world: Ranks) -> int:
    """Within each run, the ranks then form teams of their own."""
    waiting = sum(not os.path.lexists(job.folder / task.name / SUMMARY) for task in job.tasks)
    # Finished runs may be about to be lengthened.
    return ranks_for_each_run(waiting or len(job.tasks), world.size)


def _attempt(
    job: _SweepJob, team: Ranks, task: SweepTask, stop_reason: StopReason, is_alone: bool
) -> list[MfabcError]:
    reporter = Reporter(team.rank == 0 and not job.quiet, task.name, may_draw=is_alone)
    folder = job.folder / task.name
    try:
        run_on(team, problem_of(task, job.problem), folder, job.options, stop_reason, reporter)
        summary = team.first(lambda: load_run(folder).summary)
    except Stopped as stop:
        return [stop]
    except MfabcError as error:
        reporter.say("failed")
        return [type(error)(f"{task.name}: {error}")]
    assert summary is not None
    reporter.say(f"finished in {duration(summary['cost']['wall_seconds'])}")
    for warning in summary["warnings"]:
        reporter.warn(warning)
    return []


def _raise_any(folder: Path, errors: list[MfabcError], runs: int) -> None:
    failures = [error for error in errors if not isinstance(error, Stopped)]
    lines = "".join(f"\n{failure}" for failure in failures)
    if len(failures) < len(errors):
        raise Stopped(f"{folder}: the sweep stopped at a checkpoint. {how_to_resume()}{lines}")
    if failures:
        is_input = all(isinstance(error, InputError) for error in failures)
        kind = InputError if is_input else MfabcError
        raise kind(f"{folder}: {len(failures)} of {counted(runs, 'run')} failed.{lines}")
