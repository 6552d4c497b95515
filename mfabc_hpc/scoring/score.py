"""What every score is: parameters in, and out a log weight with a record of why.

A score gives each proposal a loss. Its log weight is −slope·loss where the loss is within ε, and
−∞ beyond. So ABC has a slope of 0, and a likelihood has a slope of 1 and no ε.
"""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.engine.batch import KEY, PARAMETERS, THRESHOLD, Engine, Rule
from mfabc_hpc.engine.schedule import Schedule
from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.model import Model
from mfabc_hpc.problem.outcomes import Outcome
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.scoring.screen import Screen

Simulator = Callable[[Model, Schedule, int, Rule], Engine]  # the third is `max_events`


class Scores(NamedTuple):
    """A loss above its threshold is infinite, whether or not the ensemble stopped early."""

    loss: np.ndarray
    screen_loss: np.ndarray
    outcome: np.ndarray


class Weighing(NamedTuple):
    """A score's log weight, for compiled code."""

    slope: float
    epsilon: float


class Score:
    """A subclass sets `engine` in its `__init__`. As it stands, it suits a log-likelihood."""

    slope: ClassVar[float] = 1.0
    simulates: ClassVar[bool] = False  # if so its losses are noisy, and teams share its work
    engine: Engine
    screen: Screen | None = None
    epsilon: float | None = None
    awaits_epsilon = False  # from a pilot
    loose_threshold = math.inf  # a first threshold for a search that knows nothing yet

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        self.problem = problem

    def at(self, epsilon: float) -> Self:
        """The same score and engine, with this ε."""
        other = copy.copy(self)
        other.epsilon, other.awaits_epsilon = epsilon, False
        return other

    @property
    def weighing(self) -> Weighing:
        return Weighing(self.slope, float(self.epsilon or math.inf))

    @property
    def leak(self) -> float | None:
        """None where there is no screen."""
        return self.screen.leak(self.epsilon) if self.screen and self.epsilon else None

    def is_progress(self, new: Any, old: Any) -> Any:
        """Whether a search has lowered a loss by enough to count."""
        return new < old - 0.2

    def stored(self, loss: np.ndarray) -> np.ndarray:
        """What the method's column of a chain file holds."""
        return -loss

    def notes(self) -> list[str]:
        """What a user should know as the run begins."""
        return []

    def warnings(self) -> list[str]:
        """Where the score only approximates, or does less than was asked."""
        return []

    def runaway_warning(self, count: int) -> str:
        return (
            f"The moment equations could not be solved for {count:,} proposals, which were "
            "rejected. That may have shaped the posterior: compare it with ABC's."
        )

    def evaluate(
        self, values: np.ndarray, keys: np.ndarray, thresholds: np.ndarray, exempt: np.ndarray
    ) -> Scores:
        """For a team's leader. The `exempt` proposals go on whatever the screen says."""
        count, batch = len(values), self.engine.batch
        scores = Scores(
            np.full(count, math.inf), np.zeros(count), np.full(count, Outcome.SCREENED_OUT)
        )
        wanted = np.ones(count, bool)
        if self.screen:
            scores.screen_loss[:] = self.screen.engine.losses(values)
            wanted = exempt | ~self.screen.is_outside(scores.screen_loss, thresholds)
        for rows in self._in_batches(np.flatnonzero(wanted), values, keys, thresholds):
            scores.outcome[rows] = outcome = batch.outcome[: len(rows)]
            scores.loss[rows] = np.where(
                outcome == Outcome.ACCEPTED, batch.loss[: len(rows)], math.inf
            )
        return scores

    def statistics(self, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """For a team's leader. Whole experiments as (proposal, statistic), NaN where one failed."""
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
def greatest_loss(weighing: Weighing, loss: float, slack: float) -> float:
    """The greatest whose log weight lies within `slack` of this loss's, or −∞ if none does."""
    if weighing.slope:
        return min(loss + slack / weighing.slope, weighing.epsilon)
    return weighing.epsilon if slack >= 0 else -math.inf
