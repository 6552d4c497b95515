"""The share of a run's time that goes on writing chains, progress and checkpoints.

    python -m benchmarks.speed.writing [--long]

It runs the birth-death study at the paper's length, in a temporary folder under the working
directory. Its cheap steps make the most rows in a second. The figure is that of the slowest rank,
and includes its waits. `--long` repeats each run, and adds `mpio` where `make test-cluster` has
built an h5py for it.
"""

import argparse
import json
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from mfabc_hpc.cli.main import main as mfabc
from mfabc_hpc.runtime.mpi.launch import join_world, limit_thread_pools

PAPER_STEPS = 312_500  # for each of 16 chains
LAUNCHES = {"One rank": (1, ()), "Two ranks": (2, ()), "One team of two": (2, ("--team-size", 2))}


def time_calls(seconds, label, owner, name):
    function = getattr(owner, name)

    def timed(*arguments, **options):
        began = time.perf_counter()
        result = function(*arguments, **options)
        seconds[label] += time.perf_counter() - began
        return result

    setattr(owner, name, timed)


def timed_command(record, *command):
    """The slowest rank's seconds go in the file `record`."""
    limit_thread_pools()
    from mfabc_hpc.inference import fit as sampling
    from mfabc_hpc.runtime.job import Job
    from mfabc_hpc.runtime.sinks import FolderSink
    from mfabc_hpc.runtime.storage.chain_writer import ChainWriter

    seconds, world = Counter(), join_world()
    time_calls(seconds, "creation", ChainWriter, "__init__")
    time_calls(seconds, "passing rows", sampling, "_own_rows")
    time_calls(seconds, "rows", ChainWriter, "write")
    time_calls(seconds, "syncing and counting", ChainWriter, "commit")
    time_calls(seconds, "checkpoints", Job, "save")
    time_calls(seconds, "progress", FolderSink, "show")
    status = mfabc(list(command))
    slowest = max(world.gather(seconds), key=Counter.total)
    if world.rank == 0:
        Path(record).write_text(json.dumps(slowest))
    return status


def percentage(ranks, installation, *options):
    import jobs

    with tempfile.TemporaryDirectory(dir=".") as folder:
        record, out = Path(folder, "seconds.json"), Path(folder, "run")
        command = "-m", __spec__.name, "timed", record, "run", jobs.PROBLEM, "--out", out, *options
        with jobs.Job(*command, ranks=ranks, installation=installation) as job:
            job.finish()
        whole = json.loads((out / "summary.json").read_text())["cost"]["wall_seconds"]
        return 100 * sum(json.loads(record.read_text()).values()) / whole


def main():
    import jobs

    from benchmarks.examples import REPEATS
    from benchmarks.markdown import print_heading, print_row, spread

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", action="store_true")
    parser.add_argument("--steps", type=int, default=PAPER_STEPS)
    options, drivers = parser.parse_args(), {"serial": jobs.MPICH}
    if options.long and jobs.OPEN_MPI.python.exists():
        drivers["mpio"] = jobs.OPEN_MPI
    percentage(1, jobs.MPICH, *jobs.sampler(steps=20))  # fills the compile cache
    print_heading(f"Percent of a run of 16 chains of {options.steps:,} steps.", "Driver", *LAUNCHES)
    for driver, installation in drivers.items():
        common = installation, "--hdf5", driver, *jobs.sampler(steps=options.steps)
        shares = [
            [percentage(ranks, *common, *teams) for ranks, teams in LAUNCHES.values()]
            for _ in range(REPEATS if options.long else 1)
        ]
        print_row([f"`{driver}`", *map(spread, zip(*shares, strict=True))])


if __name__ == "__main__":
    sys.exit(timed_command(*sys.argv[2:]) if sys.argv[1:2] == ["timed"] else main())
