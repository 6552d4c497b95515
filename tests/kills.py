"""Kill runs at random moments, resume them, and compare their chains with an undisturbed run's.

Each resume draws its ranks, team size, MPI library and HDF5 driver afresh. The mpio driver needs
the environment that tests/cluster/build-venv makes.
The work lost is measured by the clock, so it means little unless the machine is idle.
"""

import random
import signal
import time
from typing import NamedTuple

import jobs

from mfabc_hpc import load_run
from mfabc_hpc.runtime.storage.checkpoint import load_checkpoint
from mfabc_hpc.runtime.storage.files import CHAINS, CHECKPOINT
from mfabc_hpc.runtime.storage.lock import is_locked

CHECKPOINT_SECONDS = 1.0
# How many of the points of pausing.py a job can be expected to pass. "any" goes by the clock.
POINTS = {"any": 0, "creation": 60, "rows": 100, "checkpoint": 20}
SHARES = (3, 2, 2, 2)


class Kill(NamedTuple):
    moment: str
    driver: str
    victims: str
    seconds_lost: float


def kill_and_resume(scratch, count, drivers, seed, steps=60_000):
    """Yield `count` kills. A run is killed again and again, until it manages to finish."""
    chance = random.Random(seed)
    command = ("run", jobs.PROBLEM, *jobs.sampler(epsilon=1, chains=8, steps=steps))
    undisturbed, runs = scratch / "undisturbed", 0
    jobs.completed(*command, "--out", undisturbed)
    while count:
        folder = scratch / f"killed-{runs}"
        resume = (*command, "--out", folder, "--resume", "--checkpoint-every", CHECKPOINT_SECONDS)
        saved = rows_saved(folder)
        kill = try_to_kill(resume, folder, drivers[count % len(drivers)], chance)
        assert rows_saved(folder) >= saved, "The run went back behind its checkpoint."
        if (folder / CHAINS).exists():
            assert load_run(folder).rows_written >= rows_saved(folder)
            jobs.assert_same_chains(folder, undisturbed, finished=kill is None)
        if kill is None:
            runs += 1
        else:
            count -= 1
            yield kill
    jobs.completed(*resume)
    jobs.assert_same_chains(folder, undisturbed)


def try_to_kill(command, folder, driver, chance):
    """None if the job finished first."""
    ranks = chance.choice((2, 2, 2, 3) if driver == "mpio" else (1, 2, 2, 3))
    command = (*command, "--hdf5", driver, "--team-size", chance.choice((1, ranks)))
    (moment,) = chance.choices(list(POINTS), SHARES)
    delay = CHECKPOINT_SECONDS * (chance.uniform(0, 2.5) if moment == "any" else 2.5)
    with jobs.pausing(
        "rows" if moment == "any" else moment,
        *command,
        count=chance.randint(1, POINTS[moment]) if POINTS[moment] else 0,
        rank=chance.randrange(ranks) if moment == "rows" else 0,
        ranks=ranks,
        installation=jobs.OPEN_MPI if driver == "mpio" else jobs.MPICH,
    ) as job:
        job.wait_until(lambda: is_locked(folder) or job.process.poll() == 0)
        began, pids = time.time(), job.ranks()
        jobs.wait_until(
            lambda: job.paused_rank() or time.time() > began + delay or not is_locked(folder)
        )
        if not is_locked(folder):
            job.finish()
            return None
        paused, kills_all = job.paused_rank(), ranks == 1 or chance.random() < 0.5
        lost = unsaved_seconds(folder, began)
        jobs.send(signal.SIGKILL, pids if kills_all else [paused or chance.choice(pids)])
        job.process.wait(jobs.PATIENCE_SECONDS)
        jobs.wait_until(lambda: all(jobs.state_of(pid) == "Z" for pid in pids))
    return Kill(moment if paused else "any", driver, "all ranks" if kills_all else "one rank", lost)


def rows_saved(folder):
    checkpoint = load_checkpoint(folder)
    return checkpoint.rows if checkpoint else 0


def unsaved_seconds(folder, job_began):
    """How long this job has sampled or set up since a checkpoint. A summary is not sampling."""
    now, checkpoint = time.time(), load_checkpoint(folder)
    if checkpoint is None:
        return now - job_began
    if checkpoint.rows == checkpoint.problem.settings.steps:
        return 0.0
    return max(0.0, now - max(job_began, (folder / CHECKPOINT).stat().st_mtime))
