"""One draw from a distribution, as a function of a key. Each is exact at any valid arguments.

Gamma numbers follow Marsaglia and Tsang (ACM TOMS 26:363, 2000). Counts with a mean of 10 or more
follow Hörmann's transformed rejection (Insur Math Econ 12:39 and J Stat Comput Simul 46:101, 1993).
The tests of acceptance are rearranged so that no large terms cancel.
"""

import math

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.problem.distributions import Family
from mfabc_hpc.simulation.keys import subkey, uniform

_LEAST_MEAN_FOR_REJECTION = 10.0
_LEAST_CV = 1e-20  # a smaller spread is lost in rounding


@compiled
def variate(family: int, first: float, last: float, key: int) -> float:
    """`first` and `last` are the distribution's arguments."""
    if family == Family.GAMMA:
        return first * _unit_gamma(last, key)
    if family == Family.LOG_NORMAL:
        variance = math.log1p(last * last)
        return first * math.exp(math.sqrt(variance) * _normal(key, 0)[0] - variance / 2)
    if family == Family.NORMAL:
        return first + last * _normal(key, 0)[0]
    if family == Family.UNIFORM:
        return first + (last - first) * uniform(key, 0)
    if family == Family.POISSON:
        return _poisson(first, key)
    n = np.rint(first)
    rarer = _binomial(n, min(last, 1 - last), key)
    return rarer if last <= 0.5 else n - rarer


@compiled
def _normal(key: int, index: int) -> tuple[float, int]:
    """By the polar method, from `index` of the stream on. Also gives the first index left."""
    while True:
        a, b = 2 * uniform(key, index) - 1, 2 * uniform(key, index + 1) - 1
        index, square = index + 2, a * a + b * b
        if square < 1:
            return a * math.sqrt(-2 * math.log(square) / square), index


@compiled
def _unit_gamma(cv: float, key: int) -> float:
    """With a mean of 1."""
    if cv < _LEAST_CV:
        return 1.0
    scale = cv * cv
    # A shape below 1 is raised by 1, and a power of a uniform number brings it back.
    centre = 1 / scale + (2 / 3 if cv > 1 else -1 / 3)
    factor = scale * centre * (uniform(key, 0) ** scale if cv > 1 else 1.0)
    step, index = 1 / math.sqrt(9 * centre), 1
    while True:
        z, index = _normal(key, index)
        t, u, index = step * z, uniform(key, index), index + 1
        if t > -1 and (u < 1 - 0.0331 * z**4 or math.log(u) < 3 * centre * _log_past_cubic(t)):
            return factor * (1 + t) ** 3


@compiled
def _log_past_cubic(t: float) -> float:
    """log(1 + t), less the first three terms of its series."""
    if abs(t) < 1e-3:
        return -(t**4) * (1 / 4 - t * (1 / 5 - t * (1 / 6 - t / 7)))
    return math.log1p(t) - t * (1 - t * (1 / 2 - t / 3))


@compiled
def _poisson(mean: float, key: int) -> float:
    if mean < _LEAST_MEAN_FOR_REJECTION:
        return _by_inversion(math.exp(-mean), mean, 0.0, key)
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, surely = 0.02483 * b - 0.059, 0.9277 - 3.6224 / (b - 2)
    index = 0
    while True:
        count, height, is_sure = _candidate(a, b, mean, 0.43, surely, key, index)
        if is_sure or (
            count >= 0
            and math.log(height * (1.1239 + 1.1328 / (b - 3.4))) <= _log_poisson(count, mean)
        ):
            return count
        index += 2


@compiled
def _binomial(n: float, p: float, key: int) -> float:
    """For p up to a half. Its law is that of one Poisson count, given its sum with another."""
    mean = n * p
    if mean < _LEAST_MEAN_FOR_REJECTION:
        odds = p / (1 - p)
        return min(n, _by_inversion(math.exp(n * math.log1p(-p)), n * odds, odds, key))
    sd = math.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * sd
    a, surely = 0.0248 * b + 0.01 * p - 0.0873, 0.92 - 4.2 / b
    mode, rest, index = np.floor(mean + p), n - mean, 0
    while True:
        count, height, is_sure = _candidate(a, b, mean, 0.5, surely, key, index)
        if is_sure:
            return count
        if 0 <= count <= n:
            log_ratio = _log_poisson(count, mean) - _log_poisson(mode, mean)
            log_ratio += _log_poisson(n - count, rest) - _log_poisson(n - mode, rest)
            if math.log(height * (2.83 + 5.1 / b) * sd) <= log_ratio:
                return count
        index += 2


@compiled
def _by_inversion(chance_of_none: float, rate: float, slope: float, key: int) -> float:
    """A count with P(k + 1) / P(k) = (rate − slope·k) / (k + 1)."""
    while True:
        left, chance, count = uniform(key, 0), chance_of_none, 0.0
        while chance > 0:
            if left <= chance:
                return count
            left -= chance
            chance *= (rate - slope * count) / (count + 1)
            count += 1
        key = subkey(key, 1)  # rounding left the chances short of 1


@compiled
def _candidate(
    a: float, b: float, mean: float, shift: float, surely: float, key: int, index: int
) -> tuple[float, float, bool]:
    """A count, a uniform height under the hat there, and whether it needs no test."""
    u, v = uniform(key, index) - 0.5, uniform(key, index + 1)
    edge, whole = 0.5 - abs(u), np.floor(mean)
    count = whole + np.floor((2 * a / edge + b) * u + (mean - whole) + shift)
    return count, v / (a / (edge * edge) + b), edge >= 0.07 and v <= surely


@compiled
def _log_poisson(count: float, mean: float) -> float:
    if count < 30:
        return count * math.log(mean) - mean - math.lgamma(count + 1)
    excess, small = count - mean, 1 / (count * count)
    stirling = (
        math.log(2 * math.pi * count) / 2 + (1 / 12 - small * (1 / 360 - small / 1260)) / count
    )
    return excess - count * math.log1p(excess / mean) - stirling
