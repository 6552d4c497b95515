"""What a sampler is handed: the prior, the screen, and ranks that evaluate batches of proposals.

Every rank runs the sampler's bookkeeping, and holds the same copy of it. Only the work that is
passed to `Crew.spread` is shared out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mfabc_hpc.compiler.native import Bound
from mfabc_hpc.engine.schedule import Schedule
from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.samplers.coordinates import Coordinates
from mfabc_hpc.scoring.screen import Screen
from mfabc_hpc.simulation import ensembles

T = TypeVar("T")
State = dict[str, np.ndarray]

NOT_SIMULATED = -1  # beside the statuses of an ensemble


class Evaluator(Protocol):
    """Within `lead`, `evaluate(count)` gives the distances of the batch's first proposals."""

    batch: ensembles.Batch
    schedule: Schedule
    evaluate: Bound

    @property
    def events(self) -> int: ...
    def lead(self, work: Callable[[], T]) -> T | None: ...
    def fault(self, index: int) -> InputError: ...


class Crew(Protocol):
    """The teams of a job."""

    teams: int

    def share(self, count: int) -> range:
        """This team's part of `count` items."""

    def spread(self, evaluator: Evaluator, work: Callable[[], T]) -> list[T]:
        """Each team's leader does `work`. Every rank gets all the results, in the teams' order."""

    def look_ahead(self, evaluator: Evaluator, chains: int, acceptance: float, each: float) -> int:
        """How many proposals to evaluate at once for a chain, where one takes `each` events."""


class Progress(NamedTuple):
    """How far a sampler has come."""

    phase: str
    done: int
    total: int
    unit: str
    acceptance: float | None = None


class Scores(NamedTuple):
    """A distance above its threshold is infinite, whether or not the ensemble stopped early."""

    distance: np.ndarray
    screen_distance: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class Target:
    problem: Problem
    coordinates: Coordinates
    evaluator: Evaluator
    screen: Screen | None
    crew: Crew

    @property
    def is_abc(self) -> bool:
        return self.problem.settings.method != "likelihood"

    @property
    def loose_threshold(self) -> float:
        """Every moment off by a factor of e². Looser ones admit ensembles that cost a fortune."""
        return 4 * float(self.evaluator.schedule.weights.sum()) if self.is_abc else math.inf

    @property
    def chunk(self) -> int:
        """How many independent proposals make a piece of work of a useful size."""
        return int(np.clip(2**21 // self.evaluator.schedule.stages["cells"].sum(), 16, 4096))

    @property
    def is_costly(self) -> bool:
        """Whether its ensembles are so large that a pilot should make do with fewer."""
        return self.chunk < 1000

    def score(
        self, positions: np.ndarray, keys: np.ndarray, thresholds: np.ndarray, screened: bool
    ) -> Scores:
        """Collective. Where `screened`, proposals outside their own threshold's screen are left."""
        share = self.crew.share(len(positions))
        own = slice(share.start, share.stop)
        exempt = np.full(len(share), not screened)
        parts = self.crew.spread(
            self.evaluator,
            lambda: self.score_here(positions[own], keys[own], thresholds[own], exempt),
        )
        return Scores(*map(np.concatenate, zip(*parts, strict=True)))

    def score_here(
        self, positions: np.ndarray, keys: np.ndarray, thresholds: np.ndarray, exempt: np.ndarray
    ) -> Scores:
        """For a team's leader. The `exempt` proposals are simulated whatever the screen says."""
        values, count = self.coordinates.values(positions), len(positions)
        scores = Scores(np.full(count, math.inf), np.zeros(count), np.full(count, NOT_SIMULATED))
        wanted = np.ones(count, bool)
        if self.screen:
            scores.screen_distance[:] = self.screen.distances(values)
            wanted = exempt | ~(scores.screen_distance > self.screen.fraction * thresholds)
        batch = self.evaluator.batch
        for rows in self._batches(np.flatnonzero(wanted)):
            self._evaluate(values[rows], keys[rows], thresholds[rows])
            distance = batch.distance[: len(rows)]
            scores.distance[rows] = np.where(distance <= thresholds[rows], distance, math.inf)
            scores.status[rows] = batch.status[: len(rows)]
        return scores

    def moments(self, positions: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Collective. Whole experiments as (position, point, moment), NaN where one ran away."""
        batch, values = self.evaluator.batch, self.coordinates.values(positions)

        def simulate_share() -> list[np.ndarray]:
            parts = []
            for rows in self._batches(np.array(self.crew.share(len(positions)))):
                self._evaluate(values[rows], keys[rows], math.inf)
                complete = batch.status[: len(rows), None, None] == ensembles.COMPLETE
                parts.append(np.where(complete, batch.moments[: len(rows)], math.nan))
            return parts

        shares = self.crew.spread(self.evaluator, simulate_share)
        return np.concatenate([part for parts in shares for part in parts])

    def fault(self, row: int) -> InputError:
        return InputError(f"{self.problem.source}: {self.evaluator.fault(row)}")

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        capacity = len(self.evaluator.batch.status)
        return [rows[first : first + capacity] for first in range(0, len(rows), capacity)]

    def _evaluate(self, values: np.ndarray, keys: np.ndarray, limits: np.ndarray | float) -> None:
        batch, count = self.evaluator.batch, len(values)
        batch.proposals[:count, ensembles.PARAMETERS :] = values
        batch.proposals[:count, ensembles.THRESHOLD] = limits
        batch.proposals.view(np.int64)[:count, ensembles.KEY] = keys
        self.evaluator.evaluate(count)
        if len(faulty := np.flatnonzero(batch.status[:count] == ensembles.FAULTY)):
            raise self.fault(faulty[0])
