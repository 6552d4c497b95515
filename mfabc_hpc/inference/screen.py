"""The mean-first screen: the distance of the expected means alone, ρ̂, with no simulation.

A proposal is outside the screen where ρ̂ > fraction·ε. Where the equations cannot be solved ρ̂ is
NaN, which is never outside.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.data.distance import Distance, distance_of, on_scale, sampling_variances, term
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.engines.batch import PARAMETERS, THRESHOLD, Batch, Rule
from mfabc_hpc.engines.codegen.native import Bound, call_bound, compiled
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.moments.support import moment_approximations, moment_obstacle
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import Schedule
from mfabc_hpc.model.features import Feature
from mfabc_hpc.model.model import Model

DEFAULT_LEAK = 0.1  # simulates a tenth of what the screen would drop, and keeps the posterior exact
_MOST_NOISE = 0.25  # of ε. At a fifth, the screen cuts 8% of the birth-death posterior

compiled(term)  # here, so that reading a problem does not import numba
compiled(on_scale)


def distance_rule(distance: Distance, stops_early: bool = False) -> Rule:
    """The engine's rule that adds up a distance. That only grows, so a proposal can stop early."""
    return lambda batch: Bound(_add_terms, batch, distance, int(stops_early))


@compiled
def _add_terms(batch: Batch, distance: Distance, stops_early: int, count: int) -> int:
    first, last = batch.fresh[0], batch.fresh[1]
    can_stop = stops_early and last < len(distance.weights)
    for row in batch.alive[:count]:
        loss = batch.loss[row]
        for index in range(first, last):
            weight = distance.weights[index]
            if weight > 0:
                value = batch.statistics[row, index]
                scaled = on_scale(distance.scales[index], distance.units[index], value)
                loss += term(weight, distance.scaled_measured[index], scaled)
        batch.loss[row] = loss
        if loss > batch.proposals[row, THRESHOLD]:  # which is ε, except in start-up and early SMC
            batch.outcome[row] = Outcome.STOPPED_EARLY if can_stop else Outcome.REJECTED
    return count


class ScreenTest(NamedTuple):
    """The screen at one ε, for a chain's steps. With no screen, the threshold is infinite."""

    evaluate: Bound | tuple[int, int]
    values: np.ndarray  # those of the proposal that is to be tested
    loss: np.ndarray
    threshold: float
    leak: float


class Screen:
    """The moment equations of one problem, and the settings by which they screen proposals."""

    def __init__(self, problem: Problem, model: Model, schedule: Schedule) -> None:
        self.model, self.schedule, rule = model, schedule, distance_rule(_screened(problem))
        self.engine = moment_engine(model, schedule, rule, with_variances=False)
        causes = moment_approximations(model, with_variances=False)
        causes.pop(Feature.DIVISION, None)  # the paper's screen relies on the mean under division
        self.approximation, self.is_exact = next(iter(causes.values()), None), not causes
        settings = problem.settings
        self._fraction, self._stated_leak = settings.screen_fraction, settings.screen_leak
        self._noise = _sampling_noise(problem)
        # A search for first states may rely on an exact mean, unless the user asks for a leak.
        self.guides_search = self.is_exact if self._stated_leak is None else not self._stated_leak

    def threshold(self, epsilon: Any) -> Any:
        return self._fraction * epsilon

    def is_outside(self, loss: Any, epsilon: Any) -> Any:
        return loss > self.threshold(epsilon)

    def least_epsilon(self, loss: np.ndarray) -> np.ndarray:
        """The least ε at which proposals with these screen losses are inside."""
        return loss / self.threshold(1.0)

    def leak(self, epsilon: float) -> float:
        """The chance that a proposal outside the screen is simulated all the same.

        By default it is 0 where the expected mean is exact, and sample means stay close to it.
        """
        if self._stated_leak is not None:
            return float(self._stated_leak)
        is_close = self.is_exact and self._noise <= _MOST_NOISE * epsilon
        return 0.0 if is_close else DEFAULT_LEAK

    def test(self, epsilon: float) -> ScreenTest:
        batch, threshold = self.engine.batch, float(self.threshold(epsilon))
        values = batch.proposals[0, PARAMETERS:]
        return ScreenTest(self.engine.evaluate, values, batch.loss, threshold, self.leak(epsilon))


@compiled
def crosses(test: ScreenTest, present_loss: float) -> bool:
    """Whether the tested values lie on the other side of the screen from the chain's state."""
    if test.threshold == math.inf:
        return False
    call_bound(test.evaluate, 1)
    return (test.loss[0] > test.threshold) != (present_loss > test.threshold)


def why_no_screen(problem: Problem, model: Model) -> str | None:
    """What keeps the screen from serving a problem that asks for it."""
    if obstacle := moment_obstacle(model, with_variances=False):
        return f"the mean cannot be worked out for {obstacle}"
    return None if _screened(problem).weights.any() else "no mean is fitted"


def _screened(problem: Problem) -> Distance:
    statistics = problem.experiment.statistics
    return distance_of(problem).only([STATISTICS[each.kind].is_screened for each in statistics])


def _sampling_noise(problem: Problem) -> float:
    """What sampling adds to the screened part of the distance, by the fitted data's own account."""
    variances = sampling_variances(problem.experiment, distance_of(problem).weights > 0)
    weights = _screened(problem).weights
    return float(weights[weights > 0] @ variances[weights > 0])
