"""Simulate a stage whose new cells first run through a burn-in, to reach their steady state."""

from typing import NamedTuple

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.native import Bound, call_bound
from mfabc_hpc.engine.batch import PARAMETERS, Batch
from mfabc_hpc.engine.schedule import Schedule, join_condition
from mfabc_hpc.moments.burn_in import BurnIn, Settled, make_burn_in
from mfabc_hpc.problem.model import Model
from mfabc_hpc.problem.streams import CellStream
from mfabc_hpc.simulation.draws import Ensembles
from mfabc_hpc.simulation.keys import subkey
from mfabc_hpc.simulation.pool import Pool, simulate_stage


class _Scratch(NamedTuple):
    times: np.ndarray  # (ensemble,): the burn-in under the present condition
    keys: np.ndarray
    part: np.ndarray  # one stage


def burn_in_for(model: Model, schedule: Schedule, max_events: float) -> BurnIn:
    """What is left of the initial counts is common to all times, so all their cells count."""
    stages = schedule.stages
    return make_burn_in(model, int(stages["cells"][stages["is_new"] > 0].sum()), max_events)


def make_steady_start(
    model: Model, schedule: Schedule, pool: Pool, batch: Batch, ensembles: Ensembles
) -> Bound | tuple[int, int]:
    """A function of a stage's number. Its address is 0 where the model needs no burn-in."""
    if not model.network.steady_state:
        return 0, 0
    burn_in = burn_in_for(model, schedule, pool.max_events)
    scratch = _Scratch(np.zeros_like(pool.early), ensembles.keys.copy(), schedule.stages[:1].copy())
    return Bound(_simulate, pool, schedule, batch, ensembles, burn_in, scratch)


@compiled
def _simulate(
    pool: Pool, schedule: Schedule, batch: Batch, ensembles: Ensembles, burn_in: BurnIn,
    scratch: _Scratch, number: int,
) -> int:  # fmt: skip
    stage, part, alive = (
        schedule.stages[number],
        scratch.part[0],
        ensembles.alive[: ensembles.size[0]],
    )
    for position, ensemble in enumerate(alive):
        if stage.opens_condition:
            values = batch.proposals[ensemble, PARAMETERS:]
            join_condition(schedule, stage.condition, values, burn_in.parameters)
            pool.ran_away[ensemble] = call_bound(burn_in.find, 0) != Settled.YES
            scratch.times[ensemble] = burn_in.time[0]
        scratch.keys[position] = subkey(ensembles.keys[position], CellStream.BURN_IN.value)

    for is_burn_in in (True, False):
        part.begin, part.cells, part.is_new = stage.begin, stage.cells, is_burn_in
        part.end = stage.begin if is_burn_in else stage.end
        for ensemble in alive:
            pool.early[ensemble] = scratch.times[ensemble] * is_burn_in
            # The burn-in and the experiment each have the whole budget of events.
            for slot in range(ensemble * pool.slots_each, (ensemble + 1) * pool.slots_each):
                pool.saved[0, slot] = 0.0
        simulate_stage(pool, alive, scratch.keys if is_burn_in else ensembles.keys, part)
    return 0
