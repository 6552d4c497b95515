"""Sequential Monte Carlo ABC (Toni and others, J R Soc Interface 6:187, 2009), with the screen.

Each generation is rejection sampling from a mixture of normals, with the weight prior / mixture.
The next threshold is a quantile of the last generation's distances. The mixture is centred on the
draws that are already within it, and has their covariance.
"""

from __future__ import annotations

import numpy as np

from mfabc_hpc.samplers.moves import cholesky_factor, scatter_about
from mfabc_hpc.samplers.rejection import Rejection
from mfabc_hpc.samplers.steps import STOPPED_EARLY
from mfabc_hpc.samplers.target import State, Target

_QUANTILE = 0.3
_DRAWS_FOR_EACH_AXIS = 400
_MOST_CENTRES = 400
_SCALES = np.array([2.8, 1.4, 0.7])  # each half of the one before
_SHARES = np.array([0.08, 0.42, 0.5])  # the wide parts tame the weights
_LEAST_FIRST_ACCEPTANCE = 0.01
_COST_OF_PROPOSING = 0.01  # beside a simulation
_LOOSEST = 1e9
_LATER_BUDGET = 5_000


class Smc(Rejection):
    def __init__(self, target: Target, epsilon: float) -> None:
        super().__init__(target, epsilon)
        size = len(target.coordinates.axes)
        self.threshold = max(epsilon, target.loose_threshold)
        self._centres, self._factor = np.zeros((0, size)), np.eye(size)
        self._shares = _SHARES

    @property
    def wanted(self) -> int:
        """Earlier generations only shape the next mixture, so a few draws will do."""
        enough = _DRAWS_FOR_EACH_AXIS * (len(self.target.coordinates.axes) + 1)
        return (
            super().wanted
            if self.threshold == self.epsilon
            else min(super().wanted, max(enough, super().wanted // 50))
        )

    @property
    def _phase(self) -> str:
        return f"generation {self.generation + 1}, ε = {self.threshold:.3g}"

    @property
    def _leak(self) -> float:
        """Far from the data, a leak would only buy costly ensembles for a rough generation."""
        screen = self.target.screen
        is_rough = (
            screen
            and screen.guides_search
            and self.threshold > max(self.epsilon, self.target.loose_threshold / 8)
        )
        return 0.0 if is_rough else super()._leak

    @property
    def _default_budget(self) -> int:
        return _LATER_BUDGET if len(self._centres) else super()._default_budget

    def state(self) -> State:
        mixture = {"centres": self._centres, "factor": self._factor, "shares": self._shares}
        return super().state() | mixture

    def restore(self, state: State) -> None:
        super().restore(state)
        self._centres, self._factor = state["centres"], state["factor"]
        self._shares = state.get("shares", np.array([0, 0.5, 0.5]))  # where none were stored

    def _review(self) -> bool:
        simulated = (self.tally - self.earlier)[STOPPED_EARLY:].sum()
        work = simulated + _COST_OF_PROPOSING * self.proposals
        starves = work >= 1000 and self.found < min(self.wanted, _LEAST_FIRST_ACCEPTANCE * work)
        if starves and not len(self._centres) and self.threshold < _LOOSEST:
            self._next_generation(2 * self.threshold, self.tally)
            return True
        is_over = super()._review()
        if is_over and not self.finished:
            self._fit_mixture()
        return is_over

    def _next_generation(self, threshold: float, tally: np.ndarray) -> None:
        self.generation, self.threshold = self.generation + 1, threshold
        self._begin_generation(tally)

    def _fit_mixture(self) -> None:
        draws, weights = self.draws, self.weights()
        level = np.quantile(draws.distance, _QUANTILE, weights=weights, method="inverted_cdf")
        threshold = max(self.epsilon, min(float(level), 0.99 * self.threshold))
        # A small population keeps enough draws for a covariance.
        fewest = min(len(weights), 10 * (len(self._factor) + 1))
        kept = draws.distance <= max(threshold, np.sort(draws.distance)[fewest - 1])
        positions, weights = draws.position[kept], weights[kept] / weights[kept].sum()

        centre = np.average(positions, axis=0, weights=weights)
        coordinates = self.target.coordinates
        floor = np.maximum(1e-6 * coordinates.prior_widths, 0.1 * coordinates.is_integer)
        covariance = scatter_about(centre, positions, weights) + np.diag(floor**2)
        self._factor = cholesky_factor(covariance)
        marks = (np.arange(_MOST_CENTRES) + 0.5) / _MOST_CENTRES
        self._centres = positions[np.searchsorted(weights.cumsum(), marks)]
        self._next_generation(threshold, draws.tally[-1])

    def _propose(self, random: np.random.Generator, count: int) -> np.ndarray:
        if not len(self._centres):
            return super()._propose(random, count)
        normals = random.standard_normal((count, len(self._factor)))
        scales = random.choice(_SCALES, (count, 1), p=self._shares)
        return random.choice(self._centres, count) + scales * np.einsum(
            "ij,nj->ni", self._factor, normals
        )

    def _log_importance(self, positions: np.ndarray) -> np.ndarray:
        if not len(self._centres):
            return super()._log_importance(positions)
        whiten, size = np.linalg.inv(self._factor), len(self._factor)
        points, centres = (np.einsum("ij,nj->in", whiten, x) for x in (positions, self._centres))
        sums, nearest = np.empty((len(_SCALES), len(positions))), np.empty(len(positions))
        for first in range(0, len(positions), 64):
            part = slice(first, first + 64)
            squares = np.square(points[:, part, None] - centres[:, None]).sum(axis=0)
            nearest[part] = squares.min(axis=1)
            terms = np.exp((nearest[part, None] - squares) / (2 * _SCALES[0] ** 2))
            for row in sums:
                row[part] = terms.sum(axis=1)
                terms = np.square(np.square(np.maximum(terms, 1e-50)))  # at half the scale
        scales, is_used = _SCALES[:, None], self._shares > 0
        logs = np.log(sums) - size * np.log(scales) - nearest / (2 * scales**2)
        log_density = np.logaddexp.reduce(logs[is_used] + np.log(self._shares[is_used, None]))
        return self.target.coordinates.log_prior(positions) - log_density
