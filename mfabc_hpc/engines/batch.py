"""A batch of proposals, and the engines that turn them into statistics.

An engine judges nothing. Whenever it has new statistics it calls the method's compiled rule, which
adds to each live proposal's loss, and may reject it or stop it early.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mfabc_hpc.engines.codegen.native import Bound, call_bound, compiled
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import Schedule
from mfabc_hpc.model.model import Model

T = TypeVar("T")

# The columns of a proposal. The key of its random streams is an integer, kept in the bits of a
# real. The threshold is the greatest loss at which it is accepted.
KEY, THRESHOLD, PARAMETERS = range(3)


class Batch(NamedTuple):
    """Proposals and their results. Each is ACCEPTED until the rule or a failure says otherwise."""

    proposals: np.ndarray  # (proposal, column)
    outcome: np.ndarray
    loss: np.ndarray  # NaN where the engine failed, and a lower bound where it stopped early
    statistics: np.ndarray  # (proposal, statistic)
    alive: np.ndarray  # the proposals that are still being worked on
    fresh: np.ndarray  # the first statistic that the rule has not seen, and one past the last
    unsigned: np.ndarray  # the columns of the parameters that are to blame for a fault, if negative
    # (proposal, sample), from the moment equations of cells with measured values: the share of the
    # expected variance that is due to those. Other models have no columns.
    explained: np.ndarray


Rule = Callable[[Batch], Bound]  # the bound function takes the number of live proposals


class Engine(Protocol):
    """What turns proposals into statistics.

    Within `lead`, `evaluate(count)` fills in the results of the batch's first proposals.
    """

    batch: Batch
    schedule: Schedule
    evaluate: Bound

    @property
    def events(self) -> int:
        """How many events this rank has simulated."""

    def lead(self, work: Callable[[], T]) -> T | None:
        """A team's rank 0 does `work`, and any others serve it until it returns."""

    def explain_fault(self, row: int) -> str:
        """Why the model is undefined at this proposal of the batch."""


def make_batch(model: Model, schedule: Schedule, capacity: int) -> Batch:
    parameters = len(model.parameters) - schedule.conditions.shape[1]
    explained = len(schedule.samples) if model.network.measured_values else 0
    return Batch(
        proposals=np.zeros((capacity, PARAMETERS + parameters)),
        outcome=np.zeros(capacity, np.int64),
        loss=np.zeros(capacity),
        statistics=np.zeros((capacity, len(schedule.sources))),
        alive=np.zeros(capacity, np.int64),
        fresh=np.zeros(2, np.int64),
        unsigned=PARAMETERS + np.array([p for p in model.unsigned_places if p < parameters], int),
        explained=np.zeros((capacity, explained)),
    )


def keep_all(_: Batch) -> Bound:
    """The rule of a plain simulation."""
    return Bound(_keep_all)


@compiled
def _keep_all(count: int) -> int:
    return count


@compiled
def begin(batch: Batch, count: int) -> None:
    for row in range(count):
        batch.outcome[row], batch.loss[row], batch.alive[row] = Outcome.ACCEPTED, 0.0, row


@compiled
def fail(batch: Batch, row: int, outcome: Outcome) -> None:
    """End a proposal that the engine cannot finish. One that was rejected already stays so."""
    batch.loss[row] = math.nan
    for column in batch.unsigned:
        if outcome == Outcome.FAULTY and batch.proposals[row, column] < 0:
            outcome = Outcome.PRIOR_REJECTED
    if batch.outcome[row] == Outcome.ACCEPTED:
        batch.outcome[row] = outcome


@compiled
def drop_ended(batch: Batch, count: int) -> int:
    """Keep the live proposals that have neither failed nor been stopped. Returns how many."""
    kept = 0
    for row in batch.alive[:count]:
        if batch.outcome[row] != Outcome.STOPPED_EARLY and not math.isnan(batch.loss[row]):
            batch.alive[kept] = row
            kept += 1
    return kept


@compiled
def apply_rule(batch: Batch, rule: Bound, count: int, first: int, last: int) -> int:
    """Show the rule these statistics of the live proposals. Returns how many go on."""
    batch.fresh[0], batch.fresh[1], count = first, last, drop_ended(batch, count)
    call_bound(rule, count)
    return drop_ended(batch, count)
