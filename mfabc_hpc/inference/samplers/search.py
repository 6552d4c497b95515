"""Finding a first state for every chain, a generation of proposals at a time.

A first state must lie within ε and, where the screen can be relied on, inside the screen too.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.errors import MfabcError
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.phase import Progress


class OutOfReach(MfabcError):
    """No state within ε was found. Going on from a checkpoint would not help."""


class Starts(NamedTuple):
    """A row for each chain. The key is that of the ensemble which gave the loss."""

    position: np.ndarray
    loss: np.ndarray
    screen_loss: np.ndarray
    key: np.ndarray

    def rows(self, index: np.ndarray | int) -> Starts:
        return Starts(*(column[index] for column in self))


@dataclass(kw_only=True)
class SearchState:
    starts: Starts
    reach: np.ndarray  # the least ε at which each chain's start would do
    generation: int = 0
    proposals: int = 0  # for each chain
    simulations: int = 0


State = TypeVar("State", bound=SearchState)


def nothing_found(target: Target, chains: int) -> SearchState:
    positions, unknown = np.zeros((chains, len(target.coordinates.axes))), np.full(chains, math.inf)
    starts = Starts(positions, unknown.copy(), np.zeros(chains), np.zeros(chains, np.int64))
    return SearchState(starts=starts, reach=unknown)


class Search(Generic[State]):
    """`goal` is the ε that every chain must meet, or None for a search for the least loss."""

    default_budget: int

    def __init__(self, target: Target, state: State, goal: float | None, purpose: Purpose) -> None:
        self.target, self.state, self.goal, self._purpose = target, state, goal, purpose
        self.budget = target.problem.settings.start_up_budget or self.default_budget

    @property
    def waiting(self) -> np.ndarray:
        """The chains that are still looking."""
        raise NotImplementedError

    @property
    def finished(self) -> bool:
        return len(self.waiting) == 0

    @property
    def progress(self) -> Progress:
        chains = len(self.state.reach)
        return Progress("start-up", chains - len(self.waiting), chains, "chains")

    def advance(self, effort: int) -> int:
        for spent in range(effort):
            if self.finished:
                return spent
            random = generator(self.target.problem.seed, self._purpose, self.state.generation)
            self._search(random, self.waiting)
            self.state.generation += 1
        return effort

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        raise NotImplementedError

    def _try(
        self, positions: np.ndarray, keys: np.ndarray, thresholds: np.ndarray
    ) -> tuple[Starts, np.ndarray, np.ndarray]:
        """The proposals as starts, their reaches, and which were simulated."""
        objective, screen = self.target.objective, self.target.objective.guiding_screen
        loss, screen_loss, outcome = self.target.evaluate(positions, keys, thresholds, bool(screen))
        reach = np.fmax(loss, screen.least_epsilon(screen_loss)) if screen else loss
        simulated = (outcome > Outcome.SCREENED_OUT) & objective.simulates
        return Starts(positions, loss, screen_loss, keys), reach, simulated

    def _keep(self, chains: np.ndarray, tried: Starts, reach: np.ndarray, rows: np.ndarray) -> None:
        self.state.reach[chains] = reach[rows]
        for own, new in zip(self.state.starts, tried.rows(rows), strict=True):
            own[chains] = new


# MERGED: Start-up by drawing from the prior, as the paper's algorithms do.
