"""The posterior of a fit that is told what varies between dishes, and by how much.

It is the yardstick for the width of mfabc's intervals, and shares no code with mfabc. A dish's
statistics are taken as normal, with their exact sampling covariance at that dish's true rates.

- Given means and variances, their logarithms are taken as linear in a dish's effects, and exact in
  the shared rates. That posterior can be far from normal, so it is sampled by MCMC.
- Given histograms too, the statistics are taken as linear in the log rates about each dish's true
  ones, so the posterior is normal. A gain moves a share by the density at its edge.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.validation.genes import Gene

EDGE_QUANTILES = (0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95)  # as mfabc's, for some hundreds of cells
WALKERS, SWEEPS, BURN_IN = 100, 180, 60  # which give a width to about 5%
_STEP = 1e-4  # of a log rate, for slopes


@dataclass(frozen=True)
class Dishes:
    """An experiment, with all that is hidden from a real fit.

    Attributes:
        gene: What the cells do.
        times: One for each dish.
        counts: As (dish, cell).
        rates: As (parameter, dish).
        gains: What multiplies each dish's counts.
        sds: Of the logarithm of each parameter between dishes, and last of the gain.
    """

    gene: Gene
    times: np.ndarray
    counts: np.ndarray
    rates: np.ndarray
    gains: np.ndarray
    sds: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.counts * self.gains[:, None]

    @property
    def support(self) -> np.ndarray:
        """Counts well past the largest that was seen."""
        return np.arange(2 * self.counts.max() + 32)


def given_moments(dishes: Dishes, bounds: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draws of the log rates, under flat priors between the two rows of `bounds`."""
    values, support = dishes.values, dishes.support
    laws = dishes.gene.distribution(dishes.rates, dishes.times, len(support))
    means, variances = dishes.gene.moments(dishes.rates, dishes.times)
    offsets = support - means[:, None]
    terms = np.stack([offsets / means[:, None], offsets**2 / variances[:, None] - 1])
    sampling = np.einsum("idx,jdx,dx->ijd", terms, terms, laws) / values.shape[1]
    # The logarithm of an unbiased estimate is too low by half its variance.
    measured = np.log([values.mean(axis=1), values.var(axis=1, ddof=1)]) + sampling.diagonal().T / 2
    of_gain = dishes.sds[-1] * np.array([1, 2])
    fixed = sampling + np.outer(of_gain, of_gain)[..., None]
    effects = np.diag(dishes.sds[:-1])[dishes.sds[:-1] > 0]
    shifts = np.vstack([np.zeros(len(dishes.rates)), effects])

    def log_density(points: np.ndarray) -> np.ndarray:
        rates = np.exp(points.T[:, None, :, None] + shifts.T[:, :, None, None])
        with np.errstate(all="ignore"):
            logs = np.log(dishes.gene.moments(rates, dishes.times))
            moved = logs[:, 1:] - logs[:, :1]
            (a, b), (_, c) = fixed[:, :, None] + np.einsum("iepd,jepd->ijpd", moved, moved)
            x, y = measured[:, None] - logs[:, 0]
            determinant = a * c - b * b
            squares = (c * x * x - 2 * b * x * y + a * y * y) / determinant
            total = -(squares + np.log(determinant)).sum(axis=1) / 2
        is_inside = ((bounds[0] < points) & (points < bounds[1])).all(axis=1)
        return np.where(is_inside & np.isfinite(total), total, -np.inf)

    start = random.normal(np.log(dishes.rates).mean(axis=1), 0.03, (WALKERS, len(dishes.rates)))
    return _differential_evolution(log_density, start, random)


def _differential_evolution(
    log_density: Callable[[np.ndarray], np.ndarray], start: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Ter Braak's MCMC (2006): each half of the walkers steps by differences within the other."""
    walkers = start.reshape(2, WALKERS // 2, -1).copy()
    densities = log_density(start).reshape(2, -1)
    scale, draws = 2.38 / np.sqrt(2 * start.shape[1]), []
    for _ in range(SWEEPS):
        for half in (0, 1):
            first, second = random.choice(walkers[1 - half], (2, WALKERS // 2))
            lengths = scale * random.uniform(0.2, 1.2, (WALKERS // 2, 1))
            proposed = walkers[half] + lengths * (first - second)
            theirs = log_density(proposed)
            moves = theirs > densities[half] - random.exponential(size=WALKERS // 2)
            walkers[half, moves], densities[half, moves] = proposed[moves], theirs[moves]
        draws.append(np.vstack(walkers))
    return np.vstack(draws[BURN_IN:])


def given_histograms(dishes: Dishes, bounds: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The same, given each dish's mean, variance and shares."""
    count, support = len(dishes.rates), dishes.support
    steps = _STEP * np.eye(count, count + 1, 1)
    rates = dishes.rates[..., None] * np.exp(steps[:, None])
    laws = dishes.gene.distribution(rates, dishes.times[:, None], len(support))
    own = np.log([*dishes.rates, dishes.gains]).T
    precision, linear = np.zeros((count, count)), np.zeros(count)
    for counts, (law, *moved), point in zip(dishes.counts, laws, own, strict=True):
        edges = np.unique(np.quantile(counts, EDGE_QUANTILES, method="lower"))
        mean = law @ support
        terms = np.vstack([support, (support - mean) ** 2, support <= edges[:, None]])
        expected = terms @ law
        of_gain = [mean, 2 * expected[1], *(-edges * (law[edges] + law[edges + 1]) / 2)]
        slopes = np.column_stack([terms @ (moved - law).T / _STEP, of_gain])
        sampling = ((terms * law) @ terms.T - np.outer(expected, expected)) / len(counts)
        covariance = sampling + slopes * dishes.sds**2 @ slopes.T
        weighted = np.linalg.solve(covariance, slopes[:, :count]).T
        precision += weighted @ slopes[:, :count]
        linear += weighted @ (terms[:, counts].mean(axis=1) - expected + slopes @ point)
    covariance = np.linalg.inv(precision)
    draws = random.multivariate_normal(covariance @ linear, covariance, 10_000)
    return draws[((bounds[0] < draws) & (draws < bounds[1])).all(axis=1)]
