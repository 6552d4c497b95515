"""A model's moment equations as compiled functions, with the methods that suit them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.native import Bound
from mfabc_hpc.engines.codegen.scalar import ScalarFunction, write_functions
from mfabc_hpc.engines.moments.equations import Equations, moment_equations
from mfabc_hpc.engines.moments.lane_solver import fits_lanes, lane_flows
from mfabc_hpc.engines.moments.linear_flow import linear_flow
from mfabc_hpc.engines.moments.rosenbrock import stiff_method
from mfabc_hpc.engines.moments.runge_kutta import runge_kutta
from mfabc_hpc.engines.moments.steady_state import make_steady_moments, must_prove_unique
from mfabc_hpc.engines.moments.windows import in_windows
from mfabc_hpc.engines.schedule import Schedule, make_sums
from mfabc_hpc.model.algebra import derivative
from mfabc_hpc.model.formula import ONE, TIME, ZERO, Formula, substitute
from mfabc_hpc.model.model import Model

# The most unknowns for which a matrix exponential beats stepping, at seven digits and at four.
_LARGEST_MATRIX, _LARGEST_ROUGH_MATRIX = 28, 3


class Solver(NamedTuple):
    """The compiled moment equations, and the arrays that they work on.

    The first four are the addresses of the functions that `_write_equations` gives.

    `flow` and `settle` return a bit for each lane that they solved. The arrays from `conditions` on
    have a row for each lane, of which a precise solver has only one.
    """

    start: int
    event_times: int
    jump: int
    outputs: int
    flow: Bound
    settle: Any  # a bound function, whose address is 0 where there is no steady start
    just_after: np.ndarray
    observed: np.ndarray  # (observable, sum)
    conditions: np.ndarray  # as in a schedule
    parameters: np.ndarray
    state: np.ndarray  # its last entry is the clock
    span: np.ndarray
    step: np.ndarray
    due: np.ndarray
    sums: np.ndarray  # the result, as a schedule numbers them


def is_quick(model: Model, with_variances: bool) -> bool:
    """Whether the equations are solved by a matrix exponential."""
    is_small = count_unknowns(model, with_variances) <= _LARGEST_MATRIX
    return is_small and model.is_linear and not model.varying_rates


def count_unknowns(model: Model, with_variances: bool) -> int:
    species = len(model.network.species)
    return species + (species * (species + 1) // 2 if with_variances else 0)


def suits_lanes(model: Model, with_variances: bool) -> bool:
    """Whether a rough solver takes several proposals at once. A tiny exponential is as quick."""
    is_tiny = count_unknowns(model, with_variances) <= _LARGEST_ROUGH_MATRIX
    if is_tiny and is_quick(model, with_variances) and not model.network.steady_state:
        return False
    return not must_prove_unique(model, with_variances) and fits_lanes(
        moment_equations(model, with_variances)
    )


def make_solver(model: Model, schedule: Schedule, with_variances: bool, is_rough: bool) -> Solver:
    network, size = model.network, count_unknowns(model, with_variances)
    address_of = machine.load(
        f"moments {with_variances} {model!r}", lambda: _write_equations(model, with_variances)
    )
    in_lanes = is_rough and suits_lanes(model, with_variances)
    lanes = machine.target_cpu().width if in_lanes else 1
    # The clock is one of the variables where formulas read it, and otherwise follows them.
    entries = size + len(network.variables) + (0 if network.reads_time else 1)
    arrays = {
        "parameters": np.zeros((lanes, len(model.parameters))),
        "state": np.zeros((lanes, entries)),
        "span": np.zeros(lanes),
        "step": np.zeros(lanes),
    }
    if in_lanes:
        flows = lane_flows(model, moment_equations(model, with_variances), arrays)
    else:
        own = arrays["parameters"][0], arrays["state"][0], arrays["span"]
        flows = _scalar_flows(model, with_variances, is_rough, address_of("slopes"), own)
    return Solver(
        start=address_of("start"),
        event_times=address_of("event_times"),
        jump=address_of("jump"),
        outputs=address_of("outputs"),
        flow=flows[0],
        settle=flows[1],
        just_after=np.array([event.just_after for event in network.timed_events], np.int64),
        observed=np.zeros((len(model.observables), 2)),
        conditions=np.tile(schedule.conditions, (lanes, 1, 1)),
        due=np.zeros((lanes, len(network.timed_events))),
        sums=np.tile(make_sums(schedule), (lanes, 1)),
        **arrays,
    )


def _scalar_flows(
    model: Model,
    with_variances: bool,
    is_rough: bool,
    matrix: int,
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> tuple[Bound, Bound | tuple[int, int]]:
    """The flow of one proposal, and its way to a steady start if there is one."""
    (parameters, state, span), size = arrays, count_unknowns(model, with_variances)
    if is_quick(model, with_variances) and not (is_rough and size > _LARGEST_ROUGH_MATRIX):
        flow = linear_flow(matrix, parameters, state, span, size)
    else:
        moving = state if model.network.reads_time else state[:-1]
        slopes = _slopes_of_state(model, with_variances)
        stiff = stiff_method(model.parameters, slopes)
        # Means alone serve the screen, which should give up sooner than a simulation would take.
        effort = (1e-7, 100_000) if with_variances and not is_rough else (1e-4, 2_000)
        flow = runge_kutta(stiff, parameters, moving, span, *effort)
        if model.varying_rates:
            flow = in_windows(model, list(slopes), flow, arrays, effort[0])
    if not model.network.steady_state:
        return flow, (0, 0)
    slopes = _slopes_of_state(model, with_variances)
    return flow, make_steady_moments(
        model, slopes, parameters, state[: len(slopes)], with_variances
    )


def _slopes_of_state(model: Model, with_variances: bool) -> dict[str, Formula]:
    """Each entry's slope. With the clock as an unknown, dy/dt = f(t, y) needs no other method."""
    equations = moment_equations(model, with_variances)
    clock = {TIME.name: ONE} if model.varying_rates else {}
    return dict.fromkeys(equations.initial, ZERO) | equations.slopes | clock


def _write_equations(model: Model, with_variances: bool) -> str:
    """The functions' IR. For a matrix exponential, `slopes` gives [A b] in dy/dt = A y + b."""
    equations = moment_equations(model, with_variances)
    places = {name: index for index, name in enumerate(equations.initial)}
    slopes = _matrix(equations) if is_quick(model, with_variances) else ()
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
