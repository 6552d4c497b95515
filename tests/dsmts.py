"""The Discrete Stochastic Models Test Suite (Evans, Gillespie and Wilkinson, Bioinformatics 2008).

The suite scores each of its 50 times by Z = √n (mean − μ)/σ and Y = √(n/2) (S²/σ² − 1).
A case passes where |Z| < 4.5 and |Y| < 5 at every time, and the moments are exact wherever σ = 0.

The suite's own range for Z, ±3, is for one point: a correct simulator leaves it about six times
among the suite's 2,400, and leaves ±4.5 in at most one run of fifty. Y takes counts to be normal,
so in three heavy-tailed cases it is divided by its true standard deviation, from the exact law.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy import integrate, stats

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.api.simulated import Simulated
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.model.formula import call
from mfabc_hpc.readers.run_file.simulation import load_model

CASES = tuple(f"{number:05}" for number in range(1, 40))
LEVELS = ("l2v4", "l3v2")
SAMPLES = 10_000
Z_LIMIT, Y_LIMIT, SUITE_Z_LIMIT = 4.5, 5.0, 3.0
WRONG_SPEED = 1.02


def birth_death_kurtosis(ancestors: int, birth: float, death: float, time: float) -> float:
    """One ancestor's line has died out, or else has a geometric size (Kendall, 1948)."""
    growth = math.exp((birth - death) * time)
    size = stats.geom((birth - death) / (birth * growth - death))
    m1, m2, m3, m4 = (growth / size.mean() * size.moment(order) for order in (1, 2, 3, 4))
    central = m4 - 4 * m3 * m1 + 6 * m2 * m1**2 - 3 * m1**4
    return (central / (m2 - m1**2) ** 2 - 3) / ancestors


def batch_kurtosis(batch: int, arrival: float, death: float, time: float) -> float:
    """Batches arrive as a Poisson process, so cumulants are integrals of the survivors' moments."""
    ages = np.linspace(0, min(time, 20 / death), 401)
    survivors = np.arange(batch + 1.0)
    law = stats.binom.pmf(survivors, batch, np.exp(-death * ages)[:, None])
    second, fourth = (arrival * integrate.simpson(law @ survivors**k, x=ages) for k in (2, 4))
    return fourth / second**2


EXCESS_KURTOSIS: dict[str, Callable[[float], float]] = {
    "00003": partial(birth_death_kurtosis, 100, 1.0, 1.1),
    "00004": partial(birth_death_kurtosis, 10, 0.1, 0.11),
    "00039": partial(batch_kurtosis, 100, 1.0, 4.0),
}


@dataclass(frozen=True)
class Scores:
    """|Z| and |Y| at the points where σ > 0, and whether all the other points are exact."""

    z: np.ndarray
    y: np.ndarray
    certain_points_agree: bool

    @property
    def passes(self) -> bool:
        return self.certain_points_agree and self.z.max() < Z_LIMIT and self.y.max() < Y_LIMIT

    def __str__(self) -> str:
        return f"{self.z.max():.2f} | {self.y.max():.2f} | {'pass' if self.passes else 'FAIL'}"


def read_levels(folder: Path, case: str) -> list[Problem]:
    """The case's model as each SBML level gives it, or once where they give the same."""
    first, second = (load_model(folder / case / f"{case}-sbml-{level}.xml") for level in LEVELS)
    are_equal = (first.network, first.experiment) == (second.network, second.experiment)
    return [first] if are_equal else [first, second]


def sped_up(model: Problem, factor: float) -> Problem:
    reactions = tuple(replace(r, law=call("*", factor, r.law)) for r in model.network.reactions)
    return replace(model, network=replace(model.network, reactions=reactions))


def objective(folder: Path, case: str, model: Problem, seed: int = 1) -> Scores:
    expected = _expected(folder, case)
    # Many cases are one model written in different ways, and would otherwise repeat each other.
    simulated = simulate(model, expected["time"], SAMPLES, seed=100 * seed + int(case))
    return compare(case, expected, simulated)


def compare(case: str, expected: dict[str, np.ndarray], simulated: Simulated) -> Scores:
    names = [column.removesuffix("-mean") for column in expected if column.endswith("-mean")]
    columns = [simulated.observables.index(name) for name in names]
    mean, variance = simulated.mean[:, columns], simulated.variance[:, columns]
    mu, sigma = (
        np.column_stack([expected[f"{n}-{kind}"] for n in names]) for kind in ("mean", "sd")
    )
    varies = sigma > 0
    z = math.sqrt(simulated.n) * (mean - mu)[varies] / sigma[varies]
    y = math.sqrt(simulated.n / 2) * (variance[varies] / sigma[varies] ** 2 - 1)
    if kurtosis := EXCESS_KURTOSIS.get(case):
        y /= np.sqrt([1 + kurtosis(time) / 2 for time in simulated.times[varies.nonzero()[0]]])
    agree = np.array_equal(mean[~varies], mu[~varies]) and not variance[~varies].any()
    return Scores(abs(z), abs(y), agree)


@cache
def _expected(folder: Path, case: str) -> dict[str, np.ndarray]:
    header, *rows = (folder / case / f"{case}-results.csv").read_text().split()
    return dict(zip(header.split(","), np.loadtxt(rows, delimiter=",").T, strict=True))
