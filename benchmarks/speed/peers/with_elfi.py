"""ELFI's Bayesian synthetic likelihood (BSL), with snapshots of its chain.

- BSL needs a start and a proposal covariance. Both come from a pilot, whose time is counted: a few
  rounds of rejection ABC with a linear regression adjustment, each about the last one's result.
  ELFI's own ABC-SMC took several times as long over this.
- The likelihood is the standard one. A step takes four to six simulations for each statistic: with
  three, the estimate's noise held the chain's acceptance under 10%.
- The chain starts within the posterior, so only its first tenth is dropped.
- It has one process, and each step's simulations are one batch.
"""

from __future__ import annotations

import elfi
import numpy as np

from benchmarks.speed.peers.ensembles import Simulator, simulator, warm_up
from benchmarks.speed.peers.fitting import Clock, Task, fit

PILOT_ROUNDS = [(800, 0.2)] + [(400, 0.5)] * 15  # draws, and the share that is kept
SIMULATIONS = 50
FIRST_SNAPSHOT, SNAPSHOT_FACTOR = 50, 1.15


def build_model(task: Task, simulate: Simulator) -> elfi.ElfiModel:
    model = elfi.ElfiModel()

    def simulate_batch(*columns: np.ndarray, batch_size: int, random_state: object) -> np.ndarray:
        return np.array([simulate(point) for point in np.column_stack(columns)])

    priors = [
        elfi.Prior("uniform", low, high - low, model=model, name=f"p{i}")
        for i, (low, high) in enumerate(zip(task.lower, task.upper, strict=True))
    ]
    ensemble = elfi.Simulator(
        simulate_batch, *priors, observed=np.array([task.observed]), name="ensemble"
    )
    elfi.Summary(lambda statistics: statistics, ensemble, name="logs")
    return model


def pilot(task: Task, simulate: Simulator, random: np.random.Generator) -> np.ndarray:
    """Draws of a rough posterior, from the second round that hardly narrows it."""
    candidates = random.uniform(task.lower, task.upper, (10_000, len(task.lower)))
    volume, stalls = np.inf, 0
    for size, share in PILOT_ROUNDS:
        points = within_prior(candidates, task)[:size]
        misses = np.array([simulate(point) for point in points]) - task.observed
        nearest = np.argsort(np.square(misses).sum(axis=1))[: int(share * len(points))]
        points, misses = points[nearest], misses[nearest]
        slopes, *_ = np.linalg.lstsq(np.column_stack([misses, np.ones(len(misses))]), points)
        draws = points - misses @ slopes[:-1]
        covariance = np.cov(draws.T)
        before, volume = volume, np.sqrt(np.linalg.det(covariance))
        stalls += volume > 0.9 * before
        if stalls == 2:
            break
        candidates = random.multivariate_normal(draws.mean(axis=0), 6 * covariance, 10_000)
    return within_prior(draws, task)


def within_prior(points: np.ndarray, task: Task) -> np.ndarray:
    return points[((task.lower <= points) & (points <= task.upper)).all(axis=1)]


def sample(task: Task, seed: int, clock: Clock) -> None:
    simulate = simulator(task, seed)
    model, draws = (
        build_model(task, simulate),
        pilot(task, simulate, np.random.default_rng([seed, 1])),
    )
    start, proposal = draws.mean(axis=0), np.cov(draws.T) * 2.38**2 / len(task.lower)

    class Watched(elfi.BSL):
        due = FIRST_SNAPSHOT

        def update(self, batch: dict, batch_index: int) -> None:
            super().update(batch, batch_index)
            if (steps := self.state["n_samples"]) >= self.due:
                self.due = SNAPSHOT_FACTOR * steps
                with clock.snapshot() as report:
                    report(self.state["params"][steps // 10 : steps])

    Watched(model, SIMULATIONS, seed=seed).sample(1_000_000, proposal, start, bar=False)


if __name__ == "__main__":
    fit("elfi", sample, warm_up)
