"""The expected statistics of an experiment, from the compiled moment equations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from mfabc_hpc.common.tolerance import RELATIVE_TOLERANCE
from mfabc_hpc.engines.batch import (
    PARAMETERS,
    Batch,
    Rule,
    apply_rule,
    begin,
    fail,
    keep_all,
    make_batch,
)
from mfabc_hpc.engines.codegen.inputs import stated_values
from mfabc_hpc.engines.codegen.native import Bound, call_address, call_bound, compiled
from mfabc_hpc.engines.moments.solver import Solver, count_unknowns, make_solver
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import Schedule, derive_statistics
from mfabc_hpc.model.model import Model

T = TypeVar("T")
_LARGEST_BATCH, _BATCH_WORDS = 1024, 2**20


class LoneEngine(ABC):
    """An `Engine` that needs no team and simulates nothing. A subclass binds `evaluate`."""

    events = 0
    evaluate: Bound

    def __init__(self, model: Model, schedule: Schedule) -> None:
        capacity = max(1, min(_LARGEST_BATCH, _BATCH_WORDS // len(schedule.sources)))
        self.model, self.schedule = model, schedule
        self.batch = make_batch(model, schedule, capacity)

    def lead(self, work: Callable[[], T]) -> T:
        return work()

    @abstractmethod
    def explain_fault(self, row: int) -> str: ...

    def in_batches(self, values: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For any number of rows of parameters: some rows, with their losses and statistics."""
        batch = self.batch
        for first in range(0, len(values), len(batch.loss)):
            count = min(len(batch.loss), len(values) - first)
            batch.proposals[:count, PARAMETERS:] = values[first : first + count]
            self.evaluate(count)
            yield slice(first, first + count), batch.loss[:count], batch.statistics[:count]

    def losses(self, values: np.ndarray) -> np.ndarray:
        """The loss at each row of parameters, or NaN where the equations were not solved."""
        losses = np.empty(len(values))
        for rows, own, _ in self.in_batches(values):
            losses[rows] = own
        return losses


class MomentEngine(LoneEngine):
    """The expected statistics of cells that are alike.

    Unless it is made `with_variances`, every variance is 0.
    One that `is_rough` gives about four digits in place of seven, by whichever method is quickest.
    """

    def __init__(
        self,
        model: Model,
        schedule: Schedule,
        rule: Rule,
        with_variances: bool,
        is_rough: bool = False,
    ) -> None:
        super().__init__(model, schedule)
        self._with_variances = with_variances
        self.solver = make_solver(model, schedule, with_variances, is_rough)
        self.evaluate = Bound(_evaluate, self.solver, schedule, self.batch, rule(self.batch))

    def explain_fault(self, row: int) -> str:
        """Why a proposal failed, which is found by solving it again up to its fault."""
        conditions = self.solver.conditions[row % len(self.solver.conditions)]
        model, schedule = self.model, self.schedule._replace(conditions=conditions)
        alone = MomentEngine(model, schedule, keep_all, self._with_variances)
        alone.losses(self.batch.proposals[row : row + 1, PARAMETERS:])
        solver, states = alone.solver, []
        if math.isnan(solver.span[0]):  # a rate failed at the clock's time
            means = solver.state[0, : len(model.network.species)]
            variables = solver.state[0, count_unknowns(model, self._with_variances) :]
            states.append([*means, *variables, *[math.nan] * len(model.drawn)])
        return model.explain_fault(stated_values(model, solver.parameters[0]), states)


@compiled
def _evaluate(solver: Solver, schedule: Schedule, batch: Batch, rule: Bound, count: int) -> int:
    statistics, lanes = batch.statistics.shape[1], len(solver.span)
    begin(batch, count)
    for first in range(0, count, lanes):
        used = min(lanes, count - first)
        _solve(solver, schedule, batch, first, used)
        for lane in range(used):
            found = batch.statistics[first + lane]
            derive_statistics(schedule, solver.sums[lane], found, 0, statistics)
    return apply_rule(batch, rule, count, 0, statistics)


@compiled
def _solve(solver: Solver, schedule: Schedule, batch: Batch, first: int, used: int) -> None:
    """Solve the rows from `first` on, one in each lane. `live` has a bit for each that goes on."""
    live = (1 << used) - 1
    for stage in schedule.stages:
        started = live
        if stage.opens_condition:
            for lane in range(used):  # a failed one too, since all read the first lane's inputs
                _join(solver, lane, batch.proposals[first + lane, PARAMETERS:], stage.condition)
            started = _start(solver, live, stage.begin)
        settled = started
        if stage.opens_condition and solver.settle[0] and started:
            settled &= call_bound(solver.settle, 0)
        _align_events(solver, stage.begin, stage.end)
        arrived, before = _advance(solver, settled, stage.end), live
        live = _observe(solver, schedule, arrived, stage.first_sample, stage.last_sample)
        for lane in range(used):
            if _has(before & ~live, lane):
                outcome = Outcome.FAULTY if math.isnan(solver.span[lane]) else Outcome.RAN_AWAY
                outcome = outcome if _has(started, lane) else Outcome.PRIOR_REJECTED
                fail(batch, first + lane, outcome)
        if not live:
            return


@compiled
def _has(lanes: int, lane: int) -> bool:
    return (lanes >> lane) & 1 != 0


@compiled
def _join(solver: Solver, lane: int, own: np.ndarray, condition: int) -> None:
    """A model's parameters are a proposal's own values, and then the condition's."""
    for index in range(len(own)):
        solver.parameters[lane, index] = own[index]
    for index in range(solver.conditions.shape[2]):
        solver.parameters[lane, len(own) + index] = solver.conditions[lane, condition, index]


@compiled
def _start(solver: Solver, lanes: int, now: float) -> int:
    """Set the initial state, and a span for settling. Returns the lanes with valid parameters."""
    for lane in range(len(solver.span)):
        parameters, state, due = solver.parameters[lane], solver.state[lane], solver.due[lane]
        solver.span[lane], solver.step[lane] = 0.0, math.inf
        if not (_has(lanes, lane) and call_address(solver.start, (parameters, state, state, 0))):
            lanes &= ~(1 << lane)
            continue
        solver.span[lane], state[-1] = math.inf, now
        call_address(solver.event_times, (parameters, state, due, 0))
        for event in range(len(due)):
            if solver.just_after[event]:
                due[event] = _just_after(due[event])
            due[event] = max(due[event], now)
    return lanes


@compiled
def _just_after(time: float) -> float:
    return time + (abs(time) * 2.0**-52 + 2.0**-1000)


@compiled
def _align_events(solver: Solver, begin: float, end: float) -> None:
    """Move each event that only rounding parts from a stage's end, to happen exactly then."""
    for lane in range(len(solver.span)):
        due = solver.due[lane]
        for event in range(len(due)):
            if due[event] > begin and abs(due[event] - end) <= RELATIVE_TOLERANCE * abs(end):
                due[event] = _just_after(end) if solver.just_after[event] else end


@compiled
def _advance(solver: Solver, lanes: int, end: float) -> int:
    """Go through the events that are due, up to `end`. Returns the lanes that got there."""
    going = lanes
    while going:
        moving = 0
        for lane in range(len(solver.span)):
            if _has(going, lane):
                solver.span[lane] = _next_stop(solver, lane, end)[0] - solver.state[lane, -1]
                if solver.span[lane] > 0:
                    moving |= 1 << lane
            elif solver.span[lane] > 0:  # a NaN stays, as the mark of a fault
                solver.span[lane] = 0.0
        if moving:
            lanes &= call_bound(solver.flow, 0) | ~moving
            going &= lanes
        for lane in range(len(solver.span)):
            if not _has(going, lane):
                continue
            state = solver.state[lane]
            state[-1], event = _next_stop(solver, lane, end)
            if event < 0:
                going &= ~(1 << lane)
            else:
                call_address(solver.jump, (solver.parameters[lane], state, state, event))
                solver.due[lane, event] = math.inf
    return lanes


@compiled
def _next_stop(solver: Solver, lane: int, end: float) -> tuple[float, int]:
    """The time and the number of the next event, or `end` and −1."""
    stop, next_event = end, -1
    for event in range(solver.due.shape[1] - 1, -1, -1):
        if solver.due[lane, event] <= stop:
            stop, next_event = solver.due[lane, event], event
    return stop, next_event


@compiled
def _observe(solver: Solver, schedule: Schedule, lanes: int, first: int, last: int) -> int:
    """Fill in the sums of these samples. Returns the lanes where they all are numbers."""
    observed = solver.observed
    for lane in range(len(solver.span)):
        if not _has(lanes, lane):
            continue
        call_address(solver.outputs, (solver.parameters[lane], solver.state[lane], observed, 0))
        for sample in range(first, last):
            observable = schedule.samples[sample].observable
            mean, variance = observed[observable, 0], observed[observable, 1]
            if math.isnan(mean + variance):
                lanes &= ~(1 << lane)
            solver.sums[lane, 2 * sample] = mean
            solver.sums[lane, 2 * sample + 1] = variance / schedule.cells_per_sample
    return lanes
