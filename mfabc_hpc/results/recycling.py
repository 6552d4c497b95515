"""Experiments with a discrepancy, from as few simulations as their sampling noise calls for."""

import math
from collections.abc import Mapping

import numpy as np

from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.results.best_fit import Simulate
from mfabc_hpc.results.discrepancy import shifted

_LEAST_SHARE = 0.1
_ENOUGH_FOR_NOISE = 20


class Recycler:
    """A `Simulate` that adds a normal error to each statistic, with an sd for each kind.

    Where the errors outweigh sampling noise, repeats of one position share simulations. Their
    errors add up to zero, so their average is as precise as that of separate experiments.
    """

    def __init__(
        self,
        problem: Problem,
        sds: Mapping[str, float],
        random: np.random.Generator,
        simulate: Simulate,
    ) -> None:
        self._distance, self._random, self._simulate = distance_of(problem), random, simulate
        self._sds = np.array([sds.get(each.kind, 0.0) for each in problem.experiment.statistics])
        self._share = 1.0  # sampling noise's largest share of a variance, where last measured

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        if not self._sds.any():
            return self._simulate(positions)
        firsts = np.flatnonzero(np.append(True, np.diff(positions, axis=0).any(axis=1)))
        wanted = np.diff(firsts, append=len(positions))
        counts = np.ceil(self._share * wanted).astype(int)
        if len(firsts) == 1:
            counts = np.maximum(counts, min(len(positions), _ENOUGH_FOR_NOISE))
        simulated = self._simulate(np.repeat(positions[firsts], counts, axis=0))
        if len(firsts) == 1 and len(simulated) >= _ENOUGH_FOR_NOISE:
            self._share = self._sampling_share(simulated)
        parts = np.split(simulated, np.cumsum(counts)[:-1])
        return np.vstack(list(map(self._with_errors, parts, wanted)))

    def _sampling_share(self, simulated: np.ndarray) -> float:
        """All of it, if any experiment failed or gave a value that has no place on its scale."""
        is_fitted = self._distance.weights > 0
        scaled, sds = self._distance.scaled(simulated)[:, is_fitted], self._sds[is_fitted]
        if not (np.isfinite(scaled).all() and sds.all()):
            return 1.0
        variances = scaled.var(axis=0, ddof=1)
        return max(_LEAST_SHARE, float((variances / (variances + sds**2)).max()))

    def _with_errors(self, simulated: np.ndarray, count: int) -> np.ndarray:
        values = simulated[np.arange(count) % len(simulated)]
        errors = self._random.normal(0, self._sds, values.shape)
        if len(simulated) < count:
            errors = (errors - errors.mean(axis=0)) * math.sqrt(count / (count - 1))
        return shifted(self._distance, values, errors)
