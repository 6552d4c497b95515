"""The paper's two statistics."""

import math
from collections.abc import Mapping

from mfabc_hpc.problem.experiment import Statistic
from mfabc_hpc.statistics.kind import Kind
from mfabc_hpc.statistics.sums import X, average, spread

_KURTOSIS_PER_CV2 = 3  # between a Poisson distribution's 1 and a gamma's 6


def _noise_of_mean(statistic: Statistic, known: Mapping[str, float]) -> float:
    """With no fitted variance nothing else uses up ε, so the screen would cut the posterior."""
    n, mean, unit = statistic.point.n, known["mean"], statistic.unit
    if statistic.scale == "signed" and "variance" in known:
        return 1 / (n * (1 + (mean / unit) ** 2))
    return known["variance"] / (n * mean**2) if known.get("variance") else math.inf


def _noise_of_variance(statistic: Statistic, known: Mapping[str, float]) -> float:
    """A mean near 0 makes a count's tail heavy, but says nothing of a signed value's."""
    n, variance, mean = statistic.point.n, known["variance"], known.get("mean", 0.0)
    if not variance:
        return 1 / n
    could_be_of_counts = mean > 0 and variance <= n * mean**2
    excess_kurtosis = _KURTOSIS_PER_CV2 * variance / mean**2 if could_be_of_counts else 0.0
    return 2 / (n - 1) + min(excess_kurtosis / n, 1.0)


MEAN = Kind(
    average(X),
    weight="mean_weight",
    is_screened=True,
    scale=lambda measurement: "signed" if measurement.ranges[X].can_be_negative else "log",
    sampling_variance=_noise_of_mean,
)
VARIANCE = Kind(
    spread(X),
    weight="variance_weight",
    # For a measured 0. One sample that differs by a step then moves it by 1/√n, as it does a mean.
    unit=lambda measurement: measurement.sd() * measurement.ranges[X].step,
    sampling_variance=_noise_of_variance,
)
