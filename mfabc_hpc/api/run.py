"""`run`: fit one problem into a folder, from which it can be resumed and reported."""

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from mfabc_hpc.api.stored import Run, load_run
from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.wording import counted
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.engines.codegen.machine import target_cpu
from mfabc_hpc.errors import InputError, MfabcError, Stopped, is_command, spelt
from mfabc_hpc.findings import warnings_of
from mfabc_hpc.findings.sampling import restarted
from mfabc_hpc.inference.fit import fit
from mfabc_hpc.inference.preparation import ProblemOrPath, read_problem
from mfabc_hpc.inference.samplers.search import OutOfReach
from mfabc_hpc.results.predictive_check import fit_findings
from mfabc_hpc.results.summary import make_summary
from mfabc_hpc.runtime.job import StopReason
from mfabc_hpc.runtime.mpi.launch import join_world, launch_findings
from mfabc_hpc.runtime.mpi.local_job import start_ranks
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.progress import Reporter
from mfabc_hpc.runtime.resuming import own_folder, refuse_to_overwrite, where_to_begin
from mfabc_hpc.runtime.sinks import CHECKPOINT_SECONDS, FolderSink, Options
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
    """Sample the posterior of a problem, and store it in a folder.

    The draws depend on the problem and its seed alone: not on the ranks, nor on any stop.

    Args:
        problem: A problem, or the path of a run file.
        out: The folder for the run. With none, each problem has a folder of its own under
            `mfabc-runs`, and goes on from what is there.
        ranks: How many processes to start on this machine. Under `mpirun` or `srun`, leave it
            out: every rank calls this function, and gets the result.
        overrides: Changes to the run file, as `{"sampler.steps": 500}` or `["sampler.steps=500"]`.
        resume: Go on with the run in `out`, or lengthen it if the problem asks for more steps or
            draws. Without this, a folder that holds a run is refused.
        walltime: Stop in good time before this limit, given as for Slurm's `--time`.
        team_size: How many ranks share each simulated experiment. By default it suits the work.
        hdf5: How several ranks write: "mpio" into one file, "serial" into a file each, or "auto".
        checkpoint_every: The most seconds of work that a kill may lose.
        quiet: Show no progress, notes or warnings.

    Returns:
        The finished run. Its `findings` say whether the posterior can be trusted.

    Raises:
        InputError: The problem, an argument or the folder cannot be used.
        Stopped: A signal came, or the wall time is near. The run is safe to resume.
        MfabcError: No parameters come close enough to the data, or the disk failed.
    """
    if ranks is not None:
        on_each_rank = partial(
            run,
            out=out,
            resume=resume,
            team_size=team_size,
            hdf5=hdf5,
            checkpoint_every=checkpoint_every,
            quiet=quiet,
        )
        return start_ranks(ranks, on_each_rank, problem, overrides, walltime)
    options = Options(resume, team_size, hdf5, checkpoint_every)
    with StopRequests(None if walltime is None else parse_walltime(walltime)) as stops:
        world, problem, reporter = launch(problem, overrides, options, quiet, is_one_run=True)
        folder = own_folder(problem) if out is None else Path(out)
        if out is None:
            reporter.say(f"The run is kept in {folder}.")
            options = replace(options, resume=True)
        run_on(world, problem, folder, options, stops.reason, reporter)
    finished = world.first(lambda: load_run(folder))
    if not is_command():  # which prints them under its table
        for warning in finished.warnings:
            if warning not in problem.warnings:  # which were shown at the start
                reporter.warn(warning)
    return finished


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
    for warning in warnings_of([*problem.findings, *launch_findings(world)]):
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
    """Begin or resume a stored run, on all of `world`'s ranks. They raise the same errors."""
    with ExitStack() as held:
        checkpoint = world.first(lambda: _claim(folder, problem, options.resume, held))
        if checkpoint is None:
            return
        held.enter_context(reporter)
        if checkpoint.is_restarted:
            reporter.say(f"Note: {restarted('').message}")
        sink = FolderSink(folder, checkpoint, options, reporter, leads=world.rank == 0)
        try:
            posterior = fit(checkpoint.problem, world, sink, stop_reason, options.team_size)
            of_fit = fit_findings(posterior, world)
            with doing("summarising the draws"):
                world.first(lambda: write_json(folder / SUMMARY, make_summary(posterior, of_fit)))
        except MfabcError as error:
            sink.record_state("stopped" if isinstance(error, Stopped) else "failed", str(error))
            # With nothing to resume, the folder should take the corrected problem.
            is_futile = isinstance(error, InputError | OutOfReach)
            if world.rank == 0 and is_futile and not os.path.lexists(folder / CHAINS):
                remove_checkpoint(folder)
            raise
        sink.record_state("finished")


def _claim(folder: Path, problem: Problem, resume: bool, held: ExitStack) -> Checkpoint | None:
    """Lock the folder, and find where the run begins. None if it is finished."""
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
