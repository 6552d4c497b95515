"""The likelihood of the means m and variances v of n normal samples, at independent times.

    m ~ Normal(μ, σ²/n)        v·(n − 1)/σ² ~ χ² with n − 1 degrees of freedom

The density of v needs the Jacobian (n − 1)/σ², which the paper's equation 2 leaves out.
`as-published` leaves it out too. To the samplers, minus the log-likelihood is a distance.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.model import Model
from mfabc_hpc.compiler.native import Bound
from mfabc_hpc.engine.schedule import MEAN, VARIANCE, Schedule, make_schedule
from mfabc_hpc.errors import InputError
from mfabc_hpc.moments.solver import INVALID, SOLVED, Solver, make_solver, solve
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.simulation.ensembles import COMPLETE, FAULTY, PARAMETERS, RAN_AWAY, Batch, make_batch

T = TypeVar("T")
MOST_SPECIES = 50


class Likelihood:
    """An `Evaluator` that needs no team."""

    events = 0

    def __init__(self, problem: Problem, model: Model) -> None:
        if obstacle := likelihood_obstacle(problem, model):
            raise InputError(
                f"{problem.source}: sampler.method: the likelihood cannot describe {obstacle}. "
                'Use method = "abc-mcmc".'
            )
        self.model = model
        self.schedule = make_schedule(problem.experiment, problem.network.start_time)
        self.batch = make_batch(model, self.schedule, capacity=256)
        solver = make_solver(model, self.schedule, with_variances=True)
        powers, offset = _terms(self.schedule, problem.settings.likelihood == "corrected")
        measured = np.exp(self.schedule.log_measured)
        self.evaluate = Bound(
            _evaluate, solver, self.schedule, self.batch, measured, powers, offset
        )

    def lead(self, work: Callable[[], T]) -> T:
        return work()

    def fault(self, index: int) -> InputError:
        return InputError(self.model.explain_fault(self.batch.proposals[index, PARAMETERS:], ()))


def likelihood_obstacle(problem: Problem, model: Model) -> str | None:
    if model.network.division:
        return "cell division (model.division)"
    if events := model.beyond_moments():
        return f"the event '{events[0]}', which varies by cell"
    if not problem.experiment.n_is_known:
        return "data whose n is unknown (state it in data.n)"
    if len(model.network.species) > MOST_SPECIES:
        return f"more than {MOST_SPECIES} species"
    return None


def _terms(schedule: Schedule, corrected: bool) -> tuple[np.ndarray, float]:
    """The factor of log σ² in minus the log-likelihood of each point, and the constant part."""
    has_mean, has_variance = (schedule.weights > 0).T
    n = schedule.points["n"]
    half, log_variance = (n - 1) / 2, schedule.log_measured[:, VARIANCE]
    of_variance = (half - 1) * (log_variance + np.log(n - 1)) + corrected * np.log(n - 1)
    of_variance -= half * math.log(2) + [math.lgamma(value) for value in half]
    offset = (has_mean * np.log(2 * math.pi / n) / 2 - has_variance * of_variance).sum()
    return has_mean / 2 + has_variance * (half - 1 + corrected), float(offset)


@compiled
def _evaluate(
    solver: Solver, schedule: Schedule, batch: Batch, measured: np.ndarray, powers: np.ndarray,
    offset: float, count: int,
) -> int:  # fmt: skip
    for row in range(count):
        for index in range(len(solver.parameters)):
            solver.parameters[index] = batch.proposals[row, PARAMETERS + index]
        outcome, total = solve(solver, schedule), offset
        for point in range(len(schedule.points)):
            mean = batch.moments[row, point, MEAN] = solver.moments[point, MEAN]
            variance = batch.moments[row, point, VARIANCE] = solver.moments[point, VARIANCE]
            n, squares = schedule.points[point].n, 0.0
            if schedule.weights[point, MEAN]:
                squares += n * (measured[point, MEAN] - mean) ** 2
            if schedule.weights[point, VARIANCE]:
                squares += (n - 1) * measured[point, VARIANCE]
            if schedule.weights[point, MEAN] or schedule.weights[point, VARIANCE]:
                total += powers[point] * math.log(variance) + squares / (2 * variance)
        batch.distance[row] = total if outcome == SOLVED and math.isfinite(total) else math.inf
        failure = FAULTY if outcome == INVALID else RAN_AWAY
        batch.status[row] = COMPLETE if outcome == SOLVED else failure
    return 0
