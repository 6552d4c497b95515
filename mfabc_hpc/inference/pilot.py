"""A short look at a problem before the run: its best fit, its noise, and what each ε would cost.

The advised ε is the median distance of experiments simulated at the best fit. A lower one mostly
selects lucky ensembles, and a higher one widens the posterior.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfabc_hpc.inference import steps
from mfabc_hpc.inference.annealing import Annealing
from mfabc_hpc.inference.mcmc import Mcmc
from mfabc_hpc.inference.proposals import cholesky_factor
from mfabc_hpc.inference.start_up import OutOfReach, Starts
from mfabc_hpc.inference.target import Target
from mfabc_hpc.simulation.schedule import distance_terms
from mfabc_hpc.simulation.streams import Purpose, draw_keys, generator

_CHAINS = 8
_MOST_ROUNDS = 30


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


def run_pilot(target: Target, pause: Callable[[], None] = lambda: None) -> Pilot:
    """Collective. `pause` is called between pieces of the work."""
    search = anneal(target, pause=pause)
    random = generator(target.problem.seed, Purpose.PILOT)
    best_fit = refine(target, search, random, pause)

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
        lowest=float(min(search.starts.distance.min(), distances.min())),
        typical=typical,
        misfit=float(distance_terms(schedule, typical).sum()),
        noise=float((schedule.weights * logs.var(axis=0)).sum()),
    )


def anneal(
    target: Target, origins: np.ndarray | None = None, pause: Callable[[], None] = lambda: None
) -> Annealing:
    """A finished search for the least distance, from these positions or else as in start-up."""
    search = Annealing(target, _CHAINS, None, Purpose.PILOT)
    if origins is not None:
        search.here[:], search.has_start = np.resize(origins, search.here.shape), np.True_
    search.budget = min(search.budget, 4_000)
    while not search.finished:
        search.advance(1)
        pause()
    return search


def refine(
    target: Target,
    search: Annealing,
    random: np.random.Generator,
    pause: Callable[[], None] = lambda: None,
) -> np.ndarray:
    """The position with the least typical distance, near those that a search found.

    The least single distance belongs to a lucky ensemble. So this follows the mean of the best
    quarter of a cloud (the cross-entropy method), and then compares the candidates by medians.
    """
    coordinates, count = target.coordinates, 64 if target.is_costly else 512
    lower, upper = coordinates.axes["lower"], coordinates.axes["upper"]

    def distances(cloud: np.ndarray) -> np.ndarray:
        pause()
        thresholds = np.full(len(cloud), limit)
        return target.score(cloud, draw_keys(random, len(cloud)), thresholds, False).distance

    found = np.isfinite(search.score)
    positions = np.vstack([search.starts.position[found], search.here[found]])
    limit, cloud = math.inf, np.resize(positions, (count, positions.shape[1]))
    candidates: list[np.ndarray] = []
    levels = []
    for _ in range(_MOST_ROUNDS):
        scores = distances(cloud)
        order = np.argsort(scores, kind="stable")
        elite, level = cloud[order[: count // 4]], scores[order[count // 4]]
        candidates, limit = [*candidates[-4:], elite[0], elite.mean(axis=0)], 2 * level + 1e-9
        levels.append(level)
        if len(levels) > 4 and level > 0.97 * levels[-4]:
            break
        # Measured from the old centre, the cloud stretches along the way that it is moving.
        offsets = elite - cloud.mean(axis=0)
        spread = np.einsum("ni,nj->ij", offsets, offsets) / len(elite)
        factor = cholesky_factor(spread + np.diag((1e-3 * coordinates.prior_widths) ** 2))
        moves = np.einsum("ij,nj->ni", factor, random.standard_normal(cloud.shape))
        cloud = (elite.mean(axis=0) + 1.1 * moves).clip(lower, upper)
    # The cloud can settle on the wrong value of an integer, where the search had found a better.
    candidates += list(search.starts.position[np.argsort(search.score)[: min(3, found.sum())]])
    limit = math.inf
    repeats = count // 4
    scores = distances(np.repeat(candidates, repeats, axis=0)).reshape(-1, repeats)
    return candidates[int(np.sort(scores, axis=1)[:, repeats // 2].argmin())]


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
    return _short_chains(target, anneal(target).starts, None)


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
