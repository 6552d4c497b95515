"""What the samplers' scripts share: each reads a task as JSON, and prints posteriors as it goes.

No script is told the answer or decides when to stop. It runs until whoever reads it has seen
enough, or until its CPU seconds are spent.
"""

from __future__ import annotations

import json
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import NamedTuple

import numpy as np


class Task(NamedTuple):
    """The prior is uniform from `lower` to `upper`, in log10 for the rates of the genes.

    `observed` holds the log mean and the log variance at each time, in turn. `cells` holds the
    counts at each time as (cell, observable), where the data have a row for each cell.
    """

    model: str
    lower: list[float]
    upper: list[float]
    times: list[float]
    n: int
    observed: list[float]
    cells: list[list[list[int]]]

    @property
    def snapshots(self) -> tuple[str, list[float], list[list[list[int]]]]:
        """What the master equation's likelihood needs."""
        return self.model, self.times, self.cells


class Clock:
    """CPU seconds since launch, less those spent on snapshots. SIGPROF ends them at `budget`."""

    def __init__(self, package: str, budget: float) -> None:
        self._package, self._budget, self._uncharged = package, budget, 0.0
        self._set_alarm()

    @contextmanager
    def snapshot(self) -> Iterator[Callable[..., None]]:
        """Gives a function that reports draws. Nothing inside the block is charged."""
        signal.setitimer(signal.ITIMER_PROF, 0)
        began = time.process_time()

        def report(draws: np.ndarray, weights: np.ndarray | None = None, **more: float) -> None:
            snapshot = {
                "seconds": began - self._uncharged,
                "mean": np.average(draws, axis=0, weights=weights).tolist(),
                "covariance": np.cov(draws.T, aweights=weights).tolist(),
                "version": version(self._package),
            }
            print(json.dumps(snapshot | more), file=sys.__stdout__, flush=True)

        yield report
        self._uncharged += time.process_time() - began
        self._set_alarm()

    def _set_alarm(self) -> None:
        left = self._budget + self._uncharged - time.process_time()
        signal.setitimer(signal.ITIMER_PROF, max(left, 1e-3))


def fit(
    package: str, sample: Callable[[Task, int, Clock], None], warm_up: Callable[[Task], None]
) -> None:
    """A request with no budget asks only for the compile cache to be filled."""
    request = json.load(sys.stdin)
    sys.stdout = sys.stderr  # what a library prints is no snapshot
    task = Task(**request["task"])
    if "budget" in request:
        sample(task, request["seed"], Clock(package, request["budget"]))
    else:
        warm_up(task)
