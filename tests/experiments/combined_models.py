"""Two models that use every feature at once, and their exact laws, which share no code with them.

Both have conditions, an input, a steady start, a rate for each cell, and two noisy measurements.
One starts from an exact draw, and averages over its cells in closed form. The other needs a burn-in
and quadrature.
"""

import numpy as np
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import null_space

import mfabc_hpc

DOSES = {"low": 0.5, "high": 3}
TIMES, KNOTS, LEVELS = [0, 1, 3], [0, 1, 3], [0.5, 2, 0]
COUNTS = np.arange(90)

_SHARED = f"""
[parameters]
dose = 0
k = {{ prior = "log-uniform", lower = 1, upper = 9, reference = 3 }}
efficiency = {{ prior = "uniform", lower = 0.2, upper = 1, reference = 0.6 }}
[inputs]
signal = {{ time = {KNOTS}, value = {LEVELS} }}
[conditions]
low = {{ dose = {DOSES["low"]} }}
high = {{ dose = {DOSES["high"]} }}
[data]
file = "cells.csv"
design = "snapshot"
statistics = ["mean", "variance", "covariance", "histogram"]
[data.observe]
glow = {{ distribution = "normal", mean = "3 * RNA - 10", sd = "sqrt(16 + 2 * RNA)" }}
spots = {{ distribution = "binomial", n = "RNA", p = "efficiency" }}
"""
CONSTITUTIVE = f"""
[model]
species = {{ RNA = 0 }}
steady_state = true
reactions = [
  {{ equation = "-> RNA", rate = "k * size * (0.5 + dose * signal / 2)" }},
  {{ equation = "RNA ->", rate = 1 }},
]
[cells]
size = {{ distribution = "gamma", mean = 1, cv = 0.3 }}
{_SHARED}"""
SWITCHING = f"""
[model]
species = {{ Off = 1, On = 0, RNA = 0 }}
steady_state = true
reactions = [
  {{ equation = "Off -> On", rate = "0.5 + dose * signal" }},
  {{ equation = "On -> Off", rate = 1 }},
  {{ equation = "On -> On + RNA", rate = "4 * k" }},
  {{ equation = "RNA ->", rate = "decay" }},
]
[cells]
decay = {{ distribution = "uniform", lower = 0.5, upper = 1.5 }}
{_SHARED}"""


def with_cells(folder, model, n):
    """The path of the run file, beside a table of its own cells."""
    path = folder / "model.toml"
    path.write_text(model, encoding="utf-8")
    path.with_name("cells.csv").write_text(mfabc_hpc.simulate(path, TIMES, n, cells=True).to_csv())
    return path


def _follow(slopes, start):
    """`slopes` takes the signal and the state. Gives (time, state)."""
    return solve_ivp(
        lambda time, state: slopes(np.interp(time, KNOTS, LEVELS), state),
        (0, TIMES[-1]), start, t_eval=TIMES, rtol=1e-8, atol=1e-11,
    ).y.T  # fmt: skip


def constitutive_law(dose):
    """Of RNA, as (time, count). A Poisson count with a gamma mean is a negative binomial."""

    def slope(signal, mean):
        return 3 * (0.5 + dose * signal / 2) - mean

    shape, means = 1 / 0.3**2, _follow(slope, [slope(LEVELS[0], 0)])
    return stats.nbinom.pmf(COUNTS, shape, shape / (shape + means))


def switching_law(dose):
    """Of RNA, as (time, count), from a master equation for each of ten decay rates."""

    def generator(jumps):
        return jumps - np.diag(jumps.sum(axis=0))

    same = np.eye(len(COUNTS))
    on, off = (generator(np.kron(np.eye(2, k=side), same)) for side in (-1, 1))
    birth = generator(np.kron(np.diag([0, 12]), np.eye(len(COUNTS), k=-1)))
    death = generator(np.kron(np.eye(2), np.diag(COUNTS[1:], k=1)))

    def of_cell(decay):
        resting = 0.5 * on + off + birth + decay * death
        (start,) = null_space(resting + dose * LEVELS[0] * on).T
        laws = _follow(
            lambda signal, law: resting @ law + dose * signal * (on @ law), start / start.sum()
        )
        return laws.reshape(len(TIMES), 2, -1).sum(axis=1)

    nodes, weights = np.polynomial.legendre.leggauss(10)
    return np.average([of_cell(1 + node / 2) for node in nodes], axis=0, weights=weights)


def exact_statistic(statistic, law):
    """Its value, and the variance that one cell brings to it, given the law of RNA."""
    given_count = {
        "glow": stats.norm(3 * COUNTS - 10, np.sqrt(16 + 2 * COUNTS)),
        "spots": stats.binom(COUNTS, 0.6),
    }
    own = given_count[statistic.point.observable]
    if statistic.kind == "histogram":
        share = law @ own.cdf(statistic.edge)
        return share, share * (1 - share)

    def central(measured):
        """For each count, the moments of orders 1, 2 and 4 about the mean of all cells."""
        with np.errstate(all="ignore"):  # spots from no RNA have no skew
            mean, variance, skew, excess = np.nan_to_num(measured.stats("mvsk"), posinf=0)
        offset = mean - law @ mean
        fourth = (excess + 3) * variance**2 + 4 * offset * skew * variance**1.5
        return offset, variance + offset**2, fourth + 6 * offset**2 * variance + offset**4

    first, second, fourth = central(own)
    if statistic.kind == "mean":
        return law @ own.mean(), law @ second
    if statistic.kind == "variance":
        return law @ second, law @ fourth - (law @ second) ** 2
    partner_first, partner_second, _ = central(given_count[statistic.point.partner])
    covariance = law @ (first * partner_first)
    return covariance, law @ (second * partner_second) - covariance**2
