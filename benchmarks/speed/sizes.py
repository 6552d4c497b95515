"""The time to start, and how time and memory grow with a run's size.

python -m benchmarks.speed.sizes
"""

from __future__ import annotations

import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jobs
import numpy as np

import mfabc_hpc
from benchmarks.examples import REPEATS, file_of
from benchmarks.markdown import print_heading, print_row, spread

IMPORTS = "import os, numpy, numba, h5py; from mpi4py import MPI; os._exit(0)"
UNTIL_THE_FIRST_STEP = """
import os, sys
from mfabc_hpc.cli import commands, main
def run(options, run=commands.run):
    from mfabc_hpc.inference.samplers import mcmc, search
    {phase}.advance = lambda *_: os._exit(0)
    run(options)
commands.run = run
main.main()
"""
SEARCH, CHAINS = "search.Annealing", "mcmc.Mcmc"


def measure(*arguments: object, **environment: str) -> tuple[float, float]:
    """The seconds and the peak megabytes of a Python process."""
    began, silent = (
        time.perf_counter(),
        {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL},
    )
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, env=os.environ | environment, **silent) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed.")
    return time.perf_counter() - began, usage.ru_maxrss / 1e3


def first_step(example: str, phase: str = CHAINS, cold: bool = False) -> float:
    with tempfile.TemporaryDirectory() as folder:
        cache = {"MFABC_CACHE": f"{folder}/cache"} if cold else {}
        words = "run", file_of(example), "--out", f"{folder}/run"
        return measure("-c", UNTIL_THE_FIRST_STEP.format(phase=phase), *words, **cache)[0]


def launching() -> None:
    compileall.compile_dir(Path(mfabc_hpc.__file__).parent, quiet=1)  # as installing does
    print_heading(
        "From launch to the first MCMC step. That follows the search for every chain's first "
        "state. The ratios are over importing numpy, numba, h5py and mpi4py.",
        *("Example", "Warm cache, s", "Ratio", "Ratio, to the search's first step", "Cold, s"),
    )
    for example in ("birth_death", "induction", "lacz"):
        first_step(example)
        times = [
            (first_step(example), first_step(example, SEARCH), measure("-c", IMPORTS)[0])
            for _ in range(2 * REPEATS)
        ]
        warm, search, imports = np.transpose(times)
        cold = [first_step(example, cold=True) for _ in range(REPEATS)]
        print_row([example, *map(spread, (warm, warm / imports, search / imports, cold))])


def growing() -> None:
    print_heading(
        "The birth-death example on one rank, from launch to exit.",
        *("Steps of each of 16 chains", "n", "Seconds", "ns an event", "Peak MB"),
    )
    for length, n in [(100_000, 100), (1_000_000, 100), (100_000, 1000)]:
        with tempfile.TemporaryDirectory() as folder:
            table = Path(folder, "data.csv")
            table.write_text(jobs.PROBLEM.with_suffix(".csv").read_text().replace(",100", f",{n}"))
            options = "--set", f"data.file={table}", *jobs.sampler(steps=length)
            seconds, peak = measure(
                "-m", "mfabc_hpc", "run", jobs.PROBLEM, "--out", folder, *options
            )
            events = (mfabc_hpc.load_run(folder).summary or {})["cost"]["events"]
        print_row(
            [f"{length:,}", n, f"{seconds:.1f}", f"{1e9 * seconds / events:.1f}", f"{peak:.0f}"]
        )


if __name__ == "__main__":
    launching()
    growing()
