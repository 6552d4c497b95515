"""The covariance of two observables, in the cells that have both."""

from mfabc_hpc.problem.formula import call
from mfabc_hpc.statistics.kind import Kind
from mfabc_hpc.statistics.sums import X, Y, spread

_TWICE = call("-", spread(call("+", X, Y)), call("+", spread(X), spread(Y)))

# With this unit it is asinh of the correlation, whose variance is 1/n for normal samples.
COVARIANCE = Kind(
    call("/", _TWICE, 2),
    scale=lambda _: "signed",
    unit=lambda measurement: measurement.sd(X) * measurement.sd(Y),
    sampling_variance=lambda statistic, _: 1 / statistic.point.n,
)
