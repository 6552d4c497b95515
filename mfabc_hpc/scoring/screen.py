"""The mean-first screen: ρ̂ = Σ w·(log expected mean − log measured mean)², with no simulation.

A proposal is outside the screen where ρ̂ > fraction·ε. Where the equations cannot be solved ρ̂ is
NaN, which is never outside.
"""

from __future__ import annotations

import math

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.model import Model
from mfabc_hpc.compiler.native import Bound
from mfabc_hpc.engine.schedule import MEAN, VARIANCE, Schedule, distance_term
from mfabc_hpc.moments.solver import SOLVED, Solver, make_solver, solve
from mfabc_hpc.problem.statement import Problem

DEFAULT_LEAK = 0.1
_MOST_NOISE = 0.25  # of ε. At a fifth, the screen cuts 8% of the birth-death posterior
_CAPACITY = 4096


class ExpectedDistance:
    """`test(count)` fills in `results` for the first rows of `values`."""

    def __init__(self, model: Model, schedule: Schedule, with_variances: bool) -> None:
        self.values = np.zeros((_CAPACITY, len(model.parameters)))
        self.results = np.zeros(_CAPACITY)
        solver = make_solver(model, schedule, with_variances)
        fitted = schedule._replace(weights=schedule.weights * [1, with_variances])
        self.test = Bound(_test, solver, fitted, self.values, self.results)

    def distances(self, values: np.ndarray) -> np.ndarray:
        distances = np.empty(len(values))
        for first in range(0, len(values), _CAPACITY):
            count = min(_CAPACITY, len(values) - first)
            self.values[:count] = values[first : first + count]
            self.test(count)
            distances[first : first + count] = self.results[:count]
        return distances


class Screen(ExpectedDistance):
    def __init__(self, problem: Problem, model: Model, schedule: Schedule) -> None:
        super().__init__(model, schedule, with_variances=False)
        settings = problem.settings
        self.fraction, self._stated_leak = settings.screen_fraction, settings.screen_leak
        self._is_exact, self._noise = model.is_linear, _noise_of_means(problem)
        # A search for first states may rely on an exact mean, unless the user asks for a leak.
        self.guides_search = model.is_linear if self._stated_leak is None else not self._stated_leak

    def leak(self, epsilon: float) -> float:
        """By default none where the expected mean is exact, and sample means stay close to it."""
        if self._stated_leak is not None:
            return float(self._stated_leak)
        return 0.0 if self._is_exact and self._noise <= _MOST_NOISE * epsilon else DEFAULT_LEAK


def _noise_of_means(problem: Problem) -> float:
    """What sampling adds to the means' distance, by the data's own variances.

    It is infinite where a mean has no fitted variance: nothing else then uses up ε, and the
    screen would cut into the body of the posterior.
    """
    settings = problem.settings
    return settings.mean_weight * sum(
        point.variance / (point.n * point.mean**2)
        if point.variance and settings.variance_weight
        else math.inf
        for point in problem.experiment.measurements
        if point.mean
    )


def why_no_screen(problem: Problem, model: Model) -> str | None:
    """What keeps the screen from serving a problem that asks for it."""
    if events := model.beyond_moments():
        return f"the mean cannot be worked out past the event '{events[0]}', which varies by cell"
    measurements = problem.experiment.measurements
    if not (problem.settings.mean_weight and any(point.mean for point in measurements)):
        return "no mean is fitted"
    return None


@compiled
def _test(
    solver: Solver, schedule: Schedule, values: np.ndarray, results: np.ndarray, count: int
) -> int:
    for row in range(count):
        for index in range(len(solver.parameters)):
            solver.parameters[index] = values[row, index]
        distance = 0.0 if solve(solver, schedule) == SOLVED else math.nan
        for point in range(len(schedule.points)):
            distance += distance_term(schedule, point, MEAN, solver.moments[point, MEAN])
            distance += distance_term(schedule, point, VARIANCE, solver.moments[point, VARIANCE])
        results[row] = distance
    return 0
