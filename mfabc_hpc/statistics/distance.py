"""The paper's distance: ρ = Σ w·(log simulated − log measured)², over the fitted statistics."""

from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.statistics.kinds import KINDS


class Distance(NamedTuple):
    """An entry for each statistic."""

    weights: np.ndarray  # 0 where it is not fitted
    log_measured: np.ndarray

    def scaled(self, statistics: np.ndarray) -> np.ndarray:
        """An array (…, statistic) on the scale of the distance. It is −∞ where there is none."""
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(statistics, 0.0))

    def unscaled(self, scaled: np.ndarray) -> np.ndarray:
        return np.exp(scaled)

    def terms(self, statistics: np.ndarray) -> np.ndarray:
        """What each entry of an array (…, statistic) adds to the distance."""
        with np.errstate(all="ignore"):
            return np.where(self.weights > 0, term(*self, statistics), 0.0)


def term(weight: Any, log_measured: Any, simulated: Any) -> Any:
    """Infinite where the simulated value is not positive. It serves numpy and compiled code."""
    return weight * (np.log(np.fmax(simulated, 0.0)) - log_measured) ** 2


def distance_of(problem: Problem) -> Distance:
    """A kind's weight is 1 unless the method has a setting for it."""
    experiment, keys = problem.experiment, problem.method.settings
    of_kind = {
        name: getattr(problem.settings, key) if (key := KINDS[name].weight) in keys else 1.0
        for name in experiment.kinds
    }
    weights = np.array([of_kind[statistic.kind] for statistic in experiment.statistics], float)
    is_measured = np.isfinite(measured := experiment.measured)
    return Distance(weights * is_measured, np.log(np.where(is_measured, measured, 1.0)))
