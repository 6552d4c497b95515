"""Rejection ABC: one generation of draws from the prior."""

import numpy as np

from mfabc_hpc.samplers.generation import PRIOR_BUDGET, Sampling, extend, new_generation, weigh
from mfabc_hpc.samplers.phase import Progress, WeightedDraws
from mfabc_hpc.samplers.target import Target


class Rejection:
    def __init__(self, target: Target) -> None:
        score, wanted = target.score, target.problem.settings.draws
        self.target, self.state = target, new_generation(target, score.weighing.epsilon)
        self._sampling = Sampling(target.coordinates.draw, wanted, score.leak or 0.0, PRIOR_BUDGET)

    @property
    def finished(self) -> bool:
        return self.state.found >= self._sampling.wanted

    @property
    def progress(self) -> Progress:
        return self.state.progress("sampling", self._sampling.wanted)

    @property
    def tally(self) -> np.ndarray:
        return self.state.tally

    def advance(self, effort: int) -> int:
        return extend(self.target, self.state, self._sampling, effort)

    def result(self) -> WeightedDraws:
        return weigh(self.target, self.state, self._sampling)
