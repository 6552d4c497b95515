"""Rough solutions for several proposals at once, one in each lane of the CPU's vectors.

Each lane moves on by its own span, in steps of its own. Where rates vary with time, each step is a
window: it ends at the next knot of an input, and is halved until interval bounds show that it
cannot miss what the rates do.
"""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import accumulate

import numpy as np

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.lanes import FLAG, REAL, Stored, Variable, Vector
from mfabc_hpc.engines.codegen.native import Bound, call_address, compiled
from mfabc_hpc.engines.moments.equations import Equations
from mfabc_hpc.engines.moments.rosenbrock import GAMMA, SMALL_COUNT, STAGES, TABLEAU
from mfabc_hpc.engines.moments.rosenbrock_code import LaneArrays, Scheme, System, pivots_of
from mfabc_hpc.engines.moments.steady_state import settling_tolerance
from mfabc_hpc.engines.moments.windows import Survey, survey
from mfabc_hpc.model.formula import ONE, TIME
from mfabc_hpc.model.model import Model

_TOLERANCE = 1e-3  # of the embedded solution. The one that is kept has about a digit more
_MOST_OPERATIONS = 4_000  # in an elimination. Longer code takes seconds to compile
_MOST_STEPS, _MOST_IF_VARYING = 4_000, 50_000  # between two knots
_SLIVER = 2.0**-44  # of the time. A step stops this short of a knot, so as not to read past it
_NEGLIGIBLE = 0.1  # of the tolerance, in events

# For the way to a steady state.
_MOST_STEPS_REST = 4_000
_HORIZON = 1e20  # in units of the first step
_ROUNDING = 1e-12  # of the terms that make up a slope
_LARGEST = 1e32  # the square of the largest count


def fits_lanes(equations: Equations) -> bool:
    """Whether the equations' linear algebra is short enough to be written out in full."""
    pivots = pivots_of({name: slope.symbols for name, slope in equations.slopes.items()})
    costs = ((len(pivot.below) + 1) * (len(pivot.beside) + 1) for pivot in pivots)
    return all(total <= _MOST_OPERATIONS for total in accumulate(costs))


def lane_flows(
    model: Model, equations: Equations, arrays: Mapping[str, np.ndarray]
) -> tuple[Bound, Bound | tuple[int, int]]:
    """The flow, and the way to a steady start if there is one. `arrays` are an engine's own."""
    entries, lanes = list(dict.fromkeys([*equations.initial, TIME.name])), len(arrays["span"])
    given = LaneArrays(**arrays, tableau=TABLEAU, stages=np.zeros((STAGES, len(entries), lanes)))

    def load(write: Callable[[System], str], with_clock: bool, tolerance: float) -> Bound:
        slopes = equations.slopes | ({TIME.name: ONE} if with_clock else {})
        method = Scheme(GAMMA, STAGES, tolerance, SMALL_COUNT)
        address_of = machine.load(
            f"lanes {write.__name__} {method} {entries} {model!r}",
            lambda: write(System(model.parameters, entries, slopes, method)),
        )
        return Bound(_solve, address_of("solve"), given)

    flow = load(lambda system: write_flow(system, model), bool(model.varying_rates), _TOLERANCE)
    if not model.network.steady_state:
        return flow, (0, 0)
    return flow, load(write_rest, False, settling_tolerance(model))


@compiled
def _solve(address: int, arrays: LaneArrays, _: int) -> int:
    return call_address(address, arrays)


def write_flow(system: System, model: Model) -> str:
    """Code that moves each lane on. One whose rate is not valid is left with NaN for its span."""
    code, given, clock = system.code, system.given, system.unknowns.get(TIME.name)
    most = _MOST_IF_VARYING if clock else _MOST_STEPS
    span, step = Stored(code, REAL, given.span), Stored(code, REAL, given.step)
    now = Variable(code, clock.get() if clock else code.constant(0.0))
    end = now.get() + span.get()
    going, spare = Variable(code, now.get() < end), Variable(code, code.constant(most))
    reach = Variable(code, code.constant(math.inf))
    with code.repeat_while(lambda: going.get().any()):
        begin, wanted, stop = now.get(), step.get(), end
        until = (begin + wanted).apply("minnum", end)
        if clock:
            until, found = _window(system, model, going.get(), until.apply("minnum", reach.get()))
            stop, is_faulty = found.next_knot.apply("minnum", end), going.get() & ~found.is_valid
            span.set_where(is_faulty, math.nan)
            going.set(going.get() & ~is_faulty)
            reach.set((until < stop).select(until + (until - begin) * 4, math.inf))
        length, arrives = until - begin, until >= stop
        taken = arrives.select(_short_of(begin, until) - begin, length) if clock else length
        accepted, growth = system.attempt(going.get(), taken.apply("maxnum", length / 2))
        now.set_where(accepted, until)
        if clock:
            clock.set(now.get())
        # A step that was cut short says nothing against the longer one.
        least = (accepted & (until < begin + wanted)).select(wanted, 0.0)
        step.set_where(going.get(), (length * growth).apply("maxnum", least))
        spare.set((accepted & arrives).select(most, spare.get() - 1))
        can_go = (now.get() + step.get() > now.get()) & (spare.get() > 0)
        going.set(going.get() & can_go & (now.get() < end))
    return system.finish(now.get() >= end)


def _window(system: System, model: Model, lanes: Vector, wanted: Vector) -> tuple[Vector, Survey]:
    """How far a step may go, and what the rates do on the way."""
    code, begin = system.code, system.unknowns[TIME.name].get()
    values = system.known(system.present())
    shortest = begin.apply("fabs") * (4 * _SLIVER) + 2.0**-600
    until, is_long = Variable(code, wanted), Variable(code, code.constant(False, FLAG))
    with code.repeat_while(lambda: is_long.get().any()):
        last, length = _short_of(begin, until.get()), until.get() - begin
        found = survey(code, model, values, last, probe=last)
        unseen = found.is_rough.select(found.variation, found.deficit) * length
        may_miss = ~(unseen <= _NEGLIGIBLE * system.method.tolerance) & (length > shortest)
        passes_knot = until.get() > found.next_knot
        is_long.set(lanes & (passes_knot | (may_miss & found.is_valid)))
        until.set_where(is_long.get(), passes_knot.select(found.next_knot, begin + length / 2))
    return until.get(), found


def _short_of(begin: Vector, until: Vector) -> Vector:
    return (until - until.apply("fabs") * _SLIVER).apply("maxnum", begin)


def write_rest(system: System) -> str:
    """Code that follows each lane whose span is not 0, until its slopes are lost in rounding."""
    code, first = system.code, _fastest_time(system)
    going = Variable(code, Stored(code, REAL, system.given.span).get() > 0)
    rests, step = Variable(code, code.constant(False, FLAG)), Variable(code, first)
    spare = Variable(code, code.constant(_MOST_STEPS_REST))
    with code.repeat_while(lambda: going.get().any()):
        step.set(step.get() * system.attempt(going.get(), step.get())[1])
        spare.set(spare.get() - 1)
        rests.set(rests.get() | (going.get() & _is_balanced(system)))
        limits = [spare.get() > 0, step.get() > 0, step.get() < first * _HORIZON]
        limits += [value.apply("fabs") < _LARGEST for value in system.present().values()]
        going.set(reduce(Vector.__and__, limits, going.get() & ~rests.get()))
    return system.finish(rests.get())


def _fastest_time(system: System) -> Vector:
    values, one = system.present(), system.code.constant(1.0)
    value_of, rates = system.at(values), list(system.jacobian_at(values).values())
    rates += [value_of(f) / (one + values[name].apply("fabs")) for name, f in system.slopes.items()]
    fastest = reduce(lambda a, b: a.apply("maxnum", b.apply("fabs")), rates, one * 0.0)
    return (fastest > 0).select(one / fastest, one)


def _is_balanced(system: System) -> Vector:
    values = system.present()
    gross = dict.fromkeys(values, system.code.constant(0.0))
    for (name, by), entry in system.jacobian_at(values).items():
        gross[name] += entry.apply("fabs") * (values[by].apply("fabs") + system.method.small)
    value_of = system.at(values)
    tests = (value_of(f).apply("fabs") <= gross[n] * _ROUNDING for n, f in system.slopes.items())
    return reduce(Vector.__and__, tests)
