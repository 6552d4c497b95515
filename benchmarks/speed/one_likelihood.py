"""The time of one likelihood of every cell, beside that of a hand-written master equation.

It takes no arguments.
"""

from __future__ import annotations

import json
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import mfabc_hpc as mfabc
from benchmarks import PROBLEMS
from benchmarks.markdown import print_heading, print_row
from benchmarks.master_equation import Likelihood
from benchmarks.speed.race import ladder
from benchmarks.speed.race.problems import gene
from mfabc_hpc.engines.master_equation.likelihood import CellLikelihood

ROWS, TOLERANCE = 60, 0.1  # as in a fit


def milliseconds(work: Callable[[], object]) -> float:
    """The fastest of three calls."""
    times = []
    for _ in range(3):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return 1000 * min(times)


def ours(run_file: Path, means: np.ndarray) -> tuple[str, float]:
    """How it is solved at these log10 rates, and the milliseconds for each row."""
    rows = np.tile(10**means, (ROWS, 1))
    likelihood = CellLikelihood(mfabc.load_problem(run_file)).refined(rows[:1], TOLERANCE)
    each = milliseconds(lambda: likelihood.evaluate(rows).log_likelihood) / ROWS
    return likelihood.description.capitalize(), each


def main() -> None:
    print_heading("One likelihood.", "Model", "Solved by", "Ours, ms", "By hand, over ours")
    with tempfile.TemporaryDirectory() as folder:
        problems = [gene(name, "cells") for name in ("repressed", "two_state")]
        problems += [ladder.prepare(name, Path(folder)) for name in ladder.RUNGS]
        for problem in problems:
            method, each = ours(problem.run_file, problem.means)
            theirs = milliseconds(partial(Likelihood(*problem.task.snapshots).log, problem.means))
            print_row([problem.title, method, f"{each:.2g}", f"{theirs / each:.0f}"])
    for name in "abundant", "tracked", "captured", "delayed":
        run_file = PROBLEMS / f"{name}.toml"
        exact = json.loads((PROBLEMS / f"{name}_reference.json").read_text())["cells"]
        means = [exact[each]["mean"] for each in mfabc.load_problem(run_file).names]
        method, each = ours(run_file, np.array(means))
        print_row([f"`{name}`", method, f"{each:.2g}", ""])


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
