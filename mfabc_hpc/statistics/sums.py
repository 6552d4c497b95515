"""The sums that an engine gives, of any function of a point's observables `X` and `Y`.

Its `average` is over the samples. Its `spread` is the sum of squares about that average over n − 1.
Its `share` is that of the samples in which it is at or below the statistic's edge.
"""

from collections.abc import Iterator, Mapping

from mfabc_hpc.problem.formula import Call, Formula, Symbol, call

AVERAGE, SPREAD, SHARE = SUMS = ("average", "spread", "share")
X, Y = Symbol("x"), Symbol("y")  # stand for a point's observable, and for its partner


def average(of: Formula) -> Formula:
    return call(AVERAGE, of)


def spread(of: Formula) -> Formula:
    return call(SPREAD, of)


def share(of: Formula) -> Formula:
    return call(SHARE, of)


def sums_in(formula: Formula) -> Iterator[Call]:
    if isinstance(formula, Call) and formula.operation in SUMS:
        yield formula
    elif isinstance(formula, Call):
        for argument in formula.arguments:
            yield from sums_in(argument)


def replaced(formula: Formula, sums: Mapping[Formula, Formula]) -> Formula:
    if not isinstance(formula, Call) or formula.operation in SUMS:
        return sums.get(formula, formula)
    return call(formula.operation, *(replaced(argument, sums) for argument in formula.arguments))
