"""Two ranks at default settings, against two separate jobs of one rank, timed in turn.

    python -m benchmarks.speed.scaling [--long] [EXAMPLE ...]

The first table is by the run's own clock, from set-up to the last row. To save their launches, its
runs take turns in one pair of processes. The second is of whole commands. `--long` makes the runs
ten times as long, and repeats the longest case too, which is otherwise timed once.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import jobs
import numpy as np

from benchmarks.examples import REPEATS, file_of, problem_of
from benchmarks.markdown import print_heading, print_row, spread
from mfabc_hpc import Problem
from mfabc_hpc.inference.fit import fit
from mfabc_hpc.inference.preparation import read_problem
from mfabc_hpc.runtime.mpi.launch import THREAD_VARIABLES, join_world
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.progress import Reporter
from mfabc_hpc.runtime.resuming import where_to_begin
from mfabc_hpc.runtime.sinks import FolderSink, Options

SYNTHETIC = "synthetic-likelihood"
COLUMNS = "One rank, s", "Two ranks, s", "Share of two jobs' throughput, %"


class Case(NamedTuple):
    """`length` is in steps or draws. A short run may need a looser `epsilon` than the example's."""

    example: str
    method: str
    length: int | None = None
    epsilon: float | None = None
    is_long: bool = False

    def problem(self, world: Ranks, scale: float = 1) -> Problem:
        settings: dict[str, Any] = {"method": self.method}
        if self.length:
            settings["steps"] = settings["draws"] = max(20, round(self.length * scale))
        if self.epsilon:
            settings["epsilon"] = self.epsilon
        return read_problem(world, problem_of(self.example, **settings), ())


# The likelihood cannot describe the induction or the receptor example.
CASES = [
    Case("birth_death", "abc-mcmc", 50_000),
    Case("birth_death", "abc-smc", 20_000),
    Case("birth_death", "abc-rejection", 4_000, epsilon=2),
    Case("birth_death", "likelihood", 100_000),
    Case("birth_death", SYNTHETIC),
    Case("induction", "abc-mcmc", 25_000),
    Case("induction", "abc-smc", 5_000),
    Case("induction", "abc-rejection", 20_000, epsilon=5),
    Case("induction", SYNTHETIC),
    Case("lacz", "abc-mcmc", 1_500),
    Case("lacz", "abc-smc", 150),
    Case("lacz", "abc-rejection", 1_200, epsilon=20),
    Case("lacz", "likelihood", 5_000),
    Case("lacz", SYNTHETIC),
    Case("receptor", "abc-mcmc", 120, epsilon=100),
    Case("receptor", "abc-smc", 20, epsilon=100),
    Case("receptor", "abc-rejection", 250, epsilon=200),
    Case("receptor", SYNTHETIC, is_long=True),
]


def sampling_seconds(ranks: Ranks, problem: Problem) -> float:
    """Collective. As `wall_seconds` in a run's summary."""
    folder = Path(ranks.first(tempfile.mkdtemp))
    checkpoint = ranks.first(lambda: where_to_begin(folder, problem))
    sink = FolderSink(folder, checkpoint, Options(), Reporter(False), leads=ranks.rank == 0)
    seconds = fit(problem, ranks, sink).cost[0]
    ranks.first(lambda: shutil.rmtree(folder))
    return seconds


def warm_up(world: Ranks, case: Case) -> None:
    """Collective. Import and compile what a case needs, by a run that is as short as may be."""
    sampling_seconds(world, case.problem(world, scale=0))


def in_turn(world: Ranks, problem: Problem, repeats: int) -> np.ndarray:
    """As (repeat, job): each rank alone and at the same time, and then both together."""
    times = []
    for _ in range(repeats):
        alone = sampling_seconds(Ranks(), problem)
        world.rest()
        times.append([*world.gather(alone), sampling_seconds(world, problem)])
    return np.array(times)


def cells(times: np.ndarray) -> list[str]:
    alone, together = 1 / (1 / times[:, :2]).mean(axis=1), times[:, 2]
    return [f"{np.median(alone):.3g}", f"{np.median(together):.3g}", spread(50 * alone / together)]


def time_cases(world: Ranks, options: argparse.Namespace) -> None:
    if world.rank == 0:
        print_heading("By the run's own clock, start-up included.", "Example", "Method", *COLUMNS)
    for case in CASES:
        if not options.examples or case.example in options.examples:
            problem = case.problem(world, options.scale * (10 if options.long else 1))
            if not case.is_long:
                warm_up(world, case)
            times = in_turn(
                world, problem, 1 if case.is_long and not options.long else options.repeats
            )
            if world.rank == 0:
                print_row([case.example, case.method, *cells(times)])


def command_seconds(ranks: int, copies: int, *settings: str) -> list[float]:
    with ExitStack() as stack:
        folders = [stack.enter_context(tempfile.TemporaryDirectory()) for _ in range(copies)]
        commands = [("run", file_of("birth_death"), "--out", out, *settings) for out in folders]
        began, seconds = time.monotonic(), {}
        started = [stack.enter_context(jobs.mfabc(*each, ranks=ranks)) for each in commands]
        while waiting := [job for job in started if job not in seconds]:
            time.sleep(0.01)
            ended = [job for job in waiting if job.process.poll() is not None and job.finish()]
            seconds |= dict.fromkeys(ended, time.monotonic() - began)
        return list(seconds.values())


def time_commands(options: argparse.Namespace) -> None:
    steps = round(100_000 * options.scale * (10 if options.long else 1))
    settings = jobs.sampler(steps=steps)
    times = [
        command_seconds(1, 2, *settings) + command_seconds(2, 1, *settings)
        for _ in range(options.repeats)
    ]
    print_heading("From launch to exit, with the imports and the summary.", "Command", *COLUMNS)
    print_row([f"birth_death, 16 chains of {steps:,} steps", *cells(np.array(times))])


def on_two_ranks(module: str, settings: dict[str, str]) -> None:
    """Start this command again. Under `-m mpi4py`, an error on one rank ends both."""
    environment = os.environ | jobs.LOCAL_ONLY | dict.fromkeys(THREAD_VARIABLES, "1") | settings
    python = sys.executable, "-m", "mpi4py", "-m", module, *sys.argv[1:]
    command = *jobs.MPICH.launcher, "-n", "2", *python
    if status := subprocess.run(command, env=environment, check=False).returncode:
        raise SystemExit(status)


def parse_options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("examples", nargs="*")
    parser.add_argument("--long", action="store_true")
    parser.add_argument("--repeats", type=int, default=REPEATS)
    parser.add_argument("--scale", type=float, default=1, help="of the runs' lengths")
    return parser.parse_args()


if __name__ == "__main__":
    options, world = parse_options(__doc__), join_world()
    if world.size == 2:
        time_cases(world, options)
    else:
        on_two_ranks(__spec__.name, {})
        if not options.examples or "birth_death" in options.examples:
            time_commands(options)
