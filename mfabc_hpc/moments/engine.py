"""The expected statistics of an experiment, from the compiled moment equations."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mfabc_hpc.compiler import machine
from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.input_code import stated_values
from mfabc_hpc.compiler.native import Bound, call_address, call_bound
from mfabc_hpc.compiler.scalar_code import ScalarFunction, write_functions
from mfabc_hpc.engine.batch import (
    PARAMETERS,
    Batch,
    Rule,
    apply_rule,
    begin,
    fail,
    keep_all,
    make_batch,
)
from mfabc_hpc.engine.schedule import Schedule, derive_statistics, join_condition, make_sums
from mfabc_hpc.moments.equations import Equations, moment_equations
from mfabc_hpc.moments.jacobian import stiff_method
from mfabc_hpc.moments.linear_flow import linear_flow
from mfabc_hpc.moments.runge_kutta import runge_kutta
from mfabc_hpc.moments.steady_moments import make_steady_moments
from mfabc_hpc.moments.windows import in_windows
from mfabc_hpc.problem.algebra import derivative
from mfabc_hpc.problem.formula import ONE, TIME, ZERO, Formula, substitute
from mfabc_hpc.problem.model import Model
from mfabc_hpc.problem.outcomes import Outcome

T = TypeVar("T")
_LARGEST_MATRIX = 28
_LARGEST_BATCH, _BATCH_WORDS = 1024, 2**20


class Solver(NamedTuple):
    """The first four are the addresses of the functions that `_write_equations` gives."""

    start: int
    event_times: int
    jump: int
    outputs: int
    flow: Bound
    settle: Any  # a bound function, whose address is 0 where there is no steady start
    parameters: np.ndarray
    state: np.ndarray  # its last entry is the clock
    span: np.ndarray
    due: np.ndarray
    just_after: np.ndarray
    observed: np.ndarray  # (observable, sum)
    sums: np.ndarray  # the result, as a schedule numbers them


class MomentEngine:
    """An `Engine` that needs no team. Unless it is made `with_spreads`, every spread is 0."""

    events = 0

    def __init__(self, model: Model, schedule: Schedule, rule: Rule, with_spreads: bool) -> None:
        self.model, self.schedule, self._with_spreads = model, schedule, with_spreads
        self.batch = make_moment_batch(model, schedule)
        self._solver = solver = _make_solver(model, schedule, with_spreads)
        self.evaluate = Bound(_evaluate, solver, schedule, self.batch, rule(self.batch))

    def lead(self, work: Callable[[], T]) -> T:
        return work()

    def explain_fault(self, row: int) -> str:
        """The proposal is solved again, up to its fault."""
        alone = MomentEngine(self.model, self.schedule, keep_all, self._with_spreads)
        alone.losses(self.batch.proposals[row : row + 1, PARAMETERS:])
        model, solver = self.model, alone._solver
        states = []
        if math.isnan(solver.span[0]):  # a rate failed at the clock's time
            means = solver.state[: len(model.network.species)]
            variables = solver.state[_unknowns(model, self._with_spreads) :]
            states.append([*means, *variables, *[math.nan] * len(model.drawn)])
        return model.explain_fault(stated_values(model, solver.parameters), states)

    def losses(self, values: np.ndarray) -> np.ndarray:
        """For any number of rows of parameters. NaN where the equations were not solved."""
        batch, losses = self.batch, np.empty(len(values))
        for first in range(0, len(values), len(batch.loss)):
            count = min(len(batch.loss), len(values) - first)
            batch.proposals[:count, PARAMETERS:] = values[first : first + count]
            self.evaluate(count)
            losses[first : first + count] = batch.loss[:count]
        return losses


def make_moment_batch(model: Model, schedule: Schedule) -> Batch:
    capacity = max(1, min(_LARGEST_BATCH, _BATCH_WORDS // len(schedule.sources)))
    return make_batch(model, schedule, capacity)


def is_quick(model: Model, with_spreads: bool) -> bool:
    """Whether the equations are solved by a matrix exponential."""
    is_small = _unknowns(model, with_spreads) <= _LARGEST_MATRIX
    return is_small and model.is_linear and not model.varying_rates


def _unknowns(model: Model, with_spreads: bool) -> int:
    species = len(model.network.species)
    return species + (species * (species + 1) // 2 if with_spreads else 0)


def _make_solver(model: Model, schedule: Schedule, with_spreads: bool) -> Solver:
    """Averages alone serve the screen, which should give up sooner than a simulation would take."""
    network, size = model.network, _unknowns(model, with_spreads)
    address_of = machine.load(
        f"moments {with_spreads} {model!r}", lambda: _write_equations(model, with_spreads)
    )
    parameters, span = np.zeros(len(model.parameters)), np.zeros(1)
    state = np.zeros(size + len(network.variables) + (not network.reads_time))
    if is_quick(model, with_spreads):
        flow = linear_flow(address_of("slopes"), parameters, state, span, size)
    else:
        moving = state if network.reads_time else state[:-1]
        slopes = _slopes_of_state(model, with_spreads)
        stiff = stiff_method(model.parameters, slopes)
        effort = (1e-7, 100_000) if with_spreads else (1e-4, 2_000)
        flow = runge_kutta(stiff, parameters, moving, span, *effort)
        if model.varying_rates:
            flow = in_windows(model, list(slopes), flow, (parameters, state, span), effort[0])
    settle: Bound | tuple[int, int] = 0, 0
    if network.steady_state:
        slopes = _slopes_of_state(model, with_spreads)
        settle = make_steady_moments(model, slopes, parameters, state[: len(slopes)], with_spreads)
    return Solver(
        start=address_of("start"),
        event_times=address_of("event_times"),
        jump=address_of("jump"),
        outputs=address_of("outputs"),
        flow=flow,
        settle=settle,
        parameters=parameters,
        state=state,
        span=span,
        due=np.zeros(len(network.timed_events)),
        just_after=np.array([event.just_after for event in network.timed_events], np.int64),
        observed=np.zeros((len(model.observables), 2)),
        sums=make_sums(schedule),
    )


def _slopes_of_state(model: Model, with_spreads: bool) -> dict[str, Formula]:
    """With the clock as an unknown of slope 1, dy/dt = f(t, y) needs no method of its own."""
    equations = moment_equations(model, with_spreads)
    clock = {TIME.name: ONE} if model.varying_rates else {}
    return dict.fromkeys(equations.initial, ZERO) | equations.slopes | clock


def _write_equations(model: Model, with_spreads: bool) -> str:
    """For a matrix exponential, `slopes` gives the entries of [A b] in dy/dt = A y + b."""
    equations = moment_equations(model, with_spreads)
    places = {name: index for index, name in enumerate(equations.initial)}
    slopes = _matrix(equations) if is_quick(model, with_spreads) else ()
    jumps = [[(places[name], new) for name, new in jump.items()] for jump in equations.jumps]
    functions = {
        "start": ScalarFunction([enumerate(equations.initial.values())], returns=model.is_valid),
        "event_times": ScalarFunction([enumerate(e.time for e in model.network.timed_events)]),
        "slopes": ScalarFunction([enumerate(slopes)]),
        "outputs": ScalarFunction([enumerate(equations.outputs)]),
        "jump": ScalarFunction(jumps),
    }
    return write_functions(model.parameters, places, functions)


def _matrix(equations: Equations) -> Iterable[Formula]:
    origin = dict.fromkeys(equations.slopes, ZERO)
    for slope in equations.slopes.values():
        yield from (derivative(slope, name) for name in origin)
        yield substitute(slope, origin)


@compiled
def _evaluate(solver: Solver, schedule: Schedule, batch: Batch, rule: Bound, count: int) -> int:
    statistics = batch.statistics.shape[1]
    begin(batch, count)
    for row in range(count):
        outcome = _solve(solver, schedule, batch.proposals[row, PARAMETERS:])
        if outcome != Outcome.ACCEPTED:
            fail(batch, row, outcome)
        derive_statistics(schedule, solver.sums, batch.statistics[row], 0, statistics)
    return apply_rule(batch, rule, count, 0, statistics)


@compiled
def _solve(solver: Solver, schedule: Schedule, values: np.ndarray) -> Outcome:
    now, arguments = 0.0, (solver.parameters, solver.state, solver.observed, 0)
    for stage in schedule.stages:
        if stage.opens_condition:
            now = stage.begin
            join_condition(schedule, stage.condition, values, solver.parameters)
            if not _start(solver, now):
                return Outcome.PRIOR_REJECTED
            if solver.settle[0] and not call_bound(solver.settle, 0):
                return Outcome.RAN_AWAY
        if not _advance(solver, now, stage.end):
            return Outcome.FAULTY if math.isnan(solver.span[0]) else Outcome.RAN_AWAY
        now = stage.end
        call_address(solver.outputs, arguments)
        for sample in range(stage.first_sample, stage.last_sample):
            observable = schedule.samples[sample].observable
            average, spread = solver.observed[observable, 0], solver.observed[observable, 1]
            if math.isnan(average + spread):
                return Outcome.RAN_AWAY
            solver.sums[2 * sample] = average
            solver.sums[2 * sample + 1] = spread / schedule.cells_per_sample
    return Outcome.ACCEPTED


@compiled
def _start(solver: Solver, now: float) -> bool:
    """Returns whether the parameters are valid."""
    parameters, state, due = solver.parameters, solver.state, solver.due
    if not call_address(solver.start, (parameters, state, state, 0)):
        return False
    call_address(solver.event_times, (parameters, state, due, 0))
    for event in range(len(due)):
        if solver.just_after[event]:
            due[event] += abs(due[event]) * 2.0**-52 + 2.0**-1000
        due[event] = max(due[event], now)
    return True


@compiled
def _advance(solver: Solver, now: float, end: float) -> bool:
    """Through the events that are due, up to `end`. Returns whether it got there."""
    while True:
        stop, next_event = end, -1
        for event in range(len(solver.due) - 1, -1, -1):
            if solver.due[event] <= stop:
                stop, next_event = solver.due[event], event
        solver.span[0], solver.state[-1] = stop - now, now
        if solver.span[0] > 0 and not call_bound(solver.flow, 0):
            return False
        now = solver.state[-1] = stop
        if next_event < 0:
            return True
        call_address(solver.jump, (solver.parameters, solver.state, solver.state, next_event))
        solver.due[next_event] = math.inf
