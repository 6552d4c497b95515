"""The summary statistics that `data.statistics` may name.

Each is a formula of the sums that an engine gives, so a new one needs no change to any engine.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from mfabc_hpc.data.experiment import Scale, Statistic
from mfabc_hpc.data.measurement import (
    EMPIRICAL_CDF,
    Measurement,
    X,
    Y,
    empirical_cdf,
    replaced,
    sample_mean,
    sample_variance,
    sums_in,
)
from mfabc_hpc.model.algebra import is_affine
from mfabc_hpc.model.formula import Call, Formula, Number, call


@dataclass(frozen=True)
class SummaryStatistic:
    """One kind of statistic, such as the variance.

    Only the formula is required. One that names `Y` is measured for each pair of observables.
    `unit` serves the signed scale, which also takes a value that is too low for a logarithm.
    `sampling_variance` is that of a statistic on its scale, estimated from what was measured at its
    point, or infinity where that cannot tell. `edges` are where an empirical CDF is taken.
    """

    formula: Formula
    weight: str | None = None  # the key of `[sampler]` that scales its terms of the distance
    is_screened: bool = False  # by the equations for the averages alone
    scale: Callable[[Measurement], Scale] = lambda _: "log"
    unit: Callable[[Measurement], float] = Measurement.sd
    sampling_variance: Callable[[Statistic, Mapping[str, float]], float] = lambda *_: math.inf
    edges: Callable[[Measurement], Sequence[float | None]] = lambda _: [None]
    drawn_over: Literal["time", "edges"] = "time"

    @cached_property
    def sums(self) -> tuple[Call, ...]:
        return tuple(dict.fromkeys(sums_in(self.formula)))

    @property
    def is_of_pairs(self) -> bool:
        return Y.name in self.formula.symbols

    @property
    def needs_cells(self) -> bool:
        return not set(self.sums) <= {sample_mean(X), sample_variance(X)}

    @property
    def is_affine(self) -> bool:
        """Whether what it sums is the same for an average of cells as for the cells themselves."""
        return all(is_affine(total.arguments[0], {X.name, Y.name}) for total in self.sums)

    @property
    def follows_from_moments(self) -> bool:
        """Whether the moment engine gives it. For an empirical CDF, that engine gives NaN."""
        return self.is_affine and all(total.operation != EMPIRICAL_CDF for total in self.sums)

    def given(self, sums: Mapping[Formula, Formula]) -> Formula:
        """The formula, with something else in the place of each of these sums."""
        return replaced(self.formula, sums)

    def value(self, measurement: Measurement, edge: float | None = None) -> float | None:
        """Its value at one point, or None where what was measured there does not give one."""
        result = self.given({each: Number(measurement.sum(each, edge)) for each in self.sums})
        return result.value if isinstance(result, Number) and math.isfinite(result.value) else None

    def measure(self, name: str, measurement: Measurement) -> Iterator[Statistic]:
        """Its statistics at one point, under the `name` that it has in `STATISTICS`."""
        for edge in self.edges(measurement):
            if (value := self.value(measurement, edge)) is None:
                yield Statistic(measurement.point, name, None, edge)
                continue
            scale = self.scale(measurement)
            scale = "signed" if scale == "log" and value <= 0 else scale
            unit = self.unit(measurement) if scale == "signed" else 1.0
            yield Statistic(measurement.point, name, value, edge, scale, unit)


_KURTOSIS_PER_CV2 = 3  # between a Poisson distribution's 1 and a gamma's 6


def _noise_of_mean(statistic: Statistic, known: Mapping[str, float]) -> float:
    """A mean's sampling variance on its scale, which is infinite where no variance is fitted.

    Nothing else then uses up ε, so the screen would cut the posterior.
    """
    n, mean, unit = statistic.point.n, known["mean"], statistic.unit
    if statistic.scale == "signed" and "variance" in known:
        return 1 / (n * (1 + (mean / unit) ** 2))
    return known["variance"] / (n * mean**2) if known.get("variance") else math.inf


def _noise_of_variance(statistic: Statistic, known: Mapping[str, float]) -> float:
    """A variance's sampling variance on its scale.

    A mean near 0 makes a count's tail heavy, but says nothing of a signed value's.
    """
    n, variance, mean = statistic.point.n, known["variance"], known.get("mean", 0.0)
    if not variance:
        return 1 / n
    could_be_of_counts = mean > 0 and variance <= n * mean**2
    excess_kurtosis = _KURTOSIS_PER_CV2 * variance / mean**2 if could_be_of_counts else 0.0
    return 2 / (n - 1) + min(excess_kurtosis / n, 1.0)


MEAN = SummaryStatistic(
    sample_mean(X),
    weight="mean_weight",
    is_screened=True,
    scale=lambda measurement: "signed" if measurement.ranges[X].can_be_negative else "log",
    sampling_variance=_noise_of_mean,
)
VARIANCE = SummaryStatistic(
    sample_variance(X),
    weight="variance_weight",
    # For a measured 0. One sample that differs by a step then moves it by 1/√n, as it does a mean.
    unit=lambda measurement: measurement.sd() * measurement.ranges[X].step,
    sampling_variance=_noise_of_variance,
)


# The covariance of two observables is over the cells that have both.
_TWICE_COVARIANCE = call(
    "-", sample_variance(call("+", X, Y)), call("+", sample_variance(X), sample_variance(Y))
)

# With this unit it is asinh of the correlation, whose variance is 1/n for normal samples.
COVARIANCE = SummaryStatistic(
    call("/", _TWICE_COVARIANCE, 2),
    scale=lambda _: "signed",
    unit=lambda measurement: measurement.sd(X) * measurement.sd(Y),
    sampling_variance=lambda statistic, _: 1 / statistic.point.n,
)


# The quantiles at which a histogram's empirical CDF is fitted, by the fewest cells that they need.
_LEVELS = {
    800: (0.02, 0.07, 0.17, 0.32, 0.5, 0.68, 0.83, 0.93, 0.98),
    200: (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95),
    50: (0.1, 0.25, 0.5, 0.75, 0.9),
    20: (0.25, 0.5, 0.75),
    0: (0.5,),
}
_FEWEST_IN_A_BIN = 5  # with fewer, the noise of its fraction is far from normal


def choose_edges(measurement: Measurement) -> list[float]:
    """The edges of a histogram, near the quantiles of the measured cells.

    An edge that is one of the cells' values counts that cell for certain, which raises the
    empirical CDF by half a cell. So an edge lies midway between two values. What bias is left is of
    order 1/n, and cancels on the arcsine scale.
    """
    values, places = np.unique(measurement.cells[X], return_inverse=True)
    below = np.bincount(places, measurement.weights).cumsum().round(6)
    n, gaps = below[-1], below[:-1]  # how many cells lie below each gap between values
    fewest = min(_FEWEST_IN_A_BIN, max(n // 3, 1))
    zeros = below[0] if values[0] == 0 and below[0] >= max(fewest, n * _levels(n)[0] / 2) else 0
    # Where many cells hold 0 they are one bin, and the levels divide the other cells.
    levels = _levels(n - zeros)
    aims = [zeros + level * (n - zeros) for level in levels]
    if zeros:
        aims.insert(0, zeros)
    edges, last = [], 0.0
    for aim in aims if len(gaps) else ():
        gap = int(np.argmin(abs(gaps - aim)))
        if min(gaps[gap] - last, n - gaps[gap]) >= fewest:
            edges.append(_between(float(values[gap]), float(values[gap + 1])))
            last = gaps[gap]
    return edges


def _levels(cells: float) -> tuple[float, ...]:
    return next(own for fewest, own in _LEVELS.items() if cells >= fewest)


def _between(low: float, high: float) -> float:
    """An edge between two values. For counts it is never whole, so that none can lie on it."""
    if low.is_integer() and high.is_integer():
        middle = math.floor((low + high - 1) / 2) + 0.5
    else:
        middle = (low + high) / 2
    return middle if low <= middle < high else low


HISTOGRAM = SummaryStatistic(
    empirical_cdf(X),
    scale=lambda _: "share",
    sampling_variance=lambda statistic, _: 1 / statistic.point.n,
    edges=choose_edges,
    drawn_over="edges",
)


STATISTICS = {"mean": MEAN, "variance": VARIANCE, "covariance": COVARIANCE, "histogram": HISTOGRAM}
DEFAULT_STATISTICS = ("mean", "variance")
