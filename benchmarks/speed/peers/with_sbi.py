"""sbi's neural posterior estimation (NPE), in rounds on a truncated prior. Each is a snapshot.

- NPE needs no MCMC in each round, as likelihood and ratio estimation do.
- Each round draws from the prior within the region that the last posterior covers, so training
  needs no correction for the proposal (Deistler, Goncalves and Macke, NeurIPS 2022). The region is
  a box, since sbi's `RestrictedPrior` rejects from the whole prior, of which little is left.
- A new network is trained in each round, on all the simulations in the region, with parameters and
  statistics whitened there. Otherwise sbi keeps the scales of the first round, which are the
  prior's. Runaways are left out, as sbi leaves out invalid simulations.
- The posteriors have one mode, so a small mixture of normals serves, and it trains faster than the
  default flow. Training starts at a high rate for speed, and ends at a low one for precision.
- It has one thread.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from sbi.inference import NPE
from sbi.neural_nets import posterior_nn

from benchmarks.speed.peers.ensembles import RUNAWAY, simulator, warm_up
from benchmarks.speed.peers.fitting import Clock, Task, fit

FIRST_ROUND, GROWTH = 1000, 1.2  # simulations, and their factor from round to round
COMPONENTS = 2
DRAWS = 5000
TAIL = 1e-3  # the share of draws beyond each face of a region


class Region(NamedTuple):
    """A box along the principal axes of some draws, whose sds are its units."""

    centre: np.ndarray
    axes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(cls, draws: np.ndarray) -> Region:
        centre, scales = draws.mean(axis=0), draws.std(axis=0)
        variances, directions = np.linalg.eigh(np.corrcoef(draws.T))
        axes = (directions * np.sqrt(variances)).T * scales
        whitened = (draws - centre) @ np.linalg.inv(axes)
        return cls(centre, axes, *np.quantile(whitened, [TAIL, 1 - TAIL], axis=0))

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) @ np.linalg.inv(self.axes)

    def restore(self, whitened: np.ndarray) -> np.ndarray:
        return self.centre + whitened @ self.axes

    def holds(self, points: np.ndarray) -> np.ndarray:
        whitened = self.whiten(points)
        return ((self.lower <= whitened) & (whitened <= self.upper)).all(axis=1)

    def draw(self, size: int, random: np.random.Generator) -> np.ndarray:
        return self.restore(random.uniform(self.lower, self.upper, (size, len(self.centre))))


class Untracked:
    """Takes the place of sbi's TensorBoard log, and does nothing."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        return lambda *arguments, **keywords: None


def posterior_draws(points: np.ndarray, statistics: np.ndarray, observed: np.ndarray) -> np.ndarray:
    network = posterior_nn("mdn", num_components=COMPONENTS)
    inference = NPE(density_estimator=network, show_progress_bars=False, tracker=Untracked())
    inference.append_simulations(torch.tensor(points).float(), torch.tensor(statistics).float())
    inference.train(learning_rate=3e-3, stop_after_epochs=8)
    trained = inference.train(learning_rate=3e-4, stop_after_epochs=4, force_first_round_loss=True)
    with torch.no_grad():
        return trained.sample((DRAWS,), torch.tensor(observed).float()[None])[:, 0].numpy()


def sample(task: Task, seed: int, clock: Clock) -> None:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    simulate, random = simulator(task, seed), np.random.default_rng([seed, 1])
    size = len(task.lower)
    prior = region = Region(
        np.zeros(size), np.eye(size), np.array(task.lower), np.array(task.upper)
    )
    points, statistics = np.empty((0, size)), np.empty((0, len(task.observed)))
    for number in itertools.count():
        wanted = round(FIRST_ROUND * GROWTH**number)
        fresh = region.draw(20 * wanted, random)
        fresh = fresh[prior.holds(fresh)][:wanted]
        points = np.vstack([points, fresh])
        statistics = np.vstack([statistics, [simulate(point) for point in fresh]])
        useful = region.holds(points) & (statistics[:, 0] < RUNAWAY)
        points, statistics = points[useful], statistics[useful]
        whiten = Region.around(statistics).whiten
        draws = posterior_draws(region.whiten(points), whiten(statistics), whiten(task.observed))
        draws = region.restore(draws)
        draws = draws[prior.holds(draws)]
        with clock.snapshot() as report:
            report(draws)
        region = Region.around(draws)


if __name__ == "__main__":
    fit("sbi", sample, warm_up)
