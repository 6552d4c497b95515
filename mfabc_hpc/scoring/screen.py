"""The mean-first screen: the distance of the expected means alone, ρ̂, with no simulation.

A proposal is outside the screen where ρ̂ > fraction·ε. Where the equations cannot be solved ρ̂ is
NaN, which is never outside.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.native import Bound, call_bound
from mfabc_hpc.engine.batch import PARAMETERS
from mfabc_hpc.engine.schedule import Schedule
from mfabc_hpc.moments.cell_roles import CellRoles
from mfabc_hpc.moments.population import moment_engine
from mfabc_hpc.problem.model import Model
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.scoring.distance_rule import distance_rule
from mfabc_hpc.statistics.distance import Distance, distance_of, sampling_variances
from mfabc_hpc.statistics.kinds import KINDS

DEFAULT_LEAK = 0.1
_MOST_NOISE = 0.25  # of ε. At a fifth, the screen cuts 8% of the birth-death posterior


class ScreenTest(NamedTuple):
    """The screen at one ε, for a chain's steps. With no screen, the threshold is infinite."""

    evaluate: Bound | tuple[int, int]
    values: np.ndarray  # those of the proposal that is to be tested
    loss: np.ndarray
    threshold: float
    leak: float


class Screen:
    def __init__(self, problem: Problem, model: Model, schedule: Schedule) -> None:
        self.model, self.schedule, rule = model, schedule, distance_rule(_screened(problem))
        self.engine = moment_engine(model, schedule, rule, with_spreads=False)
        self.approximation = CellRoles(model, with_spreads=False).approximation
        self.is_exact = model.is_linear and not self.approximation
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
        """By default none where the expected mean is exact, and sample means stay close to it."""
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
    if events := model.beyond_moments():
        return f"the mean cannot be worked out past the event '{events[0]}', which varies by cell"
    if obstacle := CellRoles(model, with_spreads=False).obstacle:
        return f"the mean cannot be worked out over {obstacle}"
    return None if _screened(problem).weights.any() else "no mean is fitted"


def _screened(problem: Problem) -> Distance:
    statistics = problem.experiment.statistics
    return distance_of(problem).only([KINDS[each.kind].is_screened for each in statistics])


def _sampling_noise(problem: Problem) -> float:
    """What sampling adds to the screened part of the distance, by the fitted data's own account."""
    variances = sampling_variances(problem.experiment, distance_of(problem).weights > 0)
    weights = _screened(problem).weights
    return float(weights[weights > 0] @ variances[weights > 0])
