"""Sample one posterior."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from mfabc_hpc.api.stored import Run, load_run
from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.wording import counted
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.engines.codegen.machine import target_cpu
from mfabc_hpc.errors import InputError, MfabcError, Stopped, spelt
from mfabc_hpc.inference.fit import sample
from mfabc_hpc.inference.preparation import ProblemOrPath, open_target, read_problem
from mfabc_hpc.inference.samplers.search import OutOfReach
from mfabc_hpc.results.fit_check import misfit_warnings
from mfabc_hpc.runtime.job import CHECKPOINT_SECONDS, Job, Options, StopReason
from mfabc_hpc.runtime.mpi.launch import join_world, launch_warnings
from mfabc_hpc.runtime.mpi.local_job import on_ranks
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.progress import Reporter
from mfabc_hpc.runtime.resuming import own_folder, refuse_to_overwrite, where_to_begin
from mfabc_hpc.runtime.stopping import StopRequests, parse_walltime
from mfabc_hpc.runtime.storage.chain_drivers import choose_driver
from mfabc_hpc.runtime.storage.checkpoint import Checkpoint, remove_checkpoint, save_checkpoint
from mfabc_hpc.runtime.storage.files import CHAINS, PLAN, SUMMARY, write_json
from mfabc_hpc.runtime.storage.lock import FolderLock


def run(
    problem: ProblemOrPath,
    out: str | os.PathLike[str] | None = None,
    *,
    ranks: int | None = None,
    overrides: Overrides = (),
    resume: bool = False,
    walltime: str | None = None,
    team_size: int | None = None,
    hdf5: str = "auto",
    checkpoint_every: float = CHECKPOINT_SECONDS,
    quiet: bool = False,
) -> Run:
    """Sample a problem, or a run file, into the folder `out`. The options are the command's.

    With no `out`, each problem has a folder of its own under `mfabc-runs`, and goes on from what
    is there. A named folder that holds a run is refused, unless `resume` is set.

    `ranks` starts that many processes on this machine. Under `mpirun`, every rank calls this in
    its place, and gets the run. Raises `Stopped` after a signal, or ahead of the wall time, once
    the run is safe to resume.
    """
    if ranks is not None:
        return on_ranks(run, **locals())
    options = Options(resume, team_size, hdf5, checkpoint_every)
    with StopRequests(None if walltime is None else parse_walltime(walltime)) as stops:
        world, problem, reporter = launch(problem, overrides, options, quiet, is_one_run=True)
        folder = own_folder(problem) if out is None else Path(out)
        if out is None:
            reporter.say(f"The run is kept in {folder}.")
            options = replace(options, resume=True)
        run_on(world, problem, folder, options, stops.reason, reporter)
    return world.first(lambda: load_run(folder))


def launch(
    problem: ProblemOrPath,
    overrides: Overrides,
    options: Options,
    quiet: bool,
    is_one_run: bool,
) -> tuple[Ranks, Problem, Reporter]:
    """Join the other ranks, read the problem, and say what was understood."""
    world = join_world()
    options.check(world.size)
    with Reporter(world.rank == 0 and not quiet) as reporter:
        problem = read_problem(world, problem, overrides)
    size = options.team_size or world.size
    teams = f" in teams of {size}" if options.team_size and world.size > 1 else ""
    driver = choose_driver(options.hdf5, world.size if is_one_run else size)
    reporter.say(
        f"{problem.source}: {counted(world.size, 'rank')}{teams}, "
        f"vectors of {target_cpu().width}, {driver} HDF5"
    )
    for note in problem.notes:
        reporter.say(f"Note: {note}")
    for warning in (*problem.warnings, *launch_warnings(world)):
        reporter.warn(warning)
    return world, problem, reporter


def run_on(
    world: Ranks,
    problem: Problem,
    folder: Path,
    options: Options,
    stop_reason: StopReason,
    reporter: Reporter,
) -> None:
    """Collective over `world`, which in a sweep is one team. Its ranks raise the same errors."""
    with ExitStack() as held:
        checkpoint = world.first(lambda: _claim(folder, problem, options.resume, held))
        if checkpoint is None:
            return
        held.enter_context(reporter)
        job = Job(world, folder, checkpoint, options, stop_reason, reporter)
        job.report("running")
        try:
            _finish(job)
        except MfabcError as error:
            job.report("stopped" if isinstance(error, Stopped) else "failed", str(error))
            # With nothing to resume, the folder should take the corrected problem.
            is_futile = isinstance(error, InputError | OutOfReach)
            if world.rank == 0 and is_futile and not os.path.lexists(folder / CHAINS):
                remove_checkpoint(folder)
            raise
        job.report("finished")


def _claim(folder: Path, problem: Problem, resume: bool, held: ExitStack) -> Checkpoint | None:
    if os.path.lexists(folder / PLAN):
        raise InputError(f"{folder}: there is a sweep here. Choose another folder.")
    held.enter_context(FolderLock(folder))
    if not resume:
        advice = " If you name none, each problem gets its own."
        refuse_to_overwrite(folder, spelt(command="", python=advice))
    checkpoint = where_to_begin(folder, problem)
    if checkpoint:
        save_checkpoint(folder, checkpoint)
    return checkpoint


def _finish(job: Job) -> None:
    with open_target(job.world, job.checkpoint.problem, job.options.team_size) as target:
        sampled = sample(job, target)
        cost = job.cost()
        misfits = misfit_warnings(target, job.folder)
    sampled = sampled._replace(findings=misfits + sampled.findings)

    def write_summary() -> None:
        from mfabc_hpc.results.run_summary import make_summary

        summary = make_summary(load_run(job.folder), sampled, cost, job.world.size)
        write_json(job.folder / SUMMARY, summary)

    with doing("summarising the draws"):
        job.world.first(write_summary)
