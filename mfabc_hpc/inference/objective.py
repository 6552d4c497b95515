"""Objectives: what a method makes of a proposal. Each gets a loss, and an outcome.

The loss is a distance or minus a log-likelihood. The log weight is −slope·loss where the loss is
within ε, and −∞ beyond. So ABC has a slope of 0, and a likelihood has a slope of 1 and no ε. An
engine never sees ε: each proposal carries its own threshold, and the objective's rule rejects the
proposal once its loss is above that.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.batch import KEY, PARAMETERS, THRESHOLD, Engine, Rule
from mfabc_hpc.engines.codegen.native import compiled
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import Schedule
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding, sampling
from mfabc_hpc.inference.screen import Screen, ScreenTest
from mfabc_hpc.model.model import Model

# Makes the team's Gillespie engine from (model, schedule, max_events, rule).
Simulator = Callable[[Model, Schedule, int, Rule], Engine]
_LEAST_PROGRESS = 0.2  # in log-likelihood, of which a posterior's draws span about 1 or more


class Evaluations(NamedTuple):
    """Some proposals' results. A loss above its threshold is infinite, even if it was finished."""

    loss: np.ndarray
    screen_loss: np.ndarray
    outcome: np.ndarray


class Weighing(NamedTuple):
    """An objective's log weight, for compiled code. `epsilon` is infinite where there is none."""

    slope: float
    epsilon: float


class Objective:
    """What samplers need of any method. Subclass `LogLikelihood` or `CompiledObjective`."""

    slope: ClassVar[float] = 1.0
    simulates: ClassVar[bool] = False  # if so its losses are noisy, and teams share its work
    solves_steady_state: ClassVar[bool] = False  # exactly, so that its cells need not settle
    engine: Engine | None = None
    screen: Screen | None = None
    epsilon: float | None = None
    loose_threshold = math.inf  # a first threshold for a search that knows nothing yet

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        self.problem = problem

    def evaluate(
        self, values: np.ndarray, keys: np.ndarray, thresholds: np.ndarray, exempt: np.ndarray
    ) -> Evaluations:
        """Give rows of parameter values their losses, on a team's leader.

        Each has a key for its random numbers, and a threshold above which it is rejected. The
        `exempt` ones go on whatever the screen says.
        """
        raise NotImplementedError

    def findings(self) -> list[Finding]:
        """Where the objective only approximates, or does less than was asked."""
        return []

    def runaways(self, count: int) -> Finding:
        """What it means that this many proposals had the outcome RAN_AWAY."""
        if self.simulates:
            return sampling.runaways("", count=count, max_events=self.problem.settings.max_events)
        return sampling.moments_unsolved("", count=count)

    def stored(self, loss: np.ndarray) -> np.ndarray:
        """What the method's column of a chain file holds."""
        return -loss

    def is_progress(self, new: Any, old: Any) -> Any:
        """Whether a search has lowered a loss by enough to count."""
        return new < old - _LEAST_PROGRESS

    def at(self, epsilon: float) -> Self:
        """The same objective and engine, with this ε."""
        other = copy.copy(self)
        other.epsilon = epsilon
        return other

    @property
    def events(self) -> int:
        """How many events this rank has simulated."""
        return self.engine.events if self.engine else 0

    @property
    def weighing(self) -> Weighing:
        return Weighing(self.slope, float(self.epsilon or math.inf))

    @property
    def leak(self) -> float | None:
        """The screen's leak at this ε, or None where there is no screen."""
        return self.screen.leak(self.epsilon) if self.screen and self.epsilon else None

    @property
    def guiding_screen(self) -> Screen | None:
        """The screen, where a search for first states may rely on it."""
        return self.screen if self.screen and self.screen.guides_search else None


class LogLikelihood(Objective):
    """A likelihood that is a plain function of the parameters. A subclass gives that function."""

    def log_likelihood(self, values: np.ndarray) -> np.ndarray:
        """The log-likelihood at each row of values: −∞ or NaN where the model is undefined."""
        raise NotImplementedError

    def evaluate(
        self, values: np.ndarray, keys: np.ndarray, thresholds: np.ndarray, exempt: np.ndarray
    ) -> Evaluations:
        loss = -self.log_likelihood(values)
        is_accepted = np.isfinite(loss) & (loss <= thresholds)
        outcome = np.where(is_accepted, Outcome.ACCEPTED, Outcome.REJECTED)
        return Evaluations(np.where(is_accepted, loss, math.inf), np.zeros(len(loss)), outcome)


class CompiledObjective(Objective):
    """An objective whose losses come from a compiled engine, which a subclass's `__init__` sets.

    MCMC needs this kind, since its steps call the engine without returning to Python.
    """

    engine: Engine

    def screen_test(self) -> ScreenTest:
        if self.screen and self.epsilon:
            return self.screen.test(self.epsilon)
        return ScreenTest((0, 0), np.zeros(len(self.problem.names)), np.zeros(1), math.inf, 0.0)

    def evaluate(
        self, values: np.ndarray, keys: np.ndarray, thresholds: np.ndarray, exempt: np.ndarray
    ) -> Evaluations:
        count, batch = len(values), self.engine.batch
        found = Evaluations(
            np.full(count, math.inf), np.zeros(count), np.full(count, Outcome.SCREENED_OUT)
        )
        wanted = np.ones(count, bool)
        if self.screen:
            found.screen_loss[:] = self.screen.engine.losses(values)
            wanted = exempt | ~self.screen.is_outside(found.screen_loss, thresholds)
        for rows in self._in_batches(np.flatnonzero(wanted), values, keys, thresholds):
            found.outcome[rows] = outcome = batch.outcome[: len(rows)]
            is_accepted = outcome == Outcome.ACCEPTED
            found.loss[rows[is_accepted]] = batch.loss[: len(rows)][is_accepted]
        return found

    def statistics(self, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Simulate whole experiments as (proposal, statistic), with NaN for one that failed.

        Only a team's leader calls this.
        """
        count, batch = len(values), self.engine.batch
        found = np.full((count, batch.statistics.shape[1]), math.nan)
        for rows in self._in_batches(np.arange(count), values, keys, np.full(count, math.inf)):
            is_whole = batch.outcome[: len(rows)] == Outcome.ACCEPTED
            found[rows[is_whole]] = batch.statistics[: len(rows)][is_whole]
        return found

    def fault(self, row: int) -> InputError:
        return InputError(f"{self.problem.source}: {self.engine.explain_fault(row)}")

    def _in_batches(
        self, wanted: np.ndarray, values: np.ndarray, keys: np.ndarray, thresholds: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Each part of the wanted rows, while the engine's batch holds its results."""
        batch = self.engine.batch
        for first in range(0, len(wanted), len(batch.loss)):
            rows = wanted[first : first + len(batch.loss)]
            proposals = batch.proposals[: len(rows)]
            proposals[:, PARAMETERS:], proposals[:, THRESHOLD] = values[rows], thresholds[rows]
            proposals.view(np.int64)[:, KEY] = keys[rows]
            self.engine.evaluate(len(rows))
            if len(faulty := np.flatnonzero(batch.outcome[: len(rows)] == Outcome.FAULTY)):
                raise self.fault(faulty[0])
            yield rows


@compiled
def acceptance_threshold(weighing: Weighing, loss: float, slack: float) -> float:
    """The greatest loss that Metropolis's test would accept from a state with this `loss`.

    `slack` is how far the log weight may fall. For ABC the answer is ε, or −∞ if nothing will do.
    """
    if weighing.slope:
        return min(loss + slack / weighing.slope, weighing.epsilon)
    return weighing.epsilon if slack >= 0 else -math.inf
