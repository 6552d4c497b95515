"""The likelihood of the means m and variances v of n normal samples, at independent times.

    m ~ Normal(μ, σ²/n)        v·(n − 1)/σ² ~ χ² with n − 1 degrees of freedom

The density of v needs the Jacobian (n − 1)/σ², which the paper's equation 2 leaves out.
`as-published` leaves it out too. The loss is minus the log-likelihood.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.wording import counted
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.data.methods import ABC_MCMC
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.batch import THRESHOLD, Batch
from mfabc_hpc.engines.codegen.native import Bound, compiled
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.moments.support import moment_approximations, moment_obstacle
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import model_for, plan
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding, sampling
from mfabc_hpc.inference.feasibility import check_feasible, without_fixed_points
from mfabc_hpc.inference.objective import CompiledObjective, Simulator
from mfabc_hpc.inference.samplers.mcmc import try_chains
from mfabc_hpc.inference.samplers.pilot import Pilot, least_loss_search
from mfabc_hpc.inference.target import Target
from mfabc_hpc.model.features import Feature
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.phase import finish
from mfabc_hpc.runtime.progress import duration

MOST_SPECIES = 50  # the covariances' equations grow as its square
_KINDS = ("mean", "variance")


class NormalTerms(NamedTuple):
    """The data as the rule reads them: an entry for each point, or NaN if it was not measured."""

    n: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    powers: np.ndarray  # the factor of log σ² in the loss
    offset: float


class Likelihood(CompiledObjective):
    """The objective, whose expected means and variances come from the moment equations."""

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        super().__init__(problem, simulator)
        if obstacle := likelihood_obstacle(problem):
            raise InputError(
                f"{problem.source}: sampler.method: the likelihood cannot describe {obstacle}. "
                f'Use method = "{ABC_MCMC}".'
            )
        problem = replace(problem, experiment=_without_constant_zeros(problem.experiment))
        model = model_for(problem.network, problem.names, problem.experiment)
        problem, self._left_out = without_fixed_points(problem, model, needs_variance=True)
        experiment = problem.experiment.at(problem.experiment.points, _KINDS)
        self.model, schedule = plan(problem.network, problem.names, experiment)
        check_feasible(problem, self.model, needs_variance=True)
        terms = _terms(experiment, problem.settings.likelihood == "corrected")
        self.engine = moment_engine(
            self.model,
            schedule,
            lambda batch: Bound(_add_losses, batch, terms),
            with_variances=True,
        )

    def findings(self) -> list[Finding]:
        found = list(self._left_out)
        if _without_constant_zeros(self.problem.experiment) != self.problem.experiment:
            found.append(sampling.zeros_not_normal(""))
        for feature, cause in moment_approximations(self.model, with_variances=True).items():
            is_nonlinear = feature == Feature.NONLINEARITY
            found.append(sampling.moments_approximate("", None if is_nonlinear else cause))
        return found


def likelihood_obstacle(problem: Problem) -> str | None:
    """What this likelihood cannot describe in a problem, if there is anything."""
    network, experiment = problem.network, problem.experiment
    model = model_for(network, problem.names, experiment)
    if obstacle := moment_obstacle(model, with_variances=True):
        return obstacle
    if not experiment.n_is_known:
        return "data whose n is unknown (state it in data.n)"
    if len(network.species) > MOST_SPECIES:
        return f"more than {MOST_SPECIES} species"
    others = (f"the {kind} (data.statistics)" for kind in experiment.kinds if kind not in _KINDS)
    return next(others, None)


def cost_of_chains(target: Target, pilot: Pilot, world: Ranks) -> Iterator[str]:
    """Time short chains from near the greatest likelihood, for `check`."""
    with doing("timing short chains"):
        search = least_loss_search(target)
        finish(search)
        seconds = try_chains(target, search.state.starts).seconds
    ranks = counted(world.size, "rank")
    yield f"The likelihood's chains will take about {duration(seconds)} on {ranks}."


def _without_constant_zeros(experiment: Experiment) -> Experiment:
    """Leave out the zeros of points with no variance, whose density has no bound as σ² falls."""
    points = experiment.points
    statistics = (
        replace(each, measured=None)
        if each.measured == 0 and not points[each.point].get("variance")
        else each
        for each in experiment.statistics
    )
    return replace(experiment, statistics=tuple(statistics))


def _terms(experiment: Experiment, corrected: bool) -> NormalTerms:
    n, measured = np.array([point.n for point in experiment.points]), experiment.measured
    logs = np.log(np.where(measured > 0, measured, math.nan))
    has_mean, has_variance = np.isfinite(measured).reshape(-1, 2).T
    half, log_variance = (n - 1) / 2, np.nan_to_num(logs[1::2])
    jacobian_power = 1 if corrected else 0
    of_variance = (half - 1) * (log_variance + np.log(n - 1)) + jacobian_power * np.log(n - 1)
    of_variance -= half * math.log(2) + [math.lgamma(value) for value in half]
    of_mean = np.log(2 * math.pi / n) / 2
    offset = (np.where(has_mean, of_mean, 0) - np.where(has_variance, of_variance, 0)).sum()
    powers = np.where(has_mean, 1 / 2, 0) + np.where(has_variance, half - 1 + jacobian_power, 0)
    # By way of the logarithm, since the last digits of released chains depend on it.
    mean, variance = np.where(measured > 0, np.exp(logs), measured).reshape(-1, 2).T.copy()
    return NormalTerms(n, mean, variance, powers, float(offset))


@compiled
def _given_values(
    terms: NormalTerms, point: int, mean: float, variance: float, explained: float
) -> float:
    """What the loss gains where the cells' measured values explain this share of the variance.

    That part would be the same in another experiment, so the sample mean varies less. So does the
    sample variance, which gets the degrees of freedom that match its own variance (Satterthwaite).
    """
    n, change = terms.n[point], 0.0
    if explained > 0 and not math.isnan(terms.mean[point]):
        square = n * (terms.mean[point] - mean) ** 2 / variance
        change += (math.log(1 - explained) + square * explained / (1 - explained)) / 2
    if explained > 0 and not math.isnan(terms.variance[point]):
        ratio, before = terms.variance[point] / variance, (n - 1) / 2
        after = before / (1 - explained**2)
        change += math.lgamma(after) - after * math.log(after)
        change -= math.lgamma(before) - before * math.log(before)
        change += (after - before) * (ratio - math.log(ratio))
    return change


@compiled
def _add_losses(batch: Batch, terms: NormalTerms, count: int) -> int:
    for row in batch.alive[:count]:
        loss = terms.offset
        for point, n in enumerate(terms.n):
            mean, variance = batch.statistics[row, 2 * point], batch.statistics[row, 2 * point + 1]
            has_mean = not math.isnan(terms.mean[point])
            has_variance = not math.isnan(terms.variance[point])
            squares = n * (terms.mean[point] - mean) ** 2 if has_mean else 0.0
            squares += (n - 1) * terms.variance[point] if has_variance else 0.0
            if has_mean or has_variance:
                loss += terms.powers[point] * math.log(variance) + squares / (2 * variance)
            if batch.explained.shape[1]:
                loss += _given_values(terms, point, mean, variance, batch.explained[row, point])
        batch.loss[row] = loss if math.isfinite(loss) else math.inf
        if batch.loss[row] > batch.proposals[row, THRESHOLD]:
            batch.outcome[row] = Outcome.REJECTED
    return count
