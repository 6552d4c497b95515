"""The distance ρ = Σ w·(simulated − measured)², with each fitted statistic on its own scale.

    log      log(value)            the paper's, for a value that is positive
    signed   asinh(value / unit)   for one that may be zero or negative
    share    2·arcsin √value       for a fraction of the samples, such as an empirical CDF

On each of them the sampling noise of n samples has a variance of about 1/n.
"""

import math
from typing import Any, NamedTuple, get_args

import numpy as np

from mfabc_hpc.data.experiment import Experiment, Scale
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import STATISTICS

_SCALES = get_args(Scale)
_LOG, _SIGNED, _SHARE = range(len(_SCALES))


class Distance(NamedTuple):
    """The weight, scale and measured value of each statistic, which give its term of ρ."""

    weights: np.ndarray  # 0 where it is not fitted
    scales: np.ndarray
    units: np.ndarray
    scaled_measured: np.ndarray

    @property
    def is_logarithmic(self) -> np.ndarray:
        return self.scales == _LOG

    def scaled(self, statistics: np.ndarray) -> np.ndarray:
        """An array (…, statistic) on the scale of the distance. A missing logarithm is −∞."""
        with np.errstate(all="ignore"):
            each = [on_scale(scale, self.units, statistics) for scale in range(len(_SCALES))]
        return np.choose(self.scales, each)

    def unscaled(self, scaled: np.ndarray) -> np.ndarray:
        """The reverse of `scaled`."""
        with np.errstate(all="ignore"):
            share = np.sin(np.clip(scaled, 0, math.pi) / 2) ** 2
            return np.choose(self.scales, [np.exp(scaled), self.units * np.sinh(scaled), share])

    def terms(self, statistics: np.ndarray) -> np.ndarray:
        """What each entry of an array (…, statistic) adds to the distance."""
        with np.errstate(all="ignore"):
            terms = term(self.weights, self.scaled_measured, self.scaled(statistics))
        return np.where(self.weights > 0, terms, 0.0)

    def only(self, kept: Any) -> "Distance":
        """The part of the distance that these entries make up."""
        return self._replace(weights=np.where(kept, self.weights, 0.0))


def on_scale(scale: int, unit: Any, value: Any) -> Any:
    """A value on one of the three scales. This and `term` serve both numpy and compiled code."""
    if scale == _LOG:
        return np.log(np.maximum(value, 0.0))
    return np.arcsinh(value / unit) if scale == _SIGNED else 2 * np.arcsin(np.sqrt(value))


def term(weight: Any, scaled_measured: Any, scaled: Any) -> Any:
    """One statistic's term of ρ: infinite where the simulated value is NaN, or off its scale."""
    return np.fmin(weight * (scaled - scaled_measured) ** 2, np.inf)


def distance_of(problem: Problem) -> Distance:
    """The problem's distance. A statistic's weight is 1 unless the method has a key for it."""
    experiment, keys = problem.experiment, problem.method.settings
    statistics, is_measured = experiment.statistics, np.isfinite(experiment.measured)
    of_kind = {
        name: getattr(problem.settings, key) if (key := STATISTICS[name].weight) in keys else 1.0
        for name in experiment.kinds
    }
    distance = Distance(
        weights=np.where(is_measured, [of_kind[each.kind] for each in statistics], 0.0),
        scales=np.array([_SCALES.index(each.scale) for each in statistics], np.int64),
        units=np.array([each.unit for each in statistics], float),
        scaled_measured=np.zeros(len(statistics)),
    )
    scaled = distance.scaled(np.where(is_measured, experiment.measured, 1.0))
    return distance._replace(scaled_measured=scaled)


def sampling_variances(experiment: Experiment, known: np.ndarray) -> np.ndarray:
    """Each statistic's sampling variance on its scale, or infinity if the `known` cannot tell."""
    at_point: dict[object, dict[str, float]] = {}
    for statistic, is_known in zip(experiment.statistics, known, strict=True):
        own = at_point.setdefault(statistic.point, {})
        if is_known and statistic.measured is not None:
            own[statistic.kind] = statistic.measured
    return np.array(
        [
            STATISTICS[each.kind].sampling_variance(each, at_point[each.point])
            if is_known
            else math.inf
            for each, is_known in zip(experiment.statistics, known, strict=True)
        ]
    )


def rough_sd(experiment: Experiment) -> np.ndarray:
    """Each statistic's sampling noise on its scale, from the data alone. Finite and positive."""
    variances = sampling_variances(experiment, np.isfinite(experiment.measured))
    n = np.array([statistic.point.n for statistic in experiment.statistics])
    return np.sqrt(np.where(np.isfinite(variances), variances, 1 / n))
