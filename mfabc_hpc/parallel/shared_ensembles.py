"""A team's ranks evaluate batches together: rank 0 hands them out, and all simulate a share."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from mfabc_hpc.compiler.gillespie import advance as advance_code
from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.native import Bound
from mfabc_hpc.engine.batch import Rule, keep_all, make_batch
from mfabc_hpc.engine.schedule import Schedule
from mfabc_hpc.errors import MfabcError
from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.parallel.rounds import make_busy_times, make_mpi_calls, run_round
from mfabc_hpc.problem.model import Model
from mfabc_hpc.simulation import ensembles
from mfabc_hpc.simulation.pool import Pool, make_pool, observe

T = TypeVar("T")


class SharedEnsembles:
    """The Gillespie `Engine`. Every rank of the team makes one.

    Within `lead`, rank 0 calls `evaluate(count)` to fill in the results of the batch's first
    `count` proposals. A count of 0 releases the other ranks.
    """

    def __init__(
        self,
        team: Ranks,
        model: Model,
        schedule: Schedule,
        max_events: int,
        rule: Rule = keep_all,
        capacity: int | None = None,
    ) -> None:
        self.team, self.model, self.schedule = team, model, schedule
        self.cells = int(schedule.stages["cells"].max())
        capacity = capacity or ensembles.batch_capacity(model, schedule, team.size)
        self.batch = make_batch(model, schedule, capacity)
        self._pool = make_pool(model, capacity, self.cells, team.rank, team.size, max_events)
        self._work = work = ensembles.make_work(model, schedule, self._pool)
        run_stage = Bound(
            ensembles.run_stage, self._pool, schedule, self.batch, work, rule(self.batch)
        )
        self._run_stage = run_stage
        busy = make_busy_times(team, self._pool.shares)
        self.evaluate = Bound(run_round, make_mpi_calls(team), busy, run_stage, self.batch, work)

    @property
    def events(self) -> int:
        return int(self._pool.totals[advance_code.EVENTS])

    def lead(self, work: Callable[[], T]) -> T | None:
        with self.team.errors_are_fatal():
            if self.team.rank > 0:
                while self.evaluate():
                    pass
                return None
            try:
                result = work()
            except MfabcError:
                self.evaluate(0)
                raise
            self.evaluate(0)
            return result

    def samples(self) -> Iterator[np.ndarray]:
        """For a team of one. The values of each of the schedule's samples, for the first proposal.

        They end early unless its outcome is ACCEPTED.
        """
        schedule, work, each = self.schedule, self._work, self.schedule.cells_per_sample
        work.size[0] = 1
        for number, stage in enumerate(schedule.stages):
            if not self._run_stage(number):
                return
            for observable, n, *_ in schedule.samples[
                stage["first_sample"] : stage["last_sample"]
            ].tolist():
                Bound(_observe_first, self._pool, observable, work.values)(n * each)
                yield work.values[: n * each].reshape(n, each).mean(axis=1)
        self._run_stage(len(schedule.stages))

    def explain_fault(self, row: int) -> str:
        """The proposal is simulated again, to find the cell."""
        alone = SharedEnsembles(
            Ranks(), self.model, self.schedule, self._pool.max_events, capacity=1
        )
        alone.batch.proposals[0] = self.batch.proposals[row]
        alone.evaluate(1)
        saved = alone._pool.saved[: 1 + len(self.model.state_names), : self.cells]
        failed = saved[0].view(np.int64) == advance_code.FAILED  # an observable marks no cell
        states = np.unique(saved[1:, failed if failed.any() else slice(None)].T, axis=0)[:10_000]
        return self.model.explain_fault(alone._work.parameters, states)


@compiled
def _observe_first(pool: Pool, observable: int, values: np.ndarray, cells: int) -> int:
    observe(pool, 0, observable, cells, values)
    return 0
