"""pyABC's SMC with its adaptive distance. Each generation is a snapshot.

- The distance rescales each statistic by its median absolute deviation in every generation, as
  pyABC's guide to adaptive distances does.
- Many noisy statistics keep ABC wide, so later generations compare a linear regression of the
  parameters on them, as its guide to informative statistics does. A regression fitted while the
  particles still covered much of the prior led them astray, so it starts late. It predicts
  whitened parameters, or the narrow direction of two correlated rates would hardly count.
- Each ε is a lower quantile than the default median, since the posterior is a tiny part of the
  prior. There are just enough particles for their own noise to be within the limit of accuracy.
- It has one process, and a database in memory that does not store the statistics.
"""

from __future__ import annotations

import logging

import numpy as np
import pyabc
from pyabc.distance import mad
from pyabc.predictor import LinearPredictor
from pyabc.sumstat import PredictorSumstat
from pyabc.util import EventIxs

from benchmarks.speed.peers.ensembles import simulator, warm_up
from benchmarks.speed.peers.fitting import Clock, Task, fit

PARTICLES = 200
QUANTILE = 0.3
FIRST_REGRESSION = 8  # a generation


class WhitenedPredictor(LinearPredictor):
    def fit(self, x: np.ndarray, y: np.ndarray, w: np.ndarray | None = None) -> None:
        super().fit(x, y @ np.linalg.inv(np.linalg.cholesky(np.cov(y.T))).T, w)


def sample(task: Task, seed: int, clock: Clock) -> None:
    logging.getLogger("ABC").setLevel(logging.WARNING)
    np.random.seed(seed)  # noqa: NPY002 (pyABC draws from the global generator)
    simulate, names = simulator(task, seed), [f"p{i}" for i in range(len(task.lower))]

    def model(parameters: dict[str, float]) -> dict[str, np.ndarray]:
        return {"logs": simulate(np.array([parameters[name] for name in names]))}

    class Watched(pyabc.ABCSMC):
        def run_generation(self, t: int) -> dict:
            outcome = super().run_generation(t)
            with clock.snapshot() as report:
                particles, weights = self.history.get_distribution(t=t)
                report(particles[names].to_numpy(), weights)
            return outcome

    bounds = zip(names, task.lower, task.upper, strict=True)
    priors = {name: pyabc.RV("uniform", low, high - low) for name, low, high in bounds}
    learned = PredictorSumstat(WhitenedPredictor(), fit_ixs=EventIxs(from_t=FIRST_REGRESSION))
    smc = Watched(
        model,
        pyabc.Distribution(**priors),
        pyabc.AdaptivePNormDistance(p=2, scale_function=mad, sumstat=learned),
        population_size=PARTICLES,
        eps=pyabc.QuantileEpsilon(alpha=QUANTILE),
        sampler=pyabc.SingleCoreSampler(),
    )
    smc.new("sqlite://", {"logs": np.array(task.observed)}).stores_sum_stats = False
    smc.run()


if __name__ == "__main__":
    fit("pyabc", sample, warm_up)
