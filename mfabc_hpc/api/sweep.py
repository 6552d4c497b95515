"""`sweep`: run a problem at several values of ε."""

import hashlib
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from mfabc_hpc.api.run import launch, run_on
from mfabc_hpc.api.stored import Sweep, load_sweep
from mfabc_hpc.common.arguments import real_number, whole_number
from mfabc_hpc.common.wording import counted
from mfabc_hpc.data.methods import ABC_MCMC, LIKELIHOOD
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.errors import InputError, MfabcError, Stopped, argument, how_to_resume
from mfabc_hpc.inference.likelihood.likelihood import likelihood_obstacle
from mfabc_hpc.inference.preparation import ProblemOrPath
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.runtime.job import StopReason
from mfabc_hpc.runtime.mpi.cost_model import ranks_for_each_run
from mfabc_hpc.runtime.mpi.local_job import start_ranks
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.progress import Reporter, duration
from mfabc_hpc.runtime.resuming import check_continues, refuse_to_overwrite
from mfabc_hpc.runtime.sinks import CHECKPOINT_SECONDS, Options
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
from mfabc_hpc.runtime.tasks import run_tasks

MAX_RUNS = 10_000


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
    """Run ABC on one problem at several values of ε, to see how its posterior depends on that.

    Teams of ranks take the runs as they come free. A run's seed depends on its name alone.

    Args:
        problem: A problem, or the path of a run file.
        out: The folder for the sweep, in which each run has a subfolder.
        epsilons: The values of ε.
        repeats: How many runs to make at each, with different seeds.
        baselines: Add a run with no mean-first screen at the least ε, and one of the likelihood.
        task: Do only the run with this number, from 0, as a task of a job array does.
        overrides: Changes to the run file, as `{"sampler.steps": 500}` or `["sampler.steps=500"]`.
        resume: Go on with the sweep in `out`, to which runs may be added.
        walltime: Stop in good time before this limit, given as for Slurm's `--time`.
        ranks: How many processes to start on this machine. Under `mpirun` or `srun`, leave it
            out: every rank calls this function, and gets the result.
        team_size: How many ranks share each run, and each of its simulated experiments.
        hdf5: How several ranks write: "mpio" into one file, "serial" into a file each, or "auto".
        checkpoint_every: The most seconds of work that a kill may lose.
        quiet: Show no progress, notes or warnings.

    Returns:
        The sweep, with its runs by name.

    Raises:
        InputError: The problem, an argument or the folder cannot be used.
        Stopped: A signal came, or the wall time is near. The sweep is safe to resume.
        MfabcError: Some runs failed. It is raised once all the others have ended.
    """
    if ranks is not None:
        on_each_rank = partial(
            sweep,
            out=out,
            epsilons=epsilons,
            repeats=repeats,
            baselines=baselines,
            task=task,
            resume=resume,
            team_size=team_size,
            hdf5=hdf5,
            checkpoint_every=checkpoint_every,
            quiet=quiet,
        )
        return start_ranks(ranks, on_each_rank, problem, overrides, walltime)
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
        size = world.size if task is not None else world.first(lambda: _team_size(job, world))
        attempt = partial(_attempt, job, is_alone=world.size < 2 * size)
        # A run at one ε says little of how long the next will take.
        failures, error = run_tasks(world, size, chosen, attempt, stops.reason, ahead_seconds=0)
    _raise_any(folder, [each for each in (*failures, error) if each], len(chosen))
    return world.first(lambda: load_sweep(folder))


def plan_tasks(
    problem: Problem, epsilons: Sequence[float], repeats: int, baselines: bool, reporter: Reporter
) -> list[SweepTask]:
    """The runs of a sweep. The costliest come first, so that no long one is left for the end."""
    values = sorted({real_number("epsilons", value) for value in _listed(epsilons)})
    repeats, settings = whole_number("repeats", repeats), problem.settings
    if not values or not all(0 < value < math.inf for value in values):
        raise InputError(f"{argument('epsilons')}: give one or more finite values above zero.")
    if not 1 <= repeats * len(values) <= MAX_RUNS:
        raise InputError(
            f"{argument('repeats')}: {repeats} would not give from 1 to {MAX_RUNS:,} runs."
        )
    method = settings.method
    if not problem.method.has_epsilon:
        reporter.say(f"Note: the {method} has no ε, so the sweep's runs use {ABC_MCMC}.")
        method = ABC_MCMC

    def abc(mean_first: bool, epsilon: float, repeat: int) -> SweepTask:
        kind, shown = "mean-first" if mean_first else "bare", format_number(epsilon)
        return SweepTask(f"{kind}_eps-{shown}_{repeat + 1}", method, mean_first, epsilon, repeat)

    tasks = [
        abc(settings.mean_first, value, repeat) for value in values for repeat in range(repeats)
    ]
    if baselines:
        tasks.insert(0, abc(False, values[0], 0))
        if obstacle := likelihood_obstacle(problem):
            reporter.say(
                f"Note: there is no likelihood baseline, as it cannot describe {obstacle}."
            )
        else:
            tasks.append(SweepTask(LIKELIHOOD, LIKELIHOOD, False, None, 0))
    return list(dict.fromkeys(tasks))


def _listed(epsilons: object) -> Iterable[object]:
    is_one = isinstance(epsilons, str) or not np.iterable(epsilons)
    return [epsilons] if is_one else cast(Iterable[object], epsilons)


def problem_of(task: SweepTask, problem: Problem) -> Problem:
    """One run's problem. Its seed depends on its name, and not on what else is in the sweep."""
    digest = hashlib.sha256(f"{problem.seed} {task.name}".encode()).digest()
    settings = replace(
        problem.settings,
        method=task.method,
        mean_first=task.mean_first,
        epsilon=task.epsilon or "auto",
    )
    return replace(problem, settings=settings, seed=int.from_bytes(digest[:6]))


class _SweepJob(NamedTuple):
    problem: Problem
    folder: Path
    tasks: list[SweepTask]
    options: Options
    quiet: bool


def _prepare(job: _SweepJob, chosen: list[SweepTask], held: ExitStack) -> None:
    """Refuse what would overwrite or change a run, and store the list of the runs."""
    problem, folder, tasks, options, _ = job
    if holds_run(folder):
        raise InputError(f"{folder}: there is a single run here. Choose another folder.")
    make_folder(folder)
    if chosen is tasks:  # the tasks of a job array share the folder
        held.enter_context(FolderLock(folder))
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


def _team_size(job: _SweepJob, world: Ranks) -> int:
    """How many ranks take each run. Within it, they then form teams of their own."""
    if job.options.team_size:
        return job.options.team_size
    waiting = sum(not os.path.lexists(job.folder / task.name / SUMMARY) for task in job.tasks)
    # Finished runs may be about to be lengthened.
    return ranks_for_each_run(waiting or len(job.tasks), world.size)


def _attempt(
    job: _SweepJob, team: Ranks, task: SweepTask, stop_reason: StopReason, is_alone: bool
) -> MfabcError | None:
    """Do one run. Its failure is returned, so that the other runs go on."""
    reporter = Reporter(team.rank == 0 and not job.quiet, task.name, may_draw=is_alone)
    folder = job.folder / task.name
    try:
        run_on(team, problem_of(task, job.problem), folder, job.options, stop_reason, reporter)
        summary = team.first(lambda: load_run(folder).summary)
    except Stopped:
        raise
    except MfabcError as error:
        reporter.say("failed")
        return type(error)(f"{task.name}: {error}")
    assert summary is not None
    reporter.say(f"finished in {duration(summary['cost']['wall_seconds'])}")
    for warning in summary["warnings"]:
        reporter.warn(warning)
    return None


def _raise_any(folder: Path, errors: list[MfabcError], runs: int) -> None:
    failures = [error for error in errors if not isinstance(error, Stopped)]
    lines = "".join(f"\n{failure}" for failure in failures)
    if len(failures) < len(errors):
        raise Stopped(f"{folder}: the sweep stopped at a checkpoint. {how_to_resume()}{lines}")
    if failures:
        is_input = all(isinstance(error, InputError) for error in failures)
        kind = InputError if is_input else MfabcError
        raise kind(f"{folder}: {len(failures)} of {counted(runs, 'run')} failed.{lines}")
