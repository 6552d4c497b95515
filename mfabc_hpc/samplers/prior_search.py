"""Start-up by drawing from the prior, as the paper's algorithms do."""

from __future__ import annotations

import math

import numpy as np

from mfabc_hpc.samplers.annealing import out_of_reach
from mfabc_hpc.samplers.search import OutOfReach, Search
from mfabc_hpc.simulation.streams import draw_keys


class PriorSearch(Search):
    """Each chain takes its first draw that passes. Simulations after that one are not counted.

    For the likelihood, any draw under which the data are possible passes.
    """

    default_budget = 2_000_000

    @property
    def waiting(self) -> np.ndarray:
        return np.flatnonzero(np.isinf(self.score))

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        if self.proposals >= self.budget:
            effort = f"{self.proposals:,} draws from the prior for each chain"
            raise OutOfReach(out_of_reach(self.target, self.epsilon, effort))
        most = max(1, self.target.chunk * 4 // len(waiting))
        brood = int(min(max(self.proposals // 4, 4), most, self.budget - self.proposals))
        count = len(waiting) * brood
        positions, keys = self.target.coordinates.draw(random, count), draw_keys(random, count)
        tried, score, simulated = self._try(
            positions, keys, np.full(count, self.epsilon or math.inf)
        )
        passes = np.isfinite(score).reshape(-1, brood)
        self.proposals += brood
        self.simulations += simulated[(passes.cumsum(axis=1) - passes).ravel() == 0].sum()
        rows, found = np.arange(0, count, brood) + passes.argmax(axis=1), passes.any(axis=1)
        self._keep(waiting[found], tried, score, rows[found])
