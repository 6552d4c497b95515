"""The four functions of a model's Gillespie kernel, which `pool.py` drives.

`prepare` works out a proposal's coefficients. `admit` brings new or saved cells into the pool.
`advance` takes steps in every lane, and saves finished cells. `observe` evaluates an
observable in saved cells.
"""

import math
from collections.abc import Hashable
from typing import Any

from llvmlite import ir

from mfabc_hpc.engines.codegen.formulas import LookUp, evaluate, is_true
from mfabc_hpc.engines.codegen.lanes import ARRAY, INTEGER, Code, Variable, Vector, function_taking
from mfabc_hpc.engines.codegen.random import GOLDEN, one_plus_uniform, splitmix
from mfabc_hpc.engines.gillespie import layout as rows
from mfabc_hpc.engines.gillespie.advance import Advance
from mfabc_hpc.engines.gillespie.cells import Cells
from mfabc_hpc.engines.gillespie.events import Events, due_time
from mfabc_hpc.engines.gillespie.layout import Admission, Observation, PoolLayout
from mfabc_hpc.engines.gillespie.leaf_code import Leaves
from mfabc_hpc.engines.gillespie.thinning import Thinning
from mfabc_hpc.model.distributions import all_met
from mfabc_hpc.model.formula import Formula, Number, Symbol
from mfabc_hpc.model.model import Model

_STREAMS = (rows.RANDOM_1, rows.RANDOM_2)
_SEEDS_PER_CELL = len(_STREAMS) + 1  # and one for the phase of its cycle


def write_kernel(model: Model) -> str:
    """The four functions, as LLVM's IR."""
    module, layout = ir.Module(), PoolLayout(model)
    _prepare(module, model, layout)
    _admit(module, model, layout)
    Advance(module, layout)
    _observe(module, layout)
    return str(module)


def _prepare(module: Any, model: Model, layout: PoolLayout) -> None:
    """Write the function, which returns whether the parameters are valid."""
    code = Code(module, "prepare", [ARRAY, ARRAY], width=1)
    parameters, coefficients = code.arguments
    look_up = {Symbol(n): code.load(parameters, i) for i, n in enumerate(model.parameters)}.get
    for formula, index in layout.coefficients.items():
        code.store(evaluate(code, formula, look_up), coefficients, index)  # type: ignore[arg-type]
    code.finish(evaluate(code, model.is_valid, look_up).total())  # type: ignore[arg-type]


def _admit(module: Any, model: Model, layout: PoolLayout) -> None:
    code, given = function_taking(module, "admit", Admission)
    builder, pool, lane = code.builder, given.pool, given.first_lane
    coefficients = given.coefficients
    now, end = code.broadcast(given.now), code.broadcast(given.end)
    steps, max_events = code.broadcast(given.steps), code.broadcast(given.max_events)
    # The keys of successive cells lie evenly apart, so the loop needs no multiplication for them.
    spacing = _SEEDS_PER_CELL * GOLDEN % 2**64
    first_keys = code.counting_from(given.first_cell) * spacing + code.broadcast(given.key)
    cell_keys = Variable(code, first_keys)
    with code.count_to(given.cells, code.width) as index:

        def store(values: dict[Hashable, Vector]) -> None:
            for row, value in values.items():
                if row in layout.rows:
                    code.store(value, pool, lane, index, layout.offset(row))
                if row in layout.saved:  # what overshoots falls on cells that are yet to come
                    start = builder.mul(given.saved_pitch, INTEGER(layout.saved[row]))
                    code.store(value, given.saved, start, given.first_slot, index)

        look_up = _saved_reader(code, layout, given, index)
        admitted = Cells(code, layout, pool, builder.add(lane, index), end, steps, max_events)
        counter, cell_key = code.counting_from(index), cell_keys.get()
        cell_keys.set(cell_key + code.width * spacing % 2**64)
        store({rows.SLOT: counter + code.broadcast(given.first_slot), rows.TIME: now})
        store({rows.sizing(reaction): code.constant(0, INTEGER) for reaction in layout.bursts})
        store({row: splitmix(cell_key, position) for position, row in enumerate(_STREAMS)})
        store({row: code.load_one(coefficients, i) for row, i in layout.coefficients.items()})
        store({row: evaluate(code, row, look_up) for row in layout.per_cell})
        if model.cell_requirements:
            is_valid = is_true(evaluate(code, all_met(model.cell_requirements), look_up))
            store({rows.TIME: is_valid.select(now, math.nan)})
        is_new = builder.icmp_signed("!=", given.is_new, INTEGER(0))
        with builder.if_else(is_new) as (new, returning):
            with new:
                phase = one_plus_uniform(splitmix(cell_key, len(_STREAMS))) - 1
                store(_new_cells(code, model, look_up, now, phase))
            with returning:
                for position, row in enumerate(layout.cell):
                    if row in layout.rows:
                        start = builder.mul(given.saved_pitch, INTEGER(position))
                        admitted.row(row).set(
                            code.load(given.saved, start, given.first_slot, index)
                        )
        events = admitted.row(rows.EVENTS, INTEGER)
        events.set(events.get() - steps)
        if layout.signals:
            Thinning(admitted).begin()
        store(Leaves(admitted).beginnings(now))
        Events(admitted).align_with_end()
        Events(admitted).find_next_clock()
        Events(admitted).settle_triggers(counter < code.broadcast(given.cells))
    code.finish()


def _new_cells(
    code: Code, model: Model, look_up: LookUp, now: Vector, phase: Vector
) -> dict[Hashable, Vector]:
    network = model.network
    values: dict[Hashable, Vector] = {rows.EVENTS: code.constant(0, INTEGER)}
    for name, formula in model.initial_state.items():
        values[name] = evaluate(code, formula, look_up)
    if network.division:
        values[rows.NEXT_DIVISION] = now + phase * evaluate(code, network.division.period, look_up)
    start = code.constant(network.start_time) if network.steady_state else now
    for index, event in enumerate(network.timed_events):
        time = evaluate(code, Number(math.inf) if network.is_alarm(event) else event.time, look_up)
        values[rows.due(index)] = due_time(time, event.just_after, start)
    for index, triggered in enumerate(network.triggered_events):
        values[rows.was_true(index)] = code.constant(not triggered.fires_at_start)
    return values


def _observe(module: Any, layout: PoolLayout) -> None:
    code, given = function_taking(module, "observe", Observation)
    builder = code.builder
    for number, formula in enumerate(layout.observed):
        is_asked = builder.icmp_signed("==", given.observable, INTEGER(number))
        with builder.if_then(is_asked), code.count_to(given.cells, code.width) as index:
            look_up = _saved_reader(code, layout, given, index)
            code.store(evaluate(code, formula, look_up), given.values, index)
    code.finish()


def _saved_reader(code: Code, layout: PoolLayout, given: Any, index: Any) -> LookUp:
    """Reads an ensemble's coefficients, and the rows of its saved cells from `index` on."""

    def look_up(part: Formula) -> Vector | None:
        if isinstance(part, Symbol) and part.name in layout.saved:
            start = code.builder.mul(given.saved_pitch, INTEGER(layout.saved[part.name]))
            return code.load(given.saved, start, given.first_slot, index)
        number = layout.coefficients.get(part)
        return None if number is None else code.load_one(given.coefficients, number)

    return look_up
