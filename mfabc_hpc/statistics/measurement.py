"""What a table says of one point: its mean and variance, and perhaps its cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from mfabc_hpc.problem.experiment import Point
from mfabc_hpc.problem.formula import OPERATIONS, Call, Formula, Number, Symbol
from mfabc_hpc.statistics.sums import AVERAGE, SHARE, X, spread


@dataclass(frozen=True)
class Range:
    """What is known of an observable's values, over all of its points."""

    can_be_negative: bool
    step: float  # the least by which one sample can be expected to differ from another
    usual_sd: float


def range_of(
    moments: Sequence[tuple[float, float]], can_be_negative: bool, is_count: bool, cells_each: int
) -> Range:
    """From the mean and variance at each point. A sample is the average of `cells_each` cells."""
    sds = [math.sqrt(variance) for _, variance in moments if variance > 0]
    sizes = [abs(mean) for mean, _ in moments if abs(mean) > 0]
    usual = median(sds or sizes or [1.0])
    return Range(can_be_negative, 1 / cells_each if is_count else usual, usual)


@dataclass(frozen=True)
class Measurement:
    """`ranges` and `cells` are by the symbols `X` and `Y`. `weights` count each row's cells."""

    point: Point
    ranges: Mapping[Formula, Range]
    stated: Mapping[Formula, float] = field(default_factory=dict)  # sums, NaN where missing
    cells: Mapping[Formula, np.ndarray] = field(default_factory=dict)
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def sum(self, total: Formula, edge: float | None = None) -> float:
        """NaN where the table cannot give it. The order of the cells does not matter."""
        if total in self.stated or not self.cells:
            return self.stated.get(total, math.nan)
        assert isinstance(total, Call)
        try:
            with np.errstate(all="ignore"):
                values = _in_each(total.arguments[0], self.cells)
            if total.operation == SHARE:
                return self._average(values <= edge)
            mean = float(values[0]) if values.min() == values.max() else self._average(values)
            if total.operation == AVERAGE:
                return mean
            return self._average((values - mean) ** 2) * self.point.n / (self.point.n - 1)
        except (ArithmeticError, ValueError):
            return math.nan

    def sd(self, of: Formula = X) -> float:
        """Always positive. Where all samples agree, it is as if one of them differed by a step."""
        variance, known = self.sum(spread(of)), self.ranges[of]
        if math.isnan(variance):
            return known.usual_sd
        return math.sqrt(variance) or known.step / math.sqrt(self.point.n)

    def _average(self, values: np.ndarray) -> float:
        return math.fsum((self.weights * values).tolist()) / math.fsum(self.weights.tolist())


def _in_each(formula: Formula, cells: Mapping[Formula, np.ndarray]) -> np.ndarray:
    if isinstance(formula, Number):
        return np.array(formula.value)
    if isinstance(formula, Symbol):
        return cells[formula]
    operation = OPERATIONS[formula.operation]
    if formula.operation not in ("+", "-", "*", "/"):  # which take arrays as they are
        operation = np.vectorize(operation, [float])
    return np.asarray(operation(*(_in_each(argument, cells) for argument in formula.arguments)))
