"""Mean-first for the exact likelihood: the moment equations find the region, and scoring the modes.

The moments of a nonlinear model can be far off, as they are for a rare state or a switch. So there
the search also begins from the whole prior.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.data.batch_effects import has_discrepancy
from mfabc_hpc.data.pooling import statistics_of
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.moments.support import moment_obstacle
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.master_equation import quadratics as quadratic
from mfabc_hpc.inference.samplers.mixture import GaussianMixture
from mfabc_hpc.inference.samplers.tempering import Tempering
from mfabc_hpc.inference.synthetic.batches import BatchStatistics
from mfabc_hpc.inference.synthetic.moments import MomentApproximation
from mfabc_hpc.inference.synthetic.scale import scale_of

_PARTICLES, _PARTICLES_PER_PARAMETER = 150, 50
_FREEDOM = 6  # of Student's t for each moment, so that one wrong moment does not lead the search
_DISH_ERROR = 0.1  # what is added to each moment's relative error under a discrepancy
_MOST_STEPS = 40
_LEAST_GAIN = 0.1  # that a step must promise, in log density
_DAMPINGS = np.append(0, np.geomspace(1e-2, 1e12, 57))
_DEEPEST_MODE = 12.0  # in log density below the best, for a mode to get proposals


class Region:
    """Where the moment equations put the posterior, by the means and variances of the cells.

    Attributes:
        is_reliable: Whether the equations are exact, so that the posterior lies within it.
    """

    def __init__(self, problem: Problem) -> None:
        whole, self._coordinates = problem.experiment, Coordinates(problem.parameters)
        traits = replace(whole.traits, fits_zeros=True, omits_zeros=False)
        statistics = statistics_of(whole.snapshots, ("mean", "variance"), traits)
        experiment = replace(whole, statistics=statistics, traits=traits)
        settings = replace(problem.settings, discrepancy=0.0, mean_weight=1.0, variance_weight=1.0)
        plain = replace(problem, experiment=experiment, settings=settings)
        self._moments, self.is_reliable = None, False
        model, schedule = plan(problem.network, problem.names, experiment)
        if problem.settings.mean_first and not moment_obstacle(model, with_variances=False):
            scale = self._scale = scale_of(plain, {})
            self._moments = MomentApproximation(
                model, schedule, BatchStatistics(plain), scale.kinds
            )
            self._measured, self.is_reliable = scale.of(experiment.measured), self._moments.is_exact
            self._sd = np.hypot(self._moments.sd(scale), _DISH_ERROR * has_discrepancy(problem))

    def draw(self, random: np.random.Generator, by_rows: Callable[..., np.ndarray]) -> np.ndarray:
        """Positions in it. They are from the prior where the equations are of no help."""
        coordinates = self._coordinates
        count = _PARTICLES + _PARTICLES_PER_PARAMETER * len(coordinates.axes)
        widths, least_sd = coordinates.prior_widths, coordinates.least_sd
        tempering = Tempering(coordinates.log_density, self._log_joint, widths, least_sd, by_rows)
        particles = tempering.begin(coordinates.draw(random, count))
        if self._moments and np.isfinite(particles.log_target).sum() > 2 * len(widths):
            while particles.inverse_temperature < 1:
                particles = tempering.step(particles, random)
        return particles.positions

    def _log_joint(self, positions: np.ndarray) -> np.ndarray:
        found = self._coordinates.log_density(positions)
        if moments := self._moments:
            inside = np.isfinite(found)
            values = self._coordinates.values(positions[inside])
            misses = moments.expected(values, self._scale, with_quantiles=False) - self._measured
            squares = np.square(misses / self._sd)[:, moments.covers]
            found[inside] -= (_FREEDOM + 1) / 2 * np.log1p(squares / _FREEDOM).sum(axis=1)
        return np.where(np.isnan(found), -math.inf, found)


class Modes(NamedTuple):
    """Where climbs ended, the highest first."""

    positions: np.ndarray
    heights: np.ndarray  # the log of the prior times the likelihood
    precisions: np.ndarray  # (mode, parameter, parameter)

    def mixture(self) -> GaussianMixture:
        """A normal at each, by Laplace's method, with a wider copy. None is left out by chance."""
        factors = np.linalg.cholesky(np.linalg.inv(self.precisions))
        logs = self.heights + np.linalg.slogdet(factors)[1]
        weights = np.exp(logs - logs.max()) + 0.1 / len(logs)
        own = GaussianMixture(weights / weights.sum(), self.positions, 1.1 * factors)
        return own.mixed_with(own._replace(factors=2 * factors), 0.3)


def climb(
    starts: np.ndarray,
    coordinates: Coordinates,
    expand: Callable[[np.ndarray], np.ndarray],
    units: Callable[[np.ndarray], np.ndarray],
) -> Modes:
    """Fisher scoring within a trust region, from each start. Climbs that meet go on as one.

    Args:
        starts: Positions. Their integers stay as they are.
        coordinates: Those of the positions.
        expand: The log-likelihood's quadratic at each row of positions, with the rows last.
        units: At each row of positions, how far a unit offset moves each coordinate.
    """
    count, size = starts.shape
    lower, upper = coordinates.axes["lower"], coordinates.axes["upper"]
    is_from_zero = (lower == 0) & ~coordinates.is_log
    here, tried = coordinates.rounded(starts), coordinates.rounded(starts)
    heights, radii = np.full(count, -math.inf), np.full(count, 0.5)
    gradients, precisions = np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1))
    is_kept, rows = np.ones(count, bool), np.arange(count)
    for step in range(_MOST_STEPS):
        new = _with_prior(expand(tried[rows]), tried[rows], coordinates, units(tried[rows]))
        is_better = new[0] > heights[rows]
        up, down = rows[is_better], rows[~is_better]
        here[up] = tried[up]
        heights[up], gradients[up], precisions[up] = (each[is_better] for each in new)
        radii[up], radii[down] = np.minimum(2 * radii[up], 2), radii[down] / 4
        is_kept &= np.isfinite(heights) & ~_has_joined(here, heights, precisions)
        gains = np.zeros(count)
        for row in np.flatnonzero(is_kept):
            is_held = np.where(gradients[row] > 0, here[row] >= upper, here[row] <= lower)
            unit = np.where(is_held | coordinates.is_integer, 0.0, units(here[[row]])[0])
            move, gains[row] = _step(unit, gradients[row], precisions[row], radii[row])
            radii[row] = min(radii[row], np.linalg.norm(move))
            floor = np.where(is_from_zero, here[row] / 10, lower)  # no factor leads back from 0
            tried[row] = np.clip(here[row] + unit * move, floor, upper)
        # A climb is given up where even its present pace would leave it far below the best.
        can_catch_up = heights + gains * (_MOST_STEPS - step) > heights.max() - _DEEPEST_MODE
        if not len(rows := np.flatnonzero((gains > _LEAST_GAIN) & can_catch_up)):
            break
    rows = np.flatnonzero(is_kept & (heights >= heights.max() - _DEEPEST_MODE))
    rows = rows[np.argsort(-heights[rows], kind="stable")]
    # Against a bound of the prior, the density falls off at its slope.
    is_at_bound = (here <= lower) | (here >= upper)
    precisions[:, range(size), range(size)] += is_at_bound * np.square(gradients / 2)
    return Modes(here[rows], heights[rows], precisions[rows])


def integer_neighbours(position: np.ndarray, coordinates: Coordinates) -> np.ndarray:
    """Copies of a position with one integer changed, since no slope leads to those."""
    steps = np.unique(np.rint(np.geomspace(1, 1e6, 40)))
    axes = np.eye(len(position))[coordinates.is_integer]
    moved = coordinates.rounded(position) + np.kron(axes, np.append(steps, -steps)[:, None])
    return moved[coordinates.contains(moved)]


def _with_prior(
    quadratics: np.ndarray, positions: np.ndarray, coordinates: Coordinates, units: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log posterior's height, gradient and precision at each row, in the coordinates."""
    axes, size = coordinates.axes, positions.shape[1]
    pull = axes["rate"] * coordinates.values(positions)
    gradients = -quadratics[-1, :size].T / units
    gradients += axes["slope"] - pull - axes["precision"] * (positions - axes["centre"])
    precisions = quadratics[:size, :size].T / (units[:, None] * units[:, :, None])
    # A flat prior's bounds hold a posterior as a normal prior of their width would, and so do the
    # ends of an integer's own interval.
    held = np.maximum(axes["precision"] + pull, coordinates.prior_widths**-2)
    precisions[:, range(size), range(size)] += np.where(coordinates.is_integer, 12.0, held)
    return quadratic.height(quadratics) + coordinates.log_density(positions), gradients, precisions


def _step(
    unit: np.ndarray, gradient: np.ndarray, precision: np.ndarray, radius: float
) -> tuple[np.ndarray, float]:
    """The best offsets within the radius (Levenberg and Marquardt), and the gain they promise."""
    curvatures, axes = np.linalg.eigh(precision * np.outer(unit, unit))
    slopes, curvatures = (unit * gradient) @ axes, np.maximum(curvatures, 1e-9)
    moves = slopes / (curvatures + _DAMPINGS[:, None])
    move = moves[min((np.linalg.norm(moves, axis=1) > radius).sum(), len(moves) - 1)]
    return axes @ move, float(slopes @ move - curvatures @ move**2 / 2)


def _has_joined(positions: np.ndarray, heights: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """Which climbs lie on the slope of a higher one, about where its quadratic would put them."""
    offsets = positions - positions[:, None]  # (higher, lower, parameter)
    foretold = np.einsum("hli,hij,hlj->hl", offsets, precisions, offsets) / 2
    with np.errstate(invalid="ignore"):
        drops = heights[:, None] - heights
    is_behind = (drops > 0) | ((drops == 0) & np.tri(len(heights), k=-1, dtype=bool).T)
    return (is_behind & (foretold < 1 + 1.5 * np.minimum(drops, 20))).any(axis=0)
