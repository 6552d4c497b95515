"""Sequential Monte Carlo ABC (Toni and others, J R Soc Interface 6:187, 2009), with the screen.

Each generation is rejection sampling from a mixture of normals, with the weight prior / mixture.
The next threshold is a quantile of the last generation's distances. The mixture is centred on the
draws that are already within it, and has their covariance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.inference.abc.rejection import (
    PRIOR_BUDGET,
    Generation,
    Sampling,
    extend,
    new_generation,
    weigh,
)
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.samplers.moves import cholesky_factor, scatter_about
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.phase import Progress, WeightedDraws

_QUANTILE = 0.3  # of a generation's distances, that becomes the next threshold
_DRAWS_FOR_EACH_AXIS = 400  # in a generation that only shapes the next mixture
_LEAST_FIRST_ACCEPTANCE = 0.01  # below which the first threshold is doubled
_COST_OF_PROPOSING = 0.01  # beside a simulation
_LOOSEST = 1e9  # a threshold that admits any finite distance
_LATER_BUDGET = 5_000  # proposals from a mixture, for each accepted draw
_MOST_CENTRES = 400  # each adds to the cost of every weight
_SCALES = np.array([2.8, 1.4, 0.7])  # each half of the one before
_SHARES = np.array([0.08, 0.42, 0.5])  # the wide parts tame the weights


class Mixture(NamedTuple):
    """SMC's proposal: normals of one shape and three sizes, centred on earlier draws."""

    centres: np.ndarray
    factor: np.ndarray  # of the covariance

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        normals = random.standard_normal((count, len(self.factor)))
        scales = random.choice(_SCALES, (count, 1), p=_SHARES)
        centres = random.choice(self.centres, count)
        return centres + scales * np.einsum("ij,nj->ni", self.factor, normals)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """The mixture's log density at each position, up to a constant."""
        whiten, size = np.linalg.inv(self.factor), len(self.factor)
        points, centres = (np.einsum("ij,nj->in", whiten, x) for x in (positions, self.centres))
        sums, nearest = np.empty((len(_SCALES), len(positions))), np.empty(len(positions))
        for first in range(0, len(positions), 64):
            part = slice(first, first + 64)
            squares = np.square(points[:, part, None] - centres[:, None]).sum(axis=0)
            nearest[part] = squares.min(axis=1)
            terms = np.exp((nearest[part, None] - squares) / (2 * _SCALES[0] ** 2))
            for row in sums:
                row[part] = terms.sum(axis=1)
                terms = np.square(np.square(np.maximum(terms, 1e-50)))  # at half the scale
        scales = _SCALES[:, None]
        logs = np.log(sums) - size * np.log(scales) - nearest / (2 * scales**2)
        return np.logaddexp.reduce(logs + np.log(_SHARES[:, None]))


def fit_mixture(coordinates: Coordinates, positions: np.ndarray, weights: np.ndarray) -> Mixture:
    """The proposal around these weighted draws."""
    weights = weights / weights.sum()
    centre = np.average(positions, axis=0, weights=weights)
    floor = np.maximum(1e-6 * coordinates.prior_widths, 0.1 * coordinates.is_integer)
    covariance = scatter_about(centre, positions, weights) + np.diag(floor**2)
    marks = (np.arange(_MOST_CENTRES) + 0.5) / _MOST_CENTRES
    return Mixture(positions[np.searchsorted(weights.cumsum(), marks)], cholesky_factor(covariance))


@dataclass
class SmcState:
    """The generation that is being drawn, and what proposes for it."""

    generation: Generation
    mixture: Mixture  # it has no centres while the prior proposes


class Smc:
    """ABC-SMC, as a `WeightedSampler`."""

    def __init__(self, target: Target) -> None:
        self.target, self._epsilon = target, target.objective.weighing.epsilon
        self._size = len(target.coordinates.axes)
        first = new_generation(target, max(self._epsilon, target.objective.loose_threshold))
        self.state = SmcState(first, Mixture(np.zeros((0, self._size)), np.eye(self._size)))

    @property
    def finished(self) -> bool:
        return self._is_last and self.state.generation.found >= self._sampling.wanted

    @property
    def progress(self) -> Progress:
        generation = self.state.generation
        phase = f"generation {generation.number + 1}, ε = {generation.threshold:.3g}"
        return generation.progress(phase, self._sampling.wanted)

    @property
    def tally(self) -> np.ndarray:
        tally = self.state.generation.tally
        return tally if self._is_last else np.zeros_like(tally)

    def advance(self, effort: int) -> int:
        generation = self.state.generation
        if generation.proposals % self.target.chunk == 0:
            if self._accepts_too_few(generation.tally - generation.earlier, generation.found):
                self._begin_next(2 * generation.threshold, generation.tally)
            elif generation.found >= self._sampling.wanted and not self._is_last:
                self._tighten()
        return extend(
            self.target, self.state.generation, self._sampling, effort, self._accepts_too_few
        )

    def result(self) -> WeightedDraws:
        return weigh(self.target, self.state.generation, self._sampling, self._log_importance)

    @property
    def _is_last(self) -> bool:
        return self.state.generation.threshold == self._epsilon

    @property
    def _sampling(self) -> Sampling:
        objective, threshold = self.target.objective, self.state.generation.threshold
        wanted, leak = self.target.problem.settings.draws, objective.at(threshold).leak or 0.0
        if not self._is_last:  # it only shapes the next mixture, so a few draws will do
            wanted = min(wanted, max(_DRAWS_FOR_EACH_AXIS * (self._size + 1), wanted // 50))
            # Far from the data, a leak would only buy costly ensembles for a rough generation.
            if objective.guiding_screen and threshold > objective.loose_threshold / 8:
                leak = 0.0
        if len(self.state.mixture.centres):
            return Sampling(self.state.mixture.draw, wanted, leak, _LATER_BUDGET)
        return Sampling(self.target.coordinates.draw, wanted, leak, PRIOR_BUDGET)

    def _accepts_too_few(self, tally: np.ndarray, found: int) -> bool:
        """Whether the prior meets the first threshold too seldom."""
        if len(self.state.mixture.centres) or self.state.generation.threshold >= _LOOSEST:
            return False
        work = tally[Outcome.STOPPED_EARLY :].sum() + _COST_OF_PROPOSING * tally.sum()
        return work >= 1000 and found < min(self._sampling.wanted, _LEAST_FIRST_ACCEPTANCE * work)

    def _tighten(self) -> None:
        draws = self.result()
        level = np.quantile(draws.loss, _QUANTILE, weights=draws.weight, method="inverted_cdf")
        threshold = max(self._epsilon, min(float(level), 0.99 * self.state.generation.threshold))
        # A small population keeps enough draws for a covariance.
        fewest = min(len(draws.loss), 10 * (self._size + 1))
        kept = draws.loss <= max(threshold, np.sort(draws.loss)[fewest - 1])
        self.state.mixture = fit_mixture(
            self.target.coordinates, draws.position[kept], draws.weight[kept]
        )
        self._begin_next(threshold, draws.tally)

    def _begin_next(self, threshold: float, tally: np.ndarray) -> None:
        number = self.state.generation.number + 1
        self.state.generation = new_generation(self.target, threshold, number, tally)

    def _log_importance(self, positions: np.ndarray) -> np.ndarray:
        if not len((mixture := self.state.mixture).centres):
            return np.zeros(len(positions))
        proposed = self.target.shared_rows(mixture.log_density, positions)
        return self.target.coordinates.log_prior(positions) - proposed
