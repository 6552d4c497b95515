"""The best fit: the position with the least typical distance, and a pilot of experiments there.

Annealing finds the least single distance, which belongs to a lucky ensemble. From there the search
follows the mean of the best quarter of a cloud (the cross-entropy method), and at last compares
its candidates by their medians.
"""

import math
from dataclasses import dataclass

import numpy as np

from mfabc_hpc.common.streams import Purpose, draw_keys, generator
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.inference.samplers.moves import cholesky_factor, scatter_about
from mfabc_hpc.inference.samplers.search import (
    FEWEST_CHAINS,
    Annealing,
    AnnealingState,
    OutOfReach,
    Starts,
)
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.phase import Progress, finish

_MOST_ROUNDS = 30  # of the cloud, which has settled long before as a rule
_SETTLED = 0.97  # the cloud has settled once three rounds leave its loss above this share
_ANNEALING_BUDGET = 4_000  # proposals for each chain: a fifth of start-up's, as a pilot is short


@dataclass
class BestFitState:
    """The annealing that comes first, and then the cloud."""

    annealing: AnnealingState
    cloud: np.ndarray
    candidates: np.ndarray
    levels: np.ndarray  # the loss that a quarter of each round's cloud met
    best: np.ndarray  # empty until it is found


def least_loss_search(target: Target) -> Annealing:
    """A short annealing, towards the least loss that it can find."""
    search = Annealing(target, FEWEST_CHAINS, None, Purpose.PILOT)
    search.budget = min(search.budget, _ANNEALING_BUDGET)
    return search


class BestFit:
    """The search, as a `Phase`."""

    def __init__(self, target: Target) -> None:
        self.target, self._search = target, least_loss_search(target)
        none = np.zeros((0, len(target.coordinates.axes)))
        self.state = BestFitState(self._search.state, none, none, np.zeros(0), none)

    @property
    def finished(self) -> bool:
        return len(self.state.best) > 0

    @property
    def progress(self) -> Progress:
        done = self.state.annealing.generation + len(self.state.levels)
        return Progress("pilot", done, 0, "rounds")

    def advance(self, effort: int) -> int:
        self._search.state = self.state.annealing
        for _ in range(effort):
            if not self._search.finished:
                self._search.advance(1)
            elif not self._has_settled():
                self._move_cloud()
            elif not self.finished:
                self._choose()
        return effort

    def position(self) -> np.ndarray:
        """Collective. Finishes the search, if need be."""
        finish(self)
        return self.state.best

    def _has_settled(self) -> bool:
        levels = self.state.levels
        return len(levels) >= _MOST_ROUNDS or (
            len(levels) > 4 and levels[-1] > _SETTLED * levels[-4]
        )

    def _move_cloud(self) -> None:
        state, coordinates = self.state, self.target.coordinates
        search, cloud = state.annealing, state.cloud
        if not len(cloud):
            found = np.isfinite(search.reach)
            positions = np.vstack([search.starts.position[found], search.here[found]])
            cloud = np.resize(positions, (64 if self.target.is_costly else 512, cloud.shape[1]))
        random = self._random()
        threshold = 2 * state.levels[-1] + 1e-9 if len(state.levels) else math.inf
        losses = self._losses(cloud, threshold, random)
        order, quarter = np.argsort(losses, kind="stable"), len(cloud) // 4
        best_quarter = cloud[order[:quarter]]
        state.candidates = np.vstack(
            [state.candidates[-4:], best_quarter[0], best_quarter.mean(axis=0)]
        )
        state.levels = np.append(state.levels, losses[order[quarter]])

        # Measured from the old centre, the cloud stretches along the way that it is moving.
        scatter = scatter_about(cloud.mean(axis=0), best_quarter)
        factor = cholesky_factor(scatter + np.diag((1e-3 * coordinates.prior_widths) ** 2))
        moves = np.einsum("ij,nj->ni", factor, random.standard_normal(cloud.shape))
        bounds = coordinates.axes["lower"], coordinates.axes["upper"]
        state.cloud = (best_quarter.mean(axis=0) + 1.1 * moves).clip(*bounds)

    def _choose(self) -> None:
        # The cloud can settle on the wrong value of an integer, where annealing found a better.
        state, reach, repeats = self.state, self.state.annealing.reach, len(self.state.cloud) // 4
        best_chains = np.argsort(reach)[: min(3, np.isfinite(reach).sum())]
        annealed = state.annealing.starts.position[best_chains]
        candidates = np.vstack([state.candidates, annealed])
        losses = self._losses(np.repeat(candidates, repeats, axis=0), math.inf, self._random())
        medians = np.sort(losses.reshape(-1, repeats), axis=1)[:, repeats // 2]
        state.best = candidates[medians.argmin()]

    def _random(self) -> np.random.Generator:
        return generator(self.target.problem.seed, Purpose.BEST_FIT, len(self.state.levels))

    def _losses(
        self, cloud: np.ndarray, threshold: float, random: np.random.Generator
    ) -> np.ndarray:
        keys, thresholds = draw_keys(random, len(cloud)), np.full(len(cloud), threshold)
        return self.target.evaluate(cloud, keys, thresholds, screened=False).loss


@dataclass(frozen=True)
class Pilot:
    """A short look at a problem: its best fit, and how far experiments there lie from the data."""

    best_fit: np.ndarray  # a position
    replicates: Starts  # experiments at the best fit, the closest first
    lowest: float  # the least distance that was seen
    typical: np.ndarray  # the replicates' mean, on the scale of the distance
    misfit: float  # the distance of that typical experiment
    noise: float  # the mean distance of its experiments from that typical one


def run_pilot(fit: BestFit) -> Pilot:
    """Finish the search, and simulate at its end. It is collective, and needs a distance."""
    target, best_fit = fit.target, fit.position()
    random = generator(target.problem.seed, Purpose.PILOT)
    count = 200 if target.is_costly else 1000
    positions, keys = np.tile(best_fit, (count, 1)), draw_keys(random, count)
    distance, simulated = distance_of(target.problem), target.statistics(positions, keys)
    distances, screen = distance.terms(simulated).sum(axis=1), target.objective.screen
    usable = np.isfinite(distances)
    if not usable.any():
        raise OutOfReach(
            f"{target.problem.source}: even at the best fit, nearly every simulated experiment has "
            "a statistic of zero where the data have none, so no ε can be advised."
        )
    scaled = np.where(distance.weights > 0, distance.scaled(simulated[usable]), 0.0)
    typical = distance.unscaled(scaled.mean(axis=0))
    values = target.coordinates.values(best_fit[None])
    screen_losses = np.full(count, screen.engine.losses(values)[0] if screen else 0.0)
    return Pilot(
        best_fit,
        Starts(positions, distances, screen_losses, keys).rows(np.argsort(distances)),
        lowest=float(min(fit.state.annealing.starts.loss.min(), distances.min())),
        typical=typical,
        misfit=float(distance.terms(typical).sum()),
        noise=float((distance.weights * scaled.var(axis=0)).sum()),
    )
