"""The expected moments at an experiment's points, from the compiled moment equations."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.compiler import machine
from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.model import Model
from mfabc_hpc.compiler.moments_code import write_moments
from mfabc_hpc.compiler.native import Bound, call_address, call_bound
from mfabc_hpc.engine.schedule import MEAN, VARIANCE, Schedule
from mfabc_hpc.moments.linear_flow import linear_flow
from mfabc_hpc.moments.runge_kutta import runge_kutta

SOLVED, INVALID, UNSOLVED = range(3)
_LARGEST_MATRIX = 28


class Solver(NamedTuple):
    """The first four are the addresses of the functions in `moments_code.py`."""

    start: int
    event_times: int
    jump: int
    outputs: int
    flow: Bound
    parameters: np.ndarray
    state: np.ndarray
    span: np.ndarray
    due: np.ndarray
    just_after: np.ndarray
    observed: np.ndarray  # (observable, moment)
    moments: np.ndarray  # (point, moment): the result


def is_quick(model: Model, with_variances: bool) -> bool:
    """Whether the equations are solved by a matrix exponential."""
    return model.is_linear and _unknowns(model, with_variances) <= _LARGEST_MATRIX


def _unknowns(model: Model, with_variances: bool) -> int:
    species = len(model.network.species)
    return species + (species * (species + 1) // 2 if with_variances else 0)


def make_solver(model: Model, schedule: Schedule, with_variances: bool) -> Solver:
    """Means alone serve the screen, which should give up sooner than a simulation would take."""
    network, size = model.network, _unknowns(model, with_variances)
    as_matrix = is_quick(model, with_variances)
    address_of = machine.load(
        f"moments {with_variances} {model!r}",
        lambda: write_moments(model, with_variances, as_matrix),
    )
    parameters, span = np.zeros(len(model.parameters)), np.zeros(1)
    state = np.zeros(size + len(network.variables))
    system = address_of("slopes"), parameters, state, span
    tolerance, most_steps = (1e-7, 100_000) if with_variances else (1e-4, 2_000)
    return Solver(
        start=address_of("start"),
        event_times=address_of("event_times"),
        jump=address_of("jump"),
        outputs=address_of("outputs"),
        flow=linear_flow(*system, size)
        if as_matrix
        else runge_kutta(*system, tolerance, most_steps),
        parameters=parameters,
        state=state,
        span=span,
        due=np.zeros(len(network.timed_events)),
        just_after=np.array([event.just_after for event in network.timed_events], np.int64),
        observed=np.zeros((len(model.observables), 2)),
        moments=np.zeros((len(schedule.points), 2)),
    )


@compiled
def solve(solver: Solver, schedule: Schedule) -> int:
    """Fill in `solver.moments` for `solver.parameters`. The variances are those of a sample."""
    parameters, state, due, now = (
        solver.parameters,
        solver.state,
        solver.due,
        schedule.stages[0].begin,
    )
    if not call_address(solver.start, (parameters, state, state, 0)):
        return INVALID
    call_address(solver.event_times, (parameters, state, due, 0))
    for event in range(len(due)):
        if solver.just_after[event]:
            due[event] += abs(due[event]) * 2.0**-52 + 2.0**-1000
        due[event] = max(due[event], now)

    point = 0
    while point < len(schedule.points):
        stop, next_event = schedule.points[point].time, -1
        for event in range(len(due) - 1, -1, -1):
            if due[event] <= stop:
                stop, next_event = due[event], event
        solver.span[0], now = stop - now, stop
        if solver.span[0] > 0 and not call_bound(solver.flow, 0):
            return UNSOLVED
        if next_event >= 0:
            call_address(solver.jump, (parameters, state, state, next_event))
            due[next_event] = math.inf
            continue
        call_address(solver.outputs, (parameters, state, solver.observed, 0))
        observable = schedule.points[point].observable
        mean, variance = solver.observed[observable, MEAN], solver.observed[observable, VARIANCE]
        if math.isnan(mean + variance):
            return UNSOLVED
        solver.moments[point, MEAN] = mean
        solver.moments[point, VARIANCE] = variance / schedule.cells_per_sample
        point += 1
    return SOLVED
