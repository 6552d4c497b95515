"""pyABC's SMC on the birth-death study, with a numba simulator and its database in memory.

It reads the problem as JSON, and prints the weighted particles at exactly the ε asked for.
"""

from __future__ import annotations

import json
import logging
import math
import sys
from importlib.metadata import version
from typing import Any

import numpy as np
import pyabc
from numba import njit

# For a whole ensemble. Those that fit the data take about 4,500 events, so this cuts only runaways.
MAX_EVENTS = 20_000


@njit(cache=True)
def log_moments(
    birth: float, death: float, x0: int, times: np.ndarray, n: int, random: np.random.Generator
) -> np.ndarray:
    """The logarithms of the (mean, variance) at each time. A runaway's are infinite."""
    counts, logs = np.full(n, x0), np.full((len(times), 2), np.inf)
    events, since = 0, 0.0
    for k, until in enumerate(times):
        for cell in range(n):
            x, t = counts[cell], since
            while x > 0:
                t += random.standard_exponential() / ((birth + death) * x)
                if t > until:
                    break
                x += 1 if random.random() * (birth + death) < birth else -1
                events += 1
                if events > MAX_EVENTS:
                    return logs
            counts[cell] = x
        logs[k] = np.log(counts.mean()), np.log(counts.var() * n / (n - 1))
        since = until
    return logs


class FlooredEpsilon(pyabc.QuantileEpsilon):
    """The usual schedule, but one that does not overshoot the last ε."""

    def __init__(self, floor: float, quantile: float) -> None:
        # Any finite start keeps runaways and extinctions out of the first population.
        super().__init__(initial_epsilon=1e6, alpha=quantile)
        self.floor = floor

    def __call__(self, t: int) -> float:
        return max(super().__call__(t), self.floor)


def sample(task: dict[str, Any]) -> dict[str, Any]:
    np.random.seed(task["seed"])  # noqa: NPY002 (pyABC draws from the global generator)
    random, times = np.random.default_rng(task["seed"]), np.array(task["times"], float)

    def model(theta: dict[str, float]) -> dict[str, np.ndarray]:
        x0 = math.floor(theta["x0"] + 0.5)
        return {"logs": log_moments(theta["lambda"], theta["nu"], x0, times, task["n"], random)}

    def distance(simulated: dict[str, np.ndarray], measured: dict[str, np.ndarray]) -> float:
        return float(np.square(simulated["logs"] - measured["logs"]).sum())

    # x0 is a rounded continuous coordinate, as it is in mfabc, so that it can move with the rates.
    lowest, highest = task["bounds"]["x0"]
    bounds = task["bounds"] | {"x0": (lowest - 0.5, highest + 0.5)}
    priors = {name: pyabc.RV("uniform", low, high - low) for name, (low, high) in bounds.items()}
    smc = pyabc.ABCSMC(
        model,
        pyabc.Distribution(**priors),
        distance,
        population_size=task["population"],
        eps=FlooredEpsilon(task["epsilon"], task["quantile"]),
        sampler=pyabc.SingleCoreSampler(),
    )
    smc.new("sqlite://", {"logs": np.log(task["moments"])}).stores_sum_stats = False
    history = smc.run(minimum_epsilon=task["epsilon"])
    particles, weights = history.get_distribution()
    particles["x0"] = np.floor(particles["x0"] + 0.5)
    return {
        "version": version("pyabc"),
        "epsilon": smc.eps(history.max_t),
        "simulations": int(history.total_nr_simulations),
        "draws": particles.to_dict("list"),
        "weights": weights.tolist(),
    }


if __name__ == "__main__":
    logging.getLogger("ABC").setLevel(logging.WARNING)
    print(json.dumps(sample(json.loads(sys.stdin.readline()))))
