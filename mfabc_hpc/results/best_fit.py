"""The search for the best fit, from a posterior's draws, and the test of the fit that it finds.

A posterior's own experiments spread out as ε grows, so a wide ε would excuse any model. The test
therefore rests on experiments at the parameters that leave the least χ².

The search is Levenberg and Marquardt's, with simulations for everything. Each round measures the
noise where it stands, takes slopes along directions that move the statistics by a few standard
errors, and tries several steps. The same slopes then correct each, to follow a curved ridge.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.streams import PredictiveStream, Purpose, generator
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.results.goodness_of_fit import (
    FAR,
    FittedStatistics,
    FitTest,
    SamplingNoise,
    check_fit,
    estimate_noise,
)

# From positions to whole experiments, with new random numbers at each call. NaN marks a failure.
Simulate = Callable[[np.ndarray], np.ndarray]

_DAMPINGS = (1e-4, 4e-3, 0.06, 2.0)  # beside the squared response that the directions aim at
_RESPONSE = 4.0  # standard errors: well above the noise, and still about linear
_MOST_CORRECTIONS, _MOST_ROUNDS = 3, 15
_FEWEST_REPLICATES = 8  # to tell the noise at all
_DISTANT = 50  # χ² for each parameter: so far off, a step gains nothing from precise slopes

_FIRST_DRAWS = 200  # of the posterior, among which the search begins at the closest
_FIRST_REPLICATES = 200
_REPLICATES_PER_STATISTIC = 8  # of the same cells, so that their correlations are known
_CLEAR_FIT = (0.1, 0.96)  # tail probabilities that more replicates would not take to either limit
_BEYOND_DRAWS = 1.5  # times the gap between a posterior's sparsest draws


class SearchBox(NamedTuple):
    """Where a position may lie. Each array has an entry for each parameter."""

    lower: np.ndarray
    upper: np.ndarray
    is_integer: np.ndarray
    widths: np.ndarray  # of the prior

    def snapped(self, positions: np.ndarray) -> np.ndarray:
        """The nearest positions that are allowed."""
        inside = np.clip(positions, self.lower, self.upper)
        return np.where(self.is_integer, np.rint(inside), inside)


class Budget(NamedTuple):
    """How many experiments a round takes for the noise, and for each other position."""

    replicates: int
    repeats: int


_USUAL, _SMALL = Budget(100, 12), Budget(40, 3)


@dataclass(frozen=True)
class LocalFit:
    """A position, and how the fitted statistics change around it, on the distance's scale."""

    position: np.ndarray
    slopes: np.ndarray  # (parameter, statistic)
    jacobian: np.ndarray  # (direction, statistic): the changes by which a fit would follow noise


class LeastSquares:
    """The search. `draws` are a posterior's positions, which set its first directions' lengths."""

    def __init__(
        self,
        statistics: FittedStatistics,
        simulate: Simulate,
        box: SearchBox,
        draws: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        self._statistics, self._simulate, self.box = statistics, simulate, box
        self._random, self.position = random, box.snapped(draws[0])
        self._least_lengths = np.where(box.is_integer, 1.0, 1e-9 * box.widths + 1e-100)
        lengths = np.where(np.ptp(draws, axis=0) > 0, draws.std(axis=0) / 3, 0.01 * box.widths)
        self._directions = np.diag(np.maximum(lengths, self._least_lengths))  # one in each row
        self._slopes = np.zeros((len(lengths), len(statistics.places)))
        self._response = _RESPONSE
        self.noise: SamplingNoise | None = None  # where it was last measured
        self._chi_square = 0.0  # χ² after the last step
        self._rounds = self._idle_rounds = 0

    def begin(self, positions: np.ndarray, experiments: np.ndarray) -> bool:
        """Go to the position whose experiment is closest. Returns whether it can be simulated."""
        residuals = self._statistics.scaled(experiments) - self._statistics.measured
        self.position = self.box.snapped(positions[_squares(residuals).argmin()])
        if noise := self.measure(_SMALL):
            closest = positions[_squares(noise.whitened(residuals)).argmin()]
            self.position = self.box.snapped(closest)
        return noise is not None

    def measure(self, budget: Budget) -> SamplingNoise | None:
        """The noise where it stands, or None if too few experiments succeed there."""
        experiments = self._simulate(np.tile(self.position, (budget.replicates, 1)))
        replicates = self._statistics.replicates(experiments, self._random)
        if len(replicates) < _FEWEST_REPLICATES:
            return None
        self.noise = estimate_noise(replicates, self._statistics.blocks)
        return self.noise

    def settle(self, *, until_plausible: bool = False) -> None:
        """Step until two rounds in a row are idle, since one may only have had poor directions.

        With `until_plausible`, one will do if noise could explain χ². A later call goes on.
        """
        count = len(self._statistics.places)
        plausible = count + 2 * math.sqrt(2 * count)
        while self._rounds < _MOST_ROUNDS and self._idle_rounds < 2:
            is_distant = self._chi_square > max(2 * plausible, _DISTANT * len(self.position))
            budget = _SMALL if is_distant and not self._idle_rounds else _USUAL
            noise = self.measure(budget)
            self._rounds += 1
            self._idle_rounds = 0 if noise and self.step(noise, budget) else self._idle_rounds + 1
            if until_plausible and noise and self._idle_rounds and self._chi_square < plausible:
                return

    def step(self, noise: SamplingNoise, budget: Budget) -> bool:
        """Take a round's best step. Returns whether χ² fell by enough to count."""
        misfit = self._statistics.measured - noise.centre
        # The average of a few experiments differs from the centre, where zeros are common.
        baseline = self._averages(self.position[None], 2 * budget.repeats)[0]
        curvatures = self._take_slopes(noise, baseline, budget.repeats)
        slopes, before = noise.whitened(self._slopes), float(_squares(noise.whitened(misfit)))
        chance = len(misfit) / budget.repeats
        offset = np.where(np.abs(baseline - noise.centre) > noise.sd, baseline - noise.centre, 0)

        dampings = self._response**2 * np.array(_DAMPINGS)
        start, trials = self.position, np.tile(self.position, (len(dampings), 1))
        residuals, least = np.tile(noise.whitened(misfit), (len(trials), 1)), before
        for correction in range(1 + _MOST_CORRECTIONS):
            is_held = self.box.is_integer & (correction > 0)
            steps = zip(trials, residuals, dampings, strict=True)
            moved = [self._solve(slopes, *each, is_held) for each in steps]
            if correction and _squares((moved - trials) @ slopes).max() < 1 + 0.01 * least:
                break
            trials = np.array(moved)
            averages = self._averages(trials, budget.repeats) - offset
            residuals = noise.whitened(self._statistics.measured - averages)
            # The slopes know a short step's χ² better than a few experiments do.
            seen = np.maximum(_squares(residuals) - chance, 0).clip(max=1e100)
            expected = _squares(noise.whitened(misfit) - (trials - start) @ slopes)
            error = 4 * np.sqrt((seen + chance) / budget.repeats)
            if (losses := expected.clip(seen - error, seen + error)).min() < least:
                least, self.position = losses.min(), trials[losses.argmin()]
            residuals = np.nan_to_num(residuals)

        self._response = max(_RESPONSE, 2 * math.sqrt(chance), 0.3 * math.sqrt(least))
        self._turn(slopes, curvatures)
        self._chi_square = least
        return before - least > 2 + 0.02 * before

    def result(self) -> LocalFit:
        """The fit where the search stands.

        The Jacobian leaves out what cannot follow noise: a bound, and an integer that the data fix.
        """
        assert self.noise
        box, position = self.box, self.position
        is_fixed = box.is_integer & (_squares(self.noise.whitened(self._slopes)) > 4)
        free = (box.lower < position) & (position < box.upper) & ~is_fixed
        lengths = np.linalg.qr(np.linalg.inv(self._directions)[free].T).R
        return LocalFit(position, self._slopes, np.linalg.solve(lengths.T, self._slopes[free]))

    def _averages(self, positions: np.ndarray, repeats: int) -> np.ndarray:
        """The mean of a few experiments at each position, or NaN where most of them failed."""
        scaled = self._statistics.scaled(self._simulate(np.repeat(positions, repeats, axis=0)))
        scaled = scaled.reshape(len(positions), repeats, -1)
        counts = np.isfinite(scaled).sum(axis=1)
        return np.nansum(scaled, axis=1) / np.where(2 * counts > repeats, counts, np.nan)

    def _take_slopes(self, noise: SamplingNoise, baseline: np.ndarray, repeats: int) -> np.ndarray:
        """Estimate the slopes by central differences. Returns each direction's curvature, as χ²."""
        ends = self.box.snapped(self.position + np.vstack([self._directions, -self._directions]))
        changes = self._averages(ends, repeats) - baseline
        has_failed = np.isnan(changes).any(axis=1, keepdims=True)
        ahead, behind = np.split(np.where(has_failed, 0, ends - self.position), 2)
        rise, fall = np.split(np.where(has_failed, 0, changes), 2)
        inverse = np.linalg.inv(self._directions)
        self._slopes = inverse @ np.linalg.lstsq((ahead - behind) @ inverse, rise - fall, 1e-3)[0]
        bends = noise.whitened(rise + fall - (ahead + behind) @ self._slopes) / 2
        penalty = np.where(has_failed.reshape(2, -1).all(axis=0), _RESPONSE**2, 0.0)
        return _squares(bends) - 2 * len(baseline) / repeats + penalty

    def _solve(
        self,
        slopes: np.ndarray,
        start: np.ndarray,
        residual: np.ndarray,
        damping: float,
        is_held: np.ndarray,
    ) -> np.ndarray:
        """A damped step. Where it rounds a value, or meets a bound, the others make up for that."""
        system = np.hstack([slopes, math.sqrt(damping) * np.linalg.inv(self._directions)])
        wanted, units = np.pad(residual, (0, len(start))), np.linalg.norm(system, axis=1)
        step, free = np.zeros(len(start)), ~is_held
        longest = np.maximum(self.box.widths / 2, self._least_lengths)
        while free.any():
            rest = wanted - step[~free] @ system[~free]
            step[free] = np.linalg.lstsq(system[free].T / units[free], rest)[0] / units[free]
            step[free] /= max(1.0, (np.abs(step) / longest)[free].max())
            snapped = self.box.snapped(start + step)
            if not (was_moved := free & (snapped != start + step)).any():
                break
            step[was_moved], free = (snapped - start)[was_moved], free & ~was_moved
        return self.box.snapped(start + step)

    def _turn(self, slopes: np.ndarray, curvatures: np.ndarray) -> None:
        """Make the directions independent, and of the wanted response. Integers keep their own."""
        box, real = self.box, ~self.box.is_integer
        straight = (1 + np.maximum(curvatures, 0) * (2 / self._response) ** 2) ** -0.25
        directions = self._directions * straight[:, None]
        responses = directions[real] @ slopes
        directions[real] = np.linalg.eigh(responses @ responses.T)[1].T @ directions[real]
        factors = self._response / np.maximum(np.sqrt(_squares(directions @ slopes)), 1e-9)
        reach = np.abs(directions / np.maximum(box.widths / 2, self._least_lengths)).max(axis=1)
        directions *= np.minimum(factors.clip(0.01, 3), 1 / reach)[:, None]
        whole = np.flatnonzero(box.is_integer)
        directions[whole, whole] = np.maximum(1, np.rint(directions[whole, whole]))
        self._directions = directions


def _squares(residuals: np.ndarray) -> np.ndarray:
    """The sum of squares over the last axis, which is infinite for a failure."""
    return np.nan_to_num(np.square(residuals).sum(axis=-1), nan=math.inf, posinf=math.inf)


class TestedFit(NamedTuple):
    """A best fit's position, and its test, which is None where too many experiments failed."""

    position: np.ndarray
    check: FitTest | None
    misses_best_fit: bool  # whether it lies outside the posterior, and fits clearly better


class BestFitTest:
    """Finds the best fit near a posterior, and tests the data against it.

    `draws` are the posterior's positions, equally weighted and in a random order.
    """

    def __init__(
        self, problem: Problem, simulate: Simulate, box: SearchBox, draws: np.ndarray
    ) -> None:
        self._problem, self._simulate, self._draws = problem, simulate, draws
        self._statistics = FittedStatistics(problem)
        random = generator(0, Purpose.PREDICT, PredictiveStream.LEAST_SQUARES)
        self._new_search = lambda: LeastSquares(self._statistics, simulate, box, draws, random)

    def run(self, count: int, elsewhere: Callable[[], np.ndarray]) -> TestedFit:
        """Search and test, with `count` replicates for a close call.

        If no fit is found near the posterior, the search begins again at `elsewhere()`.
        """
        search, first = self._new_search(), self._draws[:_FIRST_DRAWS]
        search.begin(first, self._simulate(first))
        search.settle(until_plausible=True)
        near = self._finish(search, count)
        if near.check and near.check.fits:
            return near
        search = self._new_search()
        search.position = search.box.snapped(elsewhere())
        search.settle()
        # A second test of the same fit would only give chance another turn.
        to_beat = min(0.8 * _misfit(near), _misfit(near) - 5)
        if not search.noise or np.square(self._z_scores(search.noise)).sum() >= to_beat:
            return near
        return min(near, self._finish(search, count), key=_misfit)

    def _z_scores(self, noise: SamplingNoise) -> np.ndarray:
        return (self._statistics.measured - noise.centre) / noise.sd

    def _finish(self, search: LeastSquares, count: int) -> TestedFit:
        """Test the search's result: briefly for a clear fit or a gross misfit, else precisely."""
        largest = max(block.stop - block.start for block in self._statistics.blocks)
        few = max(_FIRST_REPLICATES, _REPLICATES_PER_STATISTIC * largest)
        if (noise := search.noise) and 2 * few <= count:
            first = self._test(search.result(), noise, few)
            if (check := first.check) and check.fits:
                is_clear = _CLEAR_FIT[0] <= check.tail_probability <= _CLEAR_FIT[1]
                # Outside the posterior, a rough fit can stop short of one that is clearly better.
                if is_clear and not _lies_outside(self._draws, first.position):
                    return first
            elif check and noise.is_far(self._statistics.measured, FAR):
                return first
        search.settle()
        precise = Budget(count // 2, max(2 * _USUAL.repeats, count // 30))
        if not (noise := search.measure(precise)):
            return TestedFit(search.position, None, False)
        search.step(noise, precise)
        return self._test(search.result(), noise, count)

    def _test(self, fit: LocalFit, noise: SamplingNoise, count: int) -> TestedFit:
        experiments = self._simulate(np.tile(fit.position, (count, 1)))
        check = check_fit(self._problem, experiments, fit.jacobian)
        misses_best_fit = (
            check is not None
            and check.fits
            and _fits_better(self._draws, fit, noise)
            and _lies_outside(self._draws, fit.position)
        )
        return TestedFit(fit.position, check, misses_best_fit)


def _misfit(tested: TestedFit) -> float:
    return float(np.nansum(tested.check.z_scores**2)) if tested.check else np.inf


def _fits_better(draws: np.ndarray, fit: LocalFit, noise: SamplingNoise) -> bool:
    """Whether each of the draws fits clearly worse than `fit`."""
    from scipy.special import chdtri

    excess = np.square((draws - fit.position) @ noise.whitened(fit.slopes)).sum(axis=1).min()
    return bool(excess >= chdtri(len(fit.position), 0.01))


def _lies_outside(draws: np.ndarray, position: np.ndarray) -> bool:
    """Whether the position lies further from all the draws than they do from each other."""
    from scipy.spatial import KDTree

    offsets = np.unique(draws, axis=0) - position
    if len(offsets) < 3:
        return True
    offsets /= np.maximum(offsets.std(axis=0), 1e-6 * np.abs(offsets).max(axis=0) + 1e-300)
    values, axes = np.linalg.eigh(np.atleast_2d(np.cov(offsets.T)))
    offsets = offsets @ axes / np.sqrt(np.maximum(values, 1e-9))
    spacings = KDTree(offsets).query(offsets, k=2)[0][:, 1]
    return bool(np.linalg.norm(offsets, axis=1).min() > max(0.5, _BEYOND_DRAWS * spacings.max()))
