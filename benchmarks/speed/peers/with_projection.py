"""Metropolis on the master equation's likelihood, as a specialist would write it for one model.

A bounded optimiser climbs from the best of some prior draws. The chain starts at that peak, so it
needs no burn-in, and its steps are shaped by Fisher's information there.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from benchmarks.master_equation import Likelihood
from benchmarks.speed.peers.fitting import Clock, Task, fit

PRIOR_DRAWS = 30
FIRST_SNAPSHOT, SNAPSHOT_FACTOR = 100, 1.2


def find_peak(likelihood: Likelihood, task: Task, random: np.random.Generator) -> np.ndarray:
    start = max(
        random.uniform(task.lower, task.upper, (PRIOR_DRAWS, len(task.lower))), key=likelihood.log
    )
    bounds = np.transpose([task.lower, task.upper])
    cells = task.n * len(task.times)  # per cell, the first step of the search has a sensible length
    return minimize(lambda point: -likelihood.log(point) / cells, start, bounds=bounds).x


def sample(task: Task, seed: int, clock: Clock) -> None:
    random, likelihood = np.random.default_rng(seed), Likelihood(*task.snapshots)
    point = find_peak(likelihood, task, random)
    _, information = likelihood.score_and_information(point)
    information += np.diag(12 / np.subtract(task.upper, task.lower) ** 2)  # the prior's own
    factor = np.linalg.cholesky(np.linalg.inv(information) * 2.38**2 / len(point))
    height, chain, due = likelihood.log(point), [], FIRST_SNAPSHOT
    while True:
        proposal = point + factor @ random.standard_normal(len(point))
        if ((task.lower <= proposal) & (proposal <= task.upper)).all():
            proposed = likelihood.log(proposal)
            if height - proposed < random.standard_exponential():
                point, height = proposal, proposed
        chain.append(point)
        if len(chain) >= due:
            due *= SNAPSHOT_FACTOR
            with clock.snapshot() as report:
                report(np.array(chain), calls=likelihood.calls)


def warm_up(task: Task) -> None:
    Likelihood(*task.snapshots).log(np.array(task.lower))


if __name__ == "__main__":
    fit("scipy", sample, warm_up)
