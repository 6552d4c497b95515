"""The paper's two statistics."""

import math
from collections.abc import Mapping

from mfabc_hpc.problem.experiment import Point
from mfabc_hpc.statistics.kind import Kind, X, average, spread


def _noise_of_mean(point: Point, fitted: Mapping[str, float]) -> float:
    """With no fitted variance nothing else uses up ε, so the screen would cut the posterior."""
    return fitted.get("variance", math.inf) / (point.n * fitted["mean"] ** 2)


MEAN = Kind(average(X), weight="mean_weight", noise=_noise_of_mean)
VARIANCE = Kind(spread(X), weight="variance_weight")
