"""From a posterior's draws to a best fit and its test, for anything that simulates experiments."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.results.least_squares import (
    GLANCE,
    ROUGH,
    Effort,
    LeastSquares,
    LocalFit,
    SearchBox,
    Simulate,
)
from mfabc_hpc.results.noise import FittedStatistics, SamplingNoise
from mfabc_hpc.results.predictive_check import FitCheck, check_fit
from mfabc_hpc.results.tail_probability import FAR

GROSS = 6.0  # standard errors
_MOST_GLANCES = 5
_FIRST_REPLICATES = 200
_REPLICATES_PER_STATISTIC = 8  # of the same cells, so that their correlations are known
_CLEAR_FIT = 0.1  # a tail probability that more replicates would not bring down to 0.01
_BEYOND_DRAWS = 1.5  # times the gap between a posterior's sparsest draws


class Judgement(NamedTuple):
    position: np.ndarray
    check: FitCheck | None
    is_astray: bool


class GrossMisfit(NamedTuple):
    """Arrays have an entry for each statistic, with NaN for what is not fitted."""

    typical: np.ndarray
    scores: np.ndarray


class Judge:
    """`draws` are equally weighted positions, of which the first few are in random order."""

    def __init__(
        self, problem: Problem, simulate: Simulate, box: SearchBox, draws: np.ndarray
    ) -> None:
        self._problem, self._simulate, self._draws = problem, simulate, draws
        self._statistics, random = FittedStatistics(problem), generator(0, Purpose.PREDICT, 2)
        self._new_search = lambda: LeastSquares(self._statistics, simulate, box, draws, random)

    def judge(
        self, experiments: np.ndarray, count: int, elsewhere: Callable[[], np.ndarray]
    ) -> Judgement:
        """`experiments` are those of the first draws, and a close call takes `count` replicates.

        If no fit is found near the posterior, the search begins again at `elsewhere()`.
        """
        search = self._new_search()
        search.begin(self._draws, experiments)
        search.settle(until_plausible=True)
        near = self._finish(search, count)
        if near.check and near.check.fits:
            return near
        search = self._new_search()
        search.position = search.box.snapped(elsewhere())
        search.settle()
        # A second test of the same fit would only give chance another turn.
        to_beat = min(0.8 * _misfit(near), _misfit(near) - 5)
        if not search.noise or np.square(self._scores(search.noise)).sum() >= to_beat:
            return near
        return min(near, self._finish(search, count), key=_misfit)

    def gross_misfit(self) -> GrossMisfit | None:
        """From a few hundred experiments. The search ends as soon as nothing is grossly off."""
        search, statistics = self._new_search(), self._statistics
        experiments = self._simulate(self._draws[: GLANCE.replicates])
        if not search.begin(self._draws, experiments):
            return None
        idle = 0
        for _ in range(_MOST_GLANCES):
            if not (noise := search.measure(GLANCE)) or not self._is_gross(noise):
                return None
            idle = 0 if search.step(noise, GLANCE) else idle + 1
            if idle == 2:
                break
        if not (noise := search.measure(ROUGH)) or not self._is_gross(noise):
            return None
        typical = statistics.distance.unscaled(statistics.in_place(noise.centre))
        return GrossMisfit(typical, statistics.in_place(self._scores(noise)))

    def _scores(self, noise: SamplingNoise) -> np.ndarray:
        return (self._statistics.measured - noise.centre) / noise.sd

    def _is_gross(self, noise: SamplingNoise) -> bool:
        return noise.is_far(self._statistics.measured, GROSS)

    def _finish(self, search: LeastSquares, count: int) -> Judgement:
        """A small test settles a clear fit, and a gross misfit. The rest get a precise one."""
        largest = max(block.stop - block.start for block in self._statistics.blocks)
        few = max(_FIRST_REPLICATES, _REPLICATES_PER_STATISTIC * largest)
        if (noise := search.noise) and 2 * few <= count:
            first = self._test(search.result(), noise, few)
            if (check := first.check) and check.fits:
                if check.tail_probability >= _CLEAR_FIT and not first.is_astray:
                    return first
            elif check and noise.is_far(self._statistics.measured, FAR):
                return first
        search.settle()
        precise = Effort(count // 2, max(2 * ROUGH.repeats, count // 30))
        if not (noise := search.measure(precise)):
            return Judgement(search.position, None, False)
        search.step(noise, precise)
        return self._test(search.result(), noise, count)

    def _test(self, fit: LocalFit, noise: SamplingNoise, count: int) -> Judgement:
        experiments = self._simulate(np.tile(fit.position, (count, 1)))
        check = check_fit(self._problem, experiments, fit.freedom)
        is_astray = check is not None and check.fits and _is_astray(self._draws, fit, noise)
        return Judgement(fit.position, check, is_astray)


def _misfit(judgement: Judgement) -> float:
    return float(np.nansum(judgement.check.scores**2)) if judgement.check else np.inf


def _is_astray(draws: np.ndarray, fit: LocalFit, noise: SamplingNoise) -> bool:
    """Whether the fit lies away from all the draws, and each of them fits clearly worse."""
    from scipy.spatial import KDTree
    from scipy.special import chdtri

    offsets = np.unique(draws, axis=0) - fit.position
    excess = np.square(offsets @ noise.whitened(fit.slopes)).sum(axis=1).min()
    if excess < chdtri(len(fit.position), 0.01):
        return False
    if len(offsets) < 3:
        return True
    offsets /= np.maximum(offsets.std(axis=0), 1e-6 * np.abs(offsets).max(axis=0) + 1e-300)
    values, axes = np.linalg.eigh(np.atleast_2d(np.cov(offsets.T)))
    offsets = offsets @ axes / np.sqrt(np.maximum(values, 1e-9))
    gaps = KDTree(offsets).query(offsets, k=2)[0][:, 1]
    return bool(np.linalg.norm(offsets, axis=1).min() > max(0.5, _BEYOND_DRAWS * gaps.max()))
