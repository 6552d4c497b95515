"""Finding a first state for every chain, a generation of proposals at a time.

A first state must pass both tests, where the screen can be relied on.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.errors import MfabcError
from mfabc_hpc.samplers.target import NOT_SIMULATED, Progress, State, Target
from mfabc_hpc.simulation.streams import Purpose, generator


class OutOfReach(MfabcError):
    """No state within ε was found. Going on from a checkpoint would not help."""


class Starts(NamedTuple):
    """A row for each chain. The key is that of the ensemble which gave the distance."""

    position: np.ndarray
    distance: np.ndarray
    screen_distance: np.ndarray
    key: np.ndarray

    def row(self, index: int) -> tuple[np.ndarray, float, float, int]:
        return (
            self.position[index],
            self.distance[index],
            self.screen_distance[index],
            self.key[index],
        )


class Search:
    """`score` is the lowest ε at which a chain's state would do."""

    default_budget: int

    def __init__(
        self,
        target: Target,
        chains: int,
        epsilon: float | None,
        purpose: Purpose = Purpose.START_UP,
    ) -> None:
        self.target, self.epsilon, self._purpose = target, epsilon, purpose
        self.budget = target.problem.settings.start_up_budget or self.default_budget
        self.screened = target.screen is not None and target.screen.guides_search
        size = len(target.coordinates.axes)
        self.starts = Starts(
            np.zeros((chains, size)),
            np.full(chains, math.inf),
            np.zeros(chains),
            np.zeros(chains, np.int64),
        )
        self.score = np.full(chains, math.inf)
        self.generation, self.proposals, self.simulations = (np.array(0) for _ in range(3))

    @property
    def waiting(self) -> np.ndarray:
        """The chains that are still looking."""
        raise NotImplementedError

    @property
    def finished(self) -> bool:
        return len(self.waiting) == 0

    @property
    def progress(self) -> Progress:
        return Progress("start-up", len(self.score) - len(self.waiting), len(self.score), "chains")

    def state(self) -> State:
        arrays = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return arrays | self.starts._asdict()

    def restore(self, state: State) -> None:
        for name, array in self.state().items():
            array[...] = state[name]

    def advance(self, effort: int) -> int:
        for spent in range(effort):
            if self.finished:
                return spent
            seed = self.target.problem.seed
            self._search(generator(seed, self._purpose, int(self.generation)), self.waiting)
            self.generation += 1
        return effort

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        raise NotImplementedError

    def _try(
        self, positions: np.ndarray, keys: np.ndarray, thresholds: np.ndarray
    ) -> tuple[Starts, np.ndarray, np.ndarray]:
        """The proposals as states, their scores, and which were simulated."""
        scores = self.target.score(positions, keys, thresholds, self.screened)
        score = scores.distance
        if self.screened and self.target.screen:
            score = np.fmax(score, scores.screen_distance / self.target.screen.fraction)
        tried = Starts(positions, scores.distance, scores.screen_distance, keys)
        return tried, score, (scores.status != NOT_SIMULATED) & self.target.is_abc

    def _keep(self, chains: np.ndarray, tried: Starts, score: np.ndarray, rows: np.ndarray) -> None:
        self.score[chains] = score[rows]
        for own, new in zip(self.starts, tried, strict=True):
            own[chains] = new[rows]
