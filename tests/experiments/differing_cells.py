"""Models whose cells differ or are measured with noise, and their moments in closed form."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

from mfabc_hpc.readers.run_file.simulation import load_model

TIMES = np.array([0.5, 1, 2, 4])
SOURCE = (
    'model.reactions = [{ equation = "-> X", rate = "%s" }, { equation = "X ->", rate = "%s" }]\n'
)
EMPTY = "model.species.X = 0\n"
SIZE = 'cells.size = { distribution = "gamma", mean = 1, cv = 0.3 }\n'


class Case(NamedTuple):
    text: str
    moments: Callable  # the mean and the variance of the one observable, at a time
    is_exact: bool = True  # whether the moment engine should vouch for them


def loaded(folder, text):
    (folder / "model.toml").write_text(text)
    return load_model(folder / "model.toml")


def expected(case, times=TIMES):
    return np.array([case.moments(time) for time in times]).T


def made(time, rate=20.0, decay=1.0):
    """The Poisson mean of what a source has left by this time."""
    return rate * -np.expm1(-decay * time) / decay


def mixed(law, given):
    """By the law of total variance, where `given(value)` is a cell's mean and variance."""

    def average(function):
        cuts = law.ppf([1e-12, 0.01, 0.5, 0.99, 1 - 1e-12])
        parts = pairwise(cuts)
        return sum(
            integrate.fixed_quad(lambda v: function(v) * law.pdf(v), *p, n=200)[0] for p in parts
        )

    mean = average(lambda value: given(value)[0])
    return mean, average(lambda value: (given(value)[0] - mean) ** 2 + given(value)[1])


def gamma(mean, cv):
    return stats.gamma(cv**-2, scale=mean * cv**2)


def _seeded(time):
    alive = np.exp(-time)
    mean = 50 * alive + made(time)
    return mean, mean + 0.09 * made(time) ** 2


def _bursts(time):
    def given(burst):
        return burst * 10 * time, 10 * time * burst * (2 * burst - 1)

    return mixed(stats.uniform(2, 4), given)


def _two_factors(time):
    mean, variance = mixed(gamma(1, 0.3), lambda size: (made(time, decay=size), 0))
    return mean, mean + (variance + mean**2) * (1 + 0.2**2) - mean**2


def _switched_on(time):
    spans = np.maximum(0, time - np.linspace(0, 3, 60_001)[1::2])
    return made(spans).mean(), made(spans).mean() + made(spans).var()


def _detected(time):
    efficiency, spread = 0.6, 0.4**2 / 12
    return efficiency * made(time), efficiency * made(time) + spread * made(time) ** 2


def _noisy_gain(time):
    mean, variance = made(time), made(time) + 0.09 * made(time) ** 2
    return 3 * mean, 9 * variance + 0.04 * 9 * (variance + mean**2)


CASES = {
    "a factor on a source, and seeded wells": Case(
        'model.species.X = "seeded"\ncells.seeded = { distribution = "poisson", mean = 50 }\n'
        + SOURCE % ("20 * size", 1)
        + SIZE,
        _seeded,
    ),
    "decay": Case(
        EMPTY
        + SOURCE % (20, "g")
        + 'cells.g = { distribution = "log-normal", mean = 1, cv = 0.5 }',
        lambda time: mixed(
            stats.lognorm(np.log(1.25) ** 0.5, scale=1.25**-0.5),
            lambda g: [made(time, decay=g)] * 2,
        ),
    ),
    "bursts": Case(
        EMPTY + 'model.reactions = [{ equation = "-> X", rate = 10, burst = "b" }]\n'
        'cells.b = { distribution = "uniform", lower = 2, upper = 6 }',
        _bursts,
    ),
    "two factors": Case(
        EMPTY
        + SOURCE % ("20 * f", "size")
        + SIZE
        + 'cells.f = { distribution = "log-normal", mean = 1, cv = 0.2 }',
        _two_factors,
    ),
    "two kinds of cell": Case(
        EMPTY
        + SOURCE % (20, "max(1, 3 * fast)")
        + 'cells.fast = { distribution = "binomial", n = 1, p = 0.3 }',
        lambda time: (
            mean := 0.7 * made(time) + 0.3 * made(time, decay=3),
            mean + 0.21 * (made(time) - made(time, decay=3)) ** 2,
        ),
    ),
    "an argument that is drawn": Case(
        'model.species.X = "x0"\n'
        + SOURCE % ("20 * size", 1)
        + SIZE
        + 'cells.x0 = { distribution = "poisson", mean = "20 * size" }',
        lambda time: (20, 20 + 0.09 * 400),
    ),
    "an event's time and value": Case(
        EMPTY + SOURCE % ("k", 1) + "parameters.k = 0\n"
        'model.events = [{ time = "lag", set = { k = "20 * one" } }]\n'
        'cells.lag = { distribution = "uniform", lower = 0, upper = 3 }\n'
        'cells.one = { distribution = "gamma", mean = 1, cv = 0 }',
        _switched_on,
        is_exact=False,
    ),
    "detection": Case(
        EMPTY
        + SOURCE % (20, 1)
        + 'data.observe.spots = { distribution = "binomial", n = "X", p = "p" }\n'
        'cells.p = { distribution = "uniform", lower = 0.4, upper = 0.8 }',
        _detected,
    ),
    "background": Case(
        EMPTY
        + SOURCE % (20, 1)
        + 'data.observe.glow = { distribution = "normal", mean = "3 * X - 50", '
        'sd = "sqrt(160 + 2 * X)" }',
        lambda time: (3 * made(time) - 50, 11 * made(time) + 160),
    ),
    "noise in proportion": Case(
        EMPTY
        + SOURCE % ("20 * size", 1)
        + SIZE
        + 'data.observe.glow = { distribution = "gamma", mean = "3 * X", cv = 0.2 }',
        _noisy_gain,
    ),
}
