"""Start-up's annealing, tried first on the expected means and variances, with no simulation.

It only suggests where the real search should begin. Each chain stops as soon as it is within ε, so
the chains stay as far apart as that search would leave them.
"""

from __future__ import annotations

import math

import numpy as np

from mfabc_hpc.compiler.model import Model
from mfabc_hpc.moments.solver import is_quick
from mfabc_hpc.samplers.annealing import Annealing
from mfabc_hpc.samplers.search import Starts
from mfabc_hpc.samplers.target import Target
from mfabc_hpc.scoring.screen import ExpectedDistance
from mfabc_hpc.simulation.streams import Purpose

_MOST_GENERATIONS, _MOST_IDLE = 200, 75


def is_worth_rehearsing(target: Target, model: Model) -> bool:
    """Where ensembles are costly, and their expected moments are exact and cheap."""
    may_guide = target.screen is not None and target.screen.guides_search
    is_exact = model.is_linear and not model.network.division
    return target.is_costly and may_guide and is_exact and is_quick(model, with_variances=True)


class Rehearsal(Annealing):
    """It ends where it stalls, and leaves the real search to say whether ε is out of reach."""

    def __init__(self, target: Target, model: Model, chains: int, epsilon: float) -> None:
        super().__init__(target, chains, epsilon, Purpose.REHEARSAL)
        self._expected = ExpectedDistance(model, target.evaluator.schedule, with_variances=True)

    @property
    def finished(self) -> bool:
        is_spent = self.generation >= _MOST_GENERATIONS or self.all_idle >= _MOST_IDLE
        return bool(is_spent) or self.has_succeeded

    @property
    def has_succeeded(self) -> bool:
        """If not, its chains have crowded together at the best fit, and are no guide."""
        return super().finished

    def _check_for_hope(self) -> None:
        pass

    def _try(
        self, positions: np.ndarray, keys: np.ndarray, thresholds: np.ndarray
    ) -> tuple[Starts, np.ndarray, np.ndarray]:
        crew, values = self.target.crew, self.target.coordinates.values(positions)
        own = np.array(crew.share(len(values)), int)
        parts = crew.spread(
            self.target.evaluator, lambda: self._scores(values[own], thresholds[own])
        )
        score = np.concatenate(parts)
        return Starts(positions, score, score, keys), score, np.zeros(len(score), bool)

    def _scores(self, values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        screen = self.target.screen
        assert screen
        score = screen.distances(values) / screen.fraction
        passes = score <= thresholds
        score[passes] = np.maximum(score[passes], self._expected.distances(values[passes]))
        return np.where(score <= thresholds, score, math.inf)
