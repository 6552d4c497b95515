"""Tempering: from a density that can be drawn from, to one that can only be evaluated.

Particles follow base^(1 − β)·target^β as the inverse temperature β rises to 1. Each step reweighs
them, resamples, and moves them by Metropolis–Hastings. This is the sequential Monte Carlo sampler
of Del Moral, Doucet and Jasra (J R Stat Soc B 68:411, 2006). It serves any likelihood.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.weights import kish_size, resample
from mfabc_hpc.inference.samplers.mixture import GaussianMixture, fit_mixture, log_sum_exp
from mfabc_hpc.inference.tuning import TUNING

LogDensity = Callable[[np.ndarray], np.ndarray]


@dataclass
class Particles:
    """Equally weighted draws, with the logs of both densities at each."""

    positions: np.ndarray
    log_base: np.ndarray
    log_target: np.ndarray
    inverse_temperature: float = 0.0
    step_size: float = 1.0
    log_integral: float = 0.0  # of the tempered density, over that of the base

    @classmethod
    def empty(cls, size: int) -> "Particles":
        return cls(np.zeros((0, size)), np.zeros(0), np.zeros(0))

    @property
    def log_weights(self) -> np.ndarray:
        """The log of the target over the base."""
        is_possible = np.isfinite(self.log_target)
        return np.subtract(
            self.log_target, self.log_base, out=self.log_target.copy(), where=is_possible
        )


class Tempering(NamedTuple):
    """The two ends of a path of densities, and the moves along it.

    Attributes:
        widths: The priors' widths, by which lengths in different directions are compared.
        least_sd: The least width of a proposal in each direction.
        by_rows: `by_rows(function, *arrays)` applies a row-wise function, on any number of ranks.
    """

    log_base: LogDensity
    log_target: LogDensity
    widths: np.ndarray
    least_sd: np.ndarray
    by_rows: Callable[..., np.ndarray] = operator.call

    def begin(self, positions: np.ndarray) -> Particles:
        """Particles at draws from the base."""
        return Particles(positions, *self.by_rows(self._log_densities, positions).T.copy())

    def mixture(self, positions: np.ndarray) -> GaussianMixture:
        return fit_mixture(positions, self.widths, self.least_sd)

    def step(
        self,
        particles: Particles,
        random: np.random.Generator,
        last: float = 1.0,
        count: int | None = None,
    ) -> Particles:
        """Raise the inverse temperature, to `last` at most. `count` changes their number."""
        top, room = particles.log_weights.max(), last - particles.inverse_temperature
        log_weights = particles.log_weights - top
        rise = _largest_rise(log_weights, room)
        weights = np.exp(rise * log_weights)
        chosen = resample(weights, count or len(weights), random.random())
        new = Particles(
            particles.positions[chosen],
            particles.log_base[chosen],
            particles.log_target[chosen],
            last if rise == room else particles.inverse_temperature + rise,
            particles.step_size,
            float(particles.log_integral + rise * top + np.log(weights.mean())),
        )
        mixture, moves = self.mixture(new.positions), 0.0
        for _ in range(TUNING.most_sweeps):
            moves += self.sweep(new, mixture, random)
            if moves >= TUNING.moves_per_step:
                break
        return new

    def sweep(
        self, particles: Particles, mixture: GaussianMixture, random: np.random.Generator
    ) -> float:
        """Offer every particle one move, in place. Returns the share that took it.

        The moves keep the mixture's own density (preconditioned Crank–Nicolson), so the closer that
        is to the tempered density, the longer they can be.
        """
        old, count = particles.positions, len(particles.positions)
        is_independent = random.random(count) < TUNING.independent_share
        gumbels = random.gumbel(size=(len(mixture.weights), count)).T
        # A range of sizes suits both the wide and the narrow parts of a density.
        step_sizes = np.minimum(1.0, particles.step_size * 3 ** random.uniform(-1, 1, count))
        step_sizes[is_independent] = 1.0
        normals = random.standard_normal(old.shape)
        propose = partial(self._propose, mixture)
        proposed = self.by_rows(propose, old, is_independent, gumbels, step_sizes, normals)
        new, (log_base, log_target, log_odds) = proposed[:, :-3], proposed[:, -3:].T

        with np.errstate(invalid="ignore"):
            gain = (1 - particles.inverse_temperature) * (log_base - particles.log_base)
            gain += particles.inverse_temperature * (log_target - particles.log_target)
            moves = gain + log_odds > -random.exponential(size=count)
        old[moves] = new[moves]
        particles.log_base[moves], particles.log_target[moves] = log_base[moves], log_target[moves]
        growth = float(np.exp(2 * (moves[~is_independent].mean() - TUNING.acceptance)))
        particles.step_size = min(2.0, particles.step_size * growth)
        return float(moves.mean())

    def _propose(
        self,
        mixture: GaussianMixture,
        old: np.ndarray,
        is_independent: np.ndarray,
        gumbels: np.ndarray,
        step_sizes: np.ndarray,
        normals: np.ndarray,
    ) -> np.ndarray:
        """A row holds the new position, both its log densities, and the proposal's log odds."""
        terms = mixture.log_terms(old)
        odds = np.where(is_independent, np.log(mixture.weights)[:, None], terms)
        chosen, step_sizes = np.argmax(odds + gumbels.T, axis=0), step_sizes[:, None]
        centres = mixture.centres[chosen]
        kept = np.sqrt(1 - step_sizes**2) * (old - centres)
        new = centres + kept + step_sizes * mixture.offsets(chosen, normals)
        log_odds = log_sum_exp(terms) - mixture.log_density(new)
        return np.column_stack([new, self._log_densities(new), log_odds])

    def _log_densities(self, positions: np.ndarray) -> np.ndarray:
        return np.column_stack([self.log_base(positions), self.log_target(positions)])


def _largest_rise(log_weights: np.ndarray, most: float) -> float:
    """The rise in inverse temperature that leaves enough particles, by bisection of its log."""
    log_weights = log_weights[np.isfinite(log_weights)]

    def leaves_enough(rise: float) -> bool:
        return kish_size(np.exp(rise * log_weights)) >= TUNING.kept_share * len(log_weights)

    if leaves_enough(most):
        return most
    low, high = np.log(most) - 50, np.log(most)
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if leaves_enough(np.exp(middle)) else (low, middle)
    return float(np.exp(low))
