"""Adaptive importance sampling under a flat prior, for the reference posteriors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

Reference = dict[str, Any]  # each parameter's mean and sd, and the `ess` where there is one
PILOTS, PILOT_SHARE = 4, 0.1
DEGREES_OF_FREEDOM = 4  # for tails that are heavier than any posterior's here


def importance_sample(
    log_likelihood: Callable[[np.ndarray], ArrayLike],
    bounds: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Independent draws with their weights, from a t distribution that some pilots have shaped.

    Args:
        log_likelihood: Of each row of points. It may be the logarithm of an unbiased estimate.
        bounds: The prior's, as two rows.
        mean: Of the first pilot.
        covariance: Likewise.
        count: How many are drawn after the pilots. Those of no weight are dropped.
        random: The source of the draws.
    """
    for size in [round(PILOT_SHARE * count)] * PILOTS + [count]:
        proposal = stats.multivariate_t(mean, covariance, DEGREES_OF_FREEDOM, seed=random)
        points = proposal.rvs(size)
        points = points[((bounds[0] < points) & (points < bounds[1])).all(axis=1)]
        weights = special.softmax(log_likelihood(points) - proposal.logpdf(points))
        mean, covariance = weights @ points, np.cov(points.T, aweights=weights)
    return points[weights > 0], weights[weights > 0]


def moments_of(values: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    mean = np.average(values, weights=weights)
    return {"mean": mean, "sd": np.sqrt(np.average((values - mean) ** 2, weights=weights))}


def summarised(draws: Mapping[str, np.ndarray], weights: np.ndarray) -> Reference:
    ess = round(weights.sum() ** 2 / (weights**2).sum())
    return {name: moments_of(values, weights) for name, values in draws.items()} | {"ess": ess}
