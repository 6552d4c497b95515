"""What a kind of statistic says of itself.

An engine gives two sums of any function of the observables: its `average` over the samples, and its
`spread`, which is the sum of squares about that average over n − 1. A kind is a formula of these.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from mfabc_hpc.problem.experiment import Point
from mfabc_hpc.problem.formula import Call, Formula, Number, Symbol, call

AVERAGE, SPREAD = SUMS = ("average", "spread")
X = Symbol("x")  # stands for a point's observable


def average(of: Formula) -> Formula:
    return call(AVERAGE, of)


def spread(of: Formula) -> Formula:
    return call(SPREAD, of)


@dataclass(frozen=True)
class Kind:
    """`noise` estimates the variance of its logarithm from a point's data, or gives infinity.

    The screen tests the kinds that have one, from the equations for the averages alone.
    """

    formula: Formula
    weight: str | None = None  # the key of `[sampler]` that scales its terms of the distance
    noise: Callable[[Point, Mapping[str, float]], float] | None = None

    @property
    def sums(self) -> tuple[Call, ...]:
        return tuple(dict.fromkeys(_sums_in(self.formula)))

    def given(self, sums: Mapping[Formula, Formula]) -> Formula:
        """The formula, with something else in the place of each of these sums."""
        return _replaced(self.formula, sums)

    def value(self, sums: Mapping[Formula, float]) -> float:
        """NaN where it needs a sum that is not known."""
        result = self.given({total: Number(float(value)) for total, value in sums.items()})
        return result.value if isinstance(result, Number) else math.nan


def _sums_in(formula: Formula) -> Iterator[Call]:
    if isinstance(formula, Call) and formula.operation in SUMS:
        yield formula
    elif isinstance(formula, Call):
        for argument in formula.arguments:
            yield from _sums_in(argument)


def _replaced(formula: Formula, sums: Mapping[Formula, Formula]) -> Formula:
    if not isinstance(formula, Call) or formula.operation in SUMS:
        return sums.get(formula, formula)
    return call(formula.operation, *(_replaced(argument, sums) for argument in formula.arguments))
