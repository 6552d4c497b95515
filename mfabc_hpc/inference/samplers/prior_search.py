"""Start-up by drawing from the prior, as the paper's algorithms do."""

import math

import numpy as np

from mfabc_hpc.common.streams import Purpose, draw_keys
from mfabc_hpc.inference.samplers.annealing import out_of_reach
from mfabc_hpc.inference.samplers.search import (
    OutOfReach,
    Search,
    SearchState,
    nothing_found,
)
from mfabc_hpc.inference.target import Target


class PriorSearch(Search[SearchState]):
    """Each chain takes its first draw that has any weight. Later simulations are not counted."""

    default_budget = 2_000_000

    def __init__(self, target: Target, chains: int, goal: float | None) -> None:
        super().__init__(target, nothing_found(target, chains), goal, Purpose.START_UP)

    @property
    def waiting(self) -> np.ndarray:
        return np.flatnonzero(np.isinf(self.state.reach))

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        state = self.state
        if state.proposals >= self.budget:
            effort = f"{state.proposals:,} draws from the prior for each chain"
            raise OutOfReach(out_of_reach(self.target, effort))
        most = max(1, self.target.chunk * 4 // len(waiting))
        each = min(max(state.proposals // 4, 4), most, self.budget - state.proposals)
        count = len(waiting) * each
        positions, keys = self.target.coordinates.draw(random, count), draw_keys(random, count)
        tried, reach, simulated = self._try(positions, keys, np.full(count, self.goal or math.inf))
        passes = np.isfinite(reach).reshape(-1, each)
        state.proposals += each
        state.simulations += int(simulated[(passes.cumsum(axis=1) - passes).ravel() == 0].sum())
        rows, found = np.arange(0, count, each) + passes.argmax(axis=1), passes.any(axis=1)
        self._keep(waiting[found], tried, reach, rows[found])
