"""The share of a run's time that goes on writing chains, progress and checkpoints.

    [mpirun -n 2] python benchmarks/writing.py [options of `mfabc run`]

It runs the birth-death study at the paper's length, in a temporary folder under the working
directory. Its cheap steps make the most rows in a second. The figure is that of the slowest rank,
and includes its waits.
"""

import shutil
import sys
import tempfile
import time
from collections import Counter

from mfabc_hpc.cli.main import main as mfabc
from mfabc_hpc.parallel.launch import join_world, limit_thread_pools


def time_calls(seconds, label, owner, name):
    function = getattr(owner, name)

    def timed(*arguments, **options):
        began = time.perf_counter()
        result = function(*arguments, **options)
        seconds[label] += time.perf_counter() - began
        return result

    setattr(owner, name, timed)


def main():
    limit_thread_pools()
    from jobs import PAPER_STEPS, PROBLEM, sampler

    from mfabc_hpc.storage.chain_writer import ChainWriter
    from mfabc_hpc.storage.loading import load_run
    from mfabc_hpc.workflows import sampling
    from mfabc_hpc.workflows.job import Job

    seconds, world = Counter(), join_world()
    time_calls(seconds, "creation", ChainWriter, "__init__")
    time_calls(seconds, "dealing out", sampling, "_own_rows")
    time_calls(seconds, "rows", ChainWriter, "write")
    time_calls(seconds, "syncing and counting", ChainWriter, "commit")
    time_calls(seconds, "checkpoints", Job, "save")
    time_calls(seconds, "progress", Job, "report")
    folder = world.first(lambda: tempfile.mkdtemp(dir="."))
    status = mfabc(
        ["run", str(PROBLEM), "--out", folder, *sampler(steps=PAPER_STEPS), *sys.argv[1:]]
    )

    slowest = max(world.gather(seconds), key=Counter.total)
    if world.rank == 0:
        if status == 0:
            whole = load_run(folder).summary["cost"]["wall_seconds"]
            parts = ", ".join(f"{label} {each / whole:.2%}" for label, each in slowest.items())
            print(f"\nWriting took {slowest.total() / whole:.2%} of {whole:.1f} s: {parts}.")
        shutil.rmtree(folder)
    return status


if __name__ == "__main__":
    sys.exit(main())
