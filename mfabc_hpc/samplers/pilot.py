"""A short look at a problem before the run: its best fit, its noise, and what each ε would cost.

The advised ε is the median distance of experiments simulated at the best fit. A lower one mostly
selects lucky ensembles, and a higher one widens the posterior.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from mfabc_hpc.engine.schedule import distance_terms
from mfabc_hpc.samplers import steps
from mfabc_hpc.samplers.best_fit import BestFit, least_distance_search
from mfabc_hpc.samplers.mcmc import Mcmc
from mfabc_hpc.samplers.search import OutOfReach, Starts
from mfabc_hpc.samplers.target import Target
from mfabc_hpc.simulation.streams import Purpose, draw_keys, generator

_CHAINS = 8


@dataclass(frozen=True)
class Trial:
    """Short chains at one ε. The shares are of all the proposals, and the time is for one."""

    acceptance: float
    simulated: float
    seconds: float


@dataclass(frozen=True)
class Pilot:
    best_fit: np.ndarray  # a position
    replicates: Starts  # experiments at the best fit, the closest first
    lowest: float  # the least distance that was seen
    typical: np.ndarray  # (point, moment): the geometric mean of the replicates
    misfit: float  # the distance of that typical experiment
    noise: float  # the mean distance of its experiments from that typical one

    def epsilon(self, share: float = 0.5) -> float:
        """The ε that this share of the best fit's experiments meet, rounded up to two digits."""
        distances = self.replicates.distance
        value = max(np.quantile(distances[np.isfinite(distances)], share), 1e-12)
        unit = 10.0 ** (math.floor(math.log10(value)) - 1)
        return float(f"{math.ceil(value / unit) * unit:.2g}")


def run_pilot(fit: BestFit) -> Pilot:
    """Collective."""
    target, best_fit = fit.target, fit.position()
    random = generator(target.problem.seed, Purpose.PILOT)
    count = 200 if target.is_costly else 1000
    positions, keys = np.tile(best_fit, (count, 1)), draw_keys(random, count)
    schedule, moments = target.evaluator.schedule, target.moments(positions, keys)
    distances = distance_terms(schedule, moments).sum(axis=(1, 2))
    usable = np.isfinite(distances)
    if not usable.any():
        raise OutOfReach(
            f"{target.problem.source}: even at the best fit, nearly every simulated experiment has "
            "a mean or variance of zero where the data have none, so no ε can be advised."
        )
    logs = np.log(np.where(schedule.weights > 0, moments[usable], 1.0))
    typical, values = np.exp(logs.mean(axis=0)), target.coordinates.values(best_fit[None])
    screen_distance = target.screen.distances(values)[0] if target.screen else 0.0
    columns = positions, distances, np.full(count, screen_distance), keys
    return Pilot(
        best_fit,
        Starts(*(column[np.argsort(distances)] for column in columns)),
        lowest=float(min(fit.search.starts.distance.min(), distances.min())),
        typical=typical,
        misfit=float(distance_terms(schedule, typical).sum()),
        noise=float((schedule.weights * logs.var(axis=0)).sum()),
    )


def try_epsilon(target: Target, pilot: Pilot, epsilon: float) -> Trial | None:
    """Collective. None where no experiment at the best fit came within ε, and its screen."""
    starts, screen = pilot.replicates, target.screen
    within = int((starts.distance <= epsilon).sum())
    if (
        screen
        and not screen.leak(epsilon)
        and starts.screen_distance[0] > screen.fraction * epsilon
    ):
        within = 0
    if not within:
        return None
    rows = np.arange(_CHAINS) % within
    return _short_chains(target, Starts(*(column[rows] for column in starts)), epsilon)


def try_likelihood(target: Target) -> Trial:
    search = least_distance_search(target)
    while not search.finished:
        search.advance(1)
    return _short_chains(target, search.starts, None)


def _short_chains(target: Target, starts: Starts, epsilon: float | None) -> Trial:
    length = int(np.clip(target.chunk * 1.5, 60, 4000))
    settings = replace(target.problem.settings, chains=_CHAINS, steps=length, burn_in=0.7)
    chains = Mcmc(target, settings, epsilon)
    chains.begin(starts, Purpose.PILOT)
    while chains.step < settings.burn_in_steps:
        chains.advance(length)
    began = time.perf_counter()
    while not chains.finished:
        chains.advance(length)
    seconds, tally = time.perf_counter() - began, chains.tally[1]
    simulated = tally[steps.STOPPED_EARLY :].sum()
    return Trial(*(float(x / tally.sum()) for x in (tally[steps.ACCEPTED], simulated, seconds)))
