"""Mean-first for the exact likelihood: the moment equations find the region, and scoring the modes.

The moments of a nonlinear model can be far off, as they are for a rare state or a switch. So there
the search also begins from the whole prior.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.data.batch_effects import has_discrepancy
from mfabc_hpc.data.pooling import statistics_of
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.moments.support import moment_obstacle
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.master_equation import quadratics as quadratic
from mfabc_hpc.inference.master_equation.likelihood import EveryCell
from mfabc_hpc.inference.samplers.mixture import GaussianMixture
from mfabc_hpc.inference.samplers.tempering import Tempering
from mfabc_hpc.inference.synthetic.batches import BatchStatistics
from mfabc_hpc.inference.synthetic.moments import MomentApproximation
from mfabc_hpc.inference.synthetic.scale import scale_of
from mfabc_hpc.inference.tuning import TUNING
from mfabc_hpc.model.priors import Parameter

_PARTICLES, _PARTICLES_PER_PARAMETER = 150, 50
_FREEDOM = 6  # of Student's t for each moment, so that one wrong moment does not lead the search
_DISH_ERROR = 0.1  # what is added to each moment's relative error under a discrepancy
_MOST_STEPS = 40
_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 2.0  # of a step, in the logarithms of the rates
_LEAST_GAIN = 0.1  # that a step must promise, in log density
_DAMPINGS = np.append(0, np.geomspace(1e-2, 1e12, 57))
_DEEPEST_MODE = 12.0  # in log density below the best, for a mode to get proposals


class Region:
    """Where the moment equations put the posterior, by the means and variances of the cells.

    Attributes:
        is_reliable: Whether the equations are exact, so that the posterior lies within it.
    """

    def __init__(self, problem: Problem) -> None:
        whole, self._stated = problem.experiment, Coordinates(problem.parameters)
        self._coordinates = Coordinates([_for_search(each) for each in problem.parameters])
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
        return self._stated.of_values(coordinates.values(particles.positions))

    def _log_joint(self, positions: np.ndarray) -> np.ndarray:
        found = self._coordinates.log_density(positions)
        if moments := self._moments:
            inside = np.isfinite(found)
            values = self._coordinates.values(positions[inside])
            misses = moments.expected(values, self._scale, with_quantiles=False) - self._measured
            squares = np.square(misses / self._sd)[:, moments.covers]
            found[inside] -= (_FREEDOM + 1) / 2 * np.log1p(squares / _FREEDOM).sum(axis=1)
        return np.where(np.isnan(found), -math.inf, found)


def _for_search(parameter: Parameter) -> Parameter:
    """A flat prior from zero has next to no mass in its lower decades, where a rate may be."""
    if parameter.prior != "uniform" or not 0 <= parameter.lower <= parameter.upper / 30:
        return parameter
    lower = max(parameter.lower, parameter.upper * 10**-TUNING.decades)
    return replace(parameter, prior="log-uniform", lower=lower)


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


@dataclass
class Climbs:
    """Fisher scoring within a trust region, from several starts. Climbs that meet go on as one.

    Each array has a first axis for the climbs. Their integers stay as they are.
    """

    here: np.ndarray
    tried: np.ndarray
    heights: np.ndarray  # of the log posterior, or −∞ for a climb that has joined another
    gradients: np.ndarray
    precisions: np.ndarray
    radii: np.ndarray
    is_going: np.ndarray
    steps: int = 0

    @classmethod
    def of(cls, starts: np.ndarray) -> "Climbs":
        count, size = starts.shape
        heights, precisions = np.full(count, -math.inf), np.tile(np.eye(size), (count, 1, 1))
        radii, is_going = np.full(count, _FIRST_RADIUS), np.ones(count, bool)
        return cls(starts.copy(), starts.copy(), heights, 0 * starts, precisions, radii, is_going)

    def step(self, quadratics: np.ndarray, cells: EveryCell) -> None:
        """Take in the log-likelihood's quadratics at the positions that are being `tried`."""
        rows, self.steps = np.flatnonzero(self.is_going), self.steps + 1
        heights, gradients, precisions = _with_prior(quadratics, self.tried[rows], cells)
        is_better = heights > self.heights[rows]
        up, down = rows[is_better], rows[~is_better]
        self.here[up], self.heights[up] = self.tried[up], heights[is_better]
        self.gradients[up], self.precisions[up] = gradients[is_better], precisions[is_better]
        self.radii[up] = np.minimum(2 * self.radii[up], _LARGEST_RADIUS)
        self.radii[down] /= 4
        self.heights[_has_joined(self.here, self.heights, self.precisions)] = -math.inf
        gains = np.zeros(len(self.here))
        for row in np.flatnonzero(np.isfinite(self.heights)).tolist():
            gains[row] = self._choose_next(row, cells)
        # A climb is given up where even its present pace would leave it far below the best.
        within_reach = self.heights + gains * (_MOST_STEPS - self.steps)
        can_catch_up = within_reach > self.heights.max() - _DEEPEST_MODE
        self.is_going = (gains > _LEAST_GAIN) & can_catch_up & (self.steps < _MOST_STEPS)

    def modes(self, coordinates: Coordinates) -> Modes:
        """Where those have ended that are high enough to matter."""
        rows = np.flatnonzero(self.heights > self.heights.max() - _DEEPEST_MODE)
        rows = rows[np.argsort(-self.heights[rows], kind="stable")]
        # Against a bound of the prior, the density falls off at its slope.
        lower, upper = coordinates.axes["lower"], coordinates.axes["upper"]
        walls = ((self.here <= lower) | (self.here >= upper)) * np.square(self.gradients / 2)
        precisions = self.precisions + walls[:, None] * np.eye(len(lower))
        return Modes(self.here[rows], self.heights[rows], precisions[rows])

    def _choose_next(self, row: int, cells: EveryCell) -> float:
        """Set the position that one climb tries next. Returns the gain that it promises."""
        coordinates, here, gradient = cells.coordinates, self.here[row], self.gradients[row]
        lower, upper = coordinates.axes["lower"], coordinates.axes["upper"]
        is_held = np.where(gradient > 0, here >= upper, here <= lower) | coordinates.is_integer
        unit = np.where(is_held, 0.0, cells.units(here))
        move, gain = _step(unit, gradient, self.precisions[row], self.radii[row])
        self.radii[row] = min(self.radii[row], np.linalg.norm(move))
        # No factor would lead back from 0.
        floor = np.where((lower == 0) & ~coordinates.is_log, here / 10, lower)
        self.tried[row] = np.clip(here + unit * move, floor, upper)
        return gain


def integer_neighbours(position: np.ndarray, coordinates: Coordinates) -> np.ndarray:
    """Copies of a position with one integer changed, since no slope leads to those."""
    steps = np.unique(np.rint(np.geomspace(1, 1e6, 40)))
    axes = np.eye(len(position))[coordinates.is_integer]
    moved = coordinates.rounded(position) + np.kron(axes, np.append(steps, -steps)[:, None])
    return moved[coordinates.contains(moved)]


def _with_prior(
    quadratics: np.ndarray, positions: np.ndarray, cells: EveryCell
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log posterior's height, gradient and precision at each row, in the coordinates."""
    coordinates, units = cells.coordinates, cells.units(positions)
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
