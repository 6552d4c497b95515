"""The search for the position with the least typical distance.

Annealing finds the least single distance, which belongs to a lucky ensemble. From there the search
follows the mean of the best quarter of a cloud (the cross-entropy method), and at last compares
its candidates by their medians.
"""

from __future__ import annotations

import math

import numpy as np

from mfabc_hpc.samplers.annealing import FEWEST_CHAINS, Annealing
from mfabc_hpc.samplers.moves import cholesky_factor, scatter_about
from mfabc_hpc.samplers.target import Progress, State, Target
from mfabc_hpc.simulation.streams import Purpose, draw_keys, generator

_MOST_ROUNDS = 30
_OWN_STATE = ("cloud", "candidates", "levels", "best")


def least_distance_search(target: Target) -> Annealing:
    search = Annealing(target, FEWEST_CHAINS, None, Purpose.PILOT)
    search.budget = min(search.budget, 4_000)
    return search


class BestFit:
    """Begins from the `origins`, or else as start-up does. `advance` is collective."""

    def __init__(self, target: Target, origins: np.ndarray | None = None) -> None:
        self.target, self.search = target, least_distance_search(target)
        if origins is not None:
            self.search.begin_at(origins)
        self.cloud = self.candidates = self.best = np.zeros((0, len(target.coordinates.axes)))
        self.levels = np.zeros(0)  # the distance that a quarter of each round's cloud met

    @property
    def finished(self) -> bool:
        return len(self.best) > 0

    @property
    def progress(self) -> Progress:
        return Progress("pilot", int(self.search.generation) + len(self.levels), 0, "rounds")

    def state(self) -> State:
        return self.search.state() | {name: getattr(self, name) for name in _OWN_STATE}

    def restore(self, state: State) -> None:
        self.search.restore(state)
        self.cloud, self.candidates, self.levels, self.best = (state[name] for name in _OWN_STATE)

    def advance(self, effort: int) -> int:
        for _ in range(effort):
            if not self.search.finished:
                self.search.advance(1)
            elif not self._has_settled():
                self._move_cloud()
            elif not self.finished:
                self._choose()
        return effort

    def position(self) -> np.ndarray:
        """Collective. Finishes the search, if need be."""
        while not self.finished:
            self.advance(1)
        return self.best

    def _has_settled(self) -> bool:
        levels = self.levels
        return len(levels) >= _MOST_ROUNDS or (len(levels) > 4 and levels[-1] > 0.97 * levels[-4])

    def _move_cloud(self) -> None:
        search, coordinates, cloud = self.search, self.target.coordinates, self.cloud
        if not len(cloud):
            found = np.isfinite(search.score)
            positions = np.vstack([search.starts.position[found], search.here[found]])
            cloud = np.resize(positions, (64 if self.target.is_costly else 512, cloud.shape[1]))
        random = self._random()
        limit = 2 * self.levels[-1] + 1e-9 if len(self.levels) else math.inf
        scores = self._distances(cloud, limit, random)
        order, quarter = np.argsort(scores, kind="stable"), len(cloud) // 4
        elite = cloud[order[:quarter]]
        self.candidates = np.vstack([self.candidates[-4:], elite[0], elite.mean(axis=0)])
        self.levels = np.append(self.levels, scores[order[quarter]])

        # Measured from the old centre, the cloud stretches along the way that it is moving.
        spread = scatter_about(cloud.mean(axis=0), elite)
        factor = cholesky_factor(spread + np.diag((1e-3 * coordinates.prior_widths) ** 2))
        moves = np.einsum("ij,nj->ni", factor, random.standard_normal(cloud.shape))
        bounds = coordinates.axes["lower"], coordinates.axes["upper"]
        self.cloud = (elite.mean(axis=0) + 1.1 * moves).clip(*bounds)

    def _choose(self) -> None:
        # The cloud can settle on the wrong value of an integer, where annealing found a better.
        score, repeats = self.search.score, len(self.cloud) // 4
        annealed = self.search.starts.position[
            np.argsort(score)[: min(3, np.isfinite(score).sum())]
        ]
        candidates = np.vstack([self.candidates, annealed])
        scores = self._distances(np.repeat(candidates, repeats, axis=0), math.inf, self._random())
        medians = np.sort(scores.reshape(-1, repeats), axis=1)[:, repeats // 2]
        self.best = candidates[medians.argmin()]

    def _random(self) -> np.random.Generator:
        return generator(self.target.problem.seed, Purpose.BEST_FIT, len(self.levels))

    def _distances(
        self, cloud: np.ndarray, limit: float, random: np.random.Generator
    ) -> np.ndarray:
        keys, thresholds = draw_keys(random, len(cloud)), np.full(len(cloud), limit)
        return self.target.score(cloud, keys, thresholds, screened=False).distance
