"""The sums that statistics are made of, and their values in what was measured at one point.

An engine gives three sums of any function of a point's observables `X` and `Y`: its sample mean,
its sample variance, which divides by n − 1, and its empirical CDF at the statistic's edge.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from mfabc_hpc.data.experiment import Point
from mfabc_hpc.model.algebra import values_of
from mfabc_hpc.model.formula import Call, Formula, Symbol, call

SAMPLE_MEAN, SAMPLE_VARIANCE, EMPIRICAL_CDF = SUMS = ("sample_mean", "sample_variance", "ecdf")
X, Y = Symbol("x"), Symbol("y")  # stand for a point's observable, and for its partner


def sample_mean(of: Formula) -> Formula:
    return call(SAMPLE_MEAN, of)


def sample_variance(of: Formula) -> Formula:
    return call(SAMPLE_VARIANCE, of)


def empirical_cdf(of: Formula) -> Formula:
    return call(EMPIRICAL_CDF, of)


def sums_in(formula: Formula) -> Iterator[Call]:
    """The sums that a statistic's formula is made of."""
    if isinstance(formula, Call) and formula.operation in SUMS:
        yield formula
    elif isinstance(formula, Call):
        for argument in formula.arguments:
            yield from sums_in(argument)


def replaced(formula: Formula, sums: Mapping[Formula, Formula]) -> Formula:
    """The formula, with something else in the place of each of these sums."""
    if not isinstance(formula, Call) or formula.operation in SUMS:
        return sums.get(formula, formula)
    return call(formula.operation, *(replaced(argument, sums) for argument in formula.arguments))


@dataclass(frozen=True)
class Range:
    """What is known of an observable's values, over all of its points."""

    can_be_negative: bool
    step: float  # the least by which one sample can be expected to differ from another
    usual_sd: float


def range_of(
    moments: Sequence[tuple[float, float]], can_be_negative: bool, is_count: bool, cells_each: int
) -> Range:
    """An observable's range, from the mean and the variance at each of its points.

    A sample is the average of `cells_each` cells.
    """
    sds = [math.sqrt(variance) for _, variance in moments if variance > 0]
    sizes = [abs(mean) for mean, _ in moments if abs(mean) > 0]
    usual = median(sds or sizes or [1.0])
    return Range(can_be_negative, 1 / cells_each if is_count else usual, usual)


@dataclass(frozen=True)
class Measurement:
    """What was measured at one point: its stated moments, and perhaps its cells.

    `ranges` and `cells` are by the symbols `X` and `Y`. `weights` count each entry's cells.
    """

    point: Point
    ranges: Mapping[Formula, Range]
    stated: Mapping[Formula, float] = field(default_factory=dict)  # sums, NaN where missing
    cells: Mapping[Formula, np.ndarray] = field(default_factory=dict)
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def sum(self, total: Formula, edge: float | None = None) -> float:
        """The value of one of the three sums, or NaN where the table cannot give it."""
        if total in self.stated or not self.cells:
            return self.stated.get(total, math.nan)
        assert isinstance(total, Call)
        try:
            columns = {symbol.name: self.cells[symbol] for symbol in (X, Y) if symbol in self.cells}
            values = values_of(total.arguments[0], columns)
            if total.operation == EMPIRICAL_CDF:
                return self._average(values <= edge)
            mean = float(values[0]) if values.min() == values.max() else self._average(values)
            if total.operation == SAMPLE_MEAN:
                return mean
            return self._average((values - mean) ** 2) * self.point.n / (self.point.n - 1)
        except (ArithmeticError, ValueError):
            return math.nan

    def sd(self, of: Formula = X) -> float:
        """The samples' sd. Where all agree, it is as if one of them differed by a step."""
        variance, known = self.sum(sample_variance(of)), self.ranges[of]
        if math.isnan(variance):
            return known.usual_sd
        return math.sqrt(variance) or known.step / math.sqrt(self.point.n)

    def _average(self, values: np.ndarray) -> float:
        return math.fsum((self.weights * values).tolist()) / math.fsum(self.weights.tolist())
