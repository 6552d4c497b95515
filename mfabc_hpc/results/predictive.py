"""One condition's experiment, simulated for each of many draws. Those that fail are counted."""

import math
from dataclasses import replace

import numpy as np

from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.engines.batch import KEY, PARAMETERS, Engine, keep_all
from mfabc_hpc.engines.gillespie.ensembles import batch_capacity
from mfabc_hpc.engines.moments.cell_roles import CellRoles
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.likelihood.likelihood import likelihood_obstacle
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks

BATCH = 16  # small, so that an interrupt or a budget is soon noticed


class DrawSimulator:
    """It works on one rank. `cause` says why a draw failed, once one has."""

    def __init__(self, planned: Problem) -> None:
        self._planned, self._earlier_events, self.cause = planned, 0, ""
        self._engine = self._make_engine(len(planned.experiment.statistics))

    @property
    def events(self) -> int:
        return self._earlier_events + self._engine.events

    def simulate(self, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """As (draw, statistic), with NaN from the time at which a draw failed."""
        found = np.full((len(values), len(self._planned.experiment.statistics)), math.nan)
        batch = self._engine.batch
        for first in range(0, len(values), len(batch.loss)):
            rows = slice(first, first + len(batch.loss))
            own = evaluate(self._engine, values[rows], keys[rows])
            found[rows, : own.shape[1]] = own
            for row in np.flatnonzero(batch.outcome[: len(own)] != Outcome.ACCEPTED)[:1]:
                self.cause = self.cause or self._explain(row)
        return found

    def stop_before(self, statistic: int) -> None:
        """Simulate only the earlier times from now on, since a runaway is costly."""
        if statistic < self._engine.batch.statistics.shape[1]:
            self._earlier_events, self._engine = self.events, self._make_engine(statistic)

    def _make_engine(self, statistics: int) -> SharedEnsembles:
        problem, experiment = self._planned, self._planned.experiment
        experiment = replace(experiment, statistics=experiment.statistics[:statistics])
        planned = plan(problem.network, problem.names, experiment)
        capacity = min(BATCH, batch_capacity(*planned, 1))
        return SharedEnsembles(Ranks(), *planned, problem.settings.max_events, capacity=capacity)

    def _explain(self, row: int) -> str:
        if self._engine.batch.outcome[row] != Outcome.RAN_AWAY:
            return self._engine.explain_fault(row)
        unsettled = ", or the cells had no steady state" * self._planned.network.steady_state
        most = self._planned.settings.max_events
        return f"a cell took more than {most:,} events from one time to the next{unsettled}"


def evaluate(engine: Engine, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For one batch, by either engine: the statistics, with NaN from where a draw failed."""
    batch, count = engine.batch, len(values)
    batch.proposals[:count, PARAMETERS:], batch.statistics[:count] = values, math.nan
    batch.proposals.view(np.int64)[:count, KEY] = keys
    engine.evaluate(count)
    found, firsts = batch.statistics[:count].copy(), engine.schedule.stages["first_statistic"]
    for row in np.flatnonzero(batch.outcome[:count] != Outcome.ACCEPTED):
        # The last stage that wrote anything is the one that failed.
        last = np.flatnonzero(~np.isnan(found[row])).max(initial=0)
        found[row, firsts[firsts <= last].max() :] = math.nan
    return found


# MERGED: Statistics with no sampling noise, where the moment equations give them exactly.


def expected_statistics(problem: Problem, values: np.ndarray) -> np.ndarray:
    """As (draw, statistic). NaN marks what the equations do not give exactly."""
    experiment = problem.experiment
    expected = np.full((len(values), len(experiment.statistics)), math.nan)
    is_given = np.array(
        [STATISTICS[each.kind].follows_from_moments for each in experiment.statistics]
    )
    of_model = replace(experiment, statistics=(), n_is_known=True)
    if not is_given.any() or likelihood_obstacle(replace(problem, experiment=of_model)):
        return expected
    given = tuple(experiment.statistics[index] for index in np.flatnonzero(is_given))
    model, schedule = plan(problem.network, problem.names, replace(experiment, statistics=given))
    roles = CellRoles(model, with_variances=True)
    if roles.given_cell.is_linear and not roles.approximation:
        engine = moment_engine(model, schedule, keep_all, with_variances=True)
        for first in range(0, len(values), len(engine.batch.loss)):
            rows = slice(first, first + len(engine.batch.loss))
            expected[rows, is_given] = evaluate(engine, values[rows], np.zeros(1, np.int64))
    return expected
