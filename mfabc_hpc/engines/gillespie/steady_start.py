"""A burn-in, through which new cells reach their steady state, and a test that it is enough."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.streams import CellStream, draw_keys
from mfabc_hpc.data.experiment import Experiment, Point
from mfabc_hpc.engines.batch import KEY, PARAMETERS, Batch, Engine
from mfabc_hpc.engines.codegen.native import Bound, call_bound, compiled
from mfabc_hpc.engines.gillespie.draws import Ensembles
from mfabc_hpc.engines.gillespie.pool import Pool, simulate_stage
from mfabc_hpc.engines.keys import subkey
from mfabc_hpc.engines.moments.burn_in import BurnIn, Settled, make_burn_in
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import Schedule, join_condition, plan
from mfabc_hpc.model.delays import passing_at_once
from mfabc_hpc.model.distributions import Distribution
from mfabc_hpc.model.formula import ONE, Formula, Symbol, call
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import TimedEvent
from mfabc_hpc.model.steady_state import held, push_names, pushed

# For the test of the burn-in.
_CELLS = 2000
_PUSH, _LONGER = 10.0, 5
_ENOUGH_EVENTS = 10**9  # after these, no other reaction is pushed
_ALARM = 5.0  # standard errors
_RELEASE = "(release)"

MakeEngine = Callable[[Model, Schedule, int], Engine]  # the third is `max_events`


class _Scratch(NamedTuple):
    times: np.ndarray  # (ensemble,): the burn-in under the present condition
    keys: np.ndarray
    part: np.ndarray  # one stage


def burn_in_for(model: Model, schedule: Schedule, max_events: float) -> BurnIn:
    """The burn-in that suits all the schedule's cells, since its error is common to all times."""
    stages = schedule.stages
    return make_burn_in(model, int(stages["cells"][stages["is_new"] > 0].sum()), max_events)


def make_steady_start(
    model: Model, schedule: Schedule, pool: Pool, batch: Batch, ensembles: Ensembles
) -> Bound | tuple[int, int]:
    """A function that simulates a stage after its burn-in. Its address is 0 if there is none."""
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
    stage, part = schedule.stages[number], scratch.part[0]
    alive = ensembles.alive[: ensembles.size[0]]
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
            pool.early[ensemble] = scratch.times[ensemble] if is_burn_in else 0.0
            # The burn-in and the experiment each have the whole budget of events.
            for slot in range(ensemble * pool.slots_each, (ensemble + 1) * pool.slots_each):
                pool.saved[0, slot] = 0.0
        simulate_stage(pool, alive, scratch.keys if is_burn_in else ensembles.keys, part)
    return 0


def drift_after_burn_in(
    model: Model,
    parameters: np.ndarray,
    time: float,
    max_events: int,
    make_engine: MakeEngine,
    random: np.random.Generator,
) -> str | None:
    """The clearest sign that cells have not settled after `time`, if there is one.

    Rate equations can hide slow switching, such as that of a gene which its own product turns on.
    So cells at the end of the burn-in are compared with cells that run five times as long, also
    after a spell in which one reaction was sped up.
    """
    network = held(passing_at_once(model.network))
    reactions, values = network.reactions, dict(network.extrinsic_noise)
    for name in network.measured_values:  # those of a typical cell
        values[name] = Distribution("uniform", (values[name].mean, values[name].mean))
    network = replace(network, extrinsic_noise=values)
    pushes, start = push_names(network), network.start_time
    factors: dict[str, Formula] = {f"{push} now": Symbol(push) for push in pushes}
    release = TimedEvent(_RELEASE, call("+", start, Symbol(_RELEASE)), dict.fromkeys(factors, ONE))
    network = replace(pushed(network, list(factors)), variables=factors, timed_events=(release,))
    species = {name: Symbol(name) for name in network.species}
    points = (Point(start + k * time, name, _CELLS) for k in (1, _LONGER) for name in species)
    experiment = Experiment(dict(species), ()).at(points, ("mean", "variance"))
    planned = plan(network, (*model.parameters, _RELEASE, *pushes), experiment)
    engine = make_engine(*planned, int(_PUSH + _LONGER) * max_events)

    trials = []
    chosen = [None, *random.permutation(len(pushes))]
    for push, key in zip(chosen, draw_keys(random, len(chosen)), strict=True):
        strengths = [_PUSH if index == push else 1.0 for index in range(len(pushes))]
        engine.batch.proposals[0, PARAMETERS:] = [*parameters, time, *strengths]
        engine.batch.proposals.view(np.int64)[0, KEY] = key
        engine.evaluate(1)
        if engine.batch.outcome[0] == Outcome.ACCEPTED:
            trials.append((push, engine.batch.statistics[0].reshape(2, -1, 2).copy()))
        elif push is None:
            return "cells that run for longer take ever more events"
        if engine.events > _ENOUGH_EVENTS:
            break

    mean, variance = trials[0][1][0].T
    worst, sign = _ALARM, None
    for push, moments in trials:
        later_mean, later_variance = moments[1].T
        scores = abs(later_mean - mean) / np.sqrt((variance + later_variance) / _CELLS + 1e-300)
        if scores[index := int(scores.argmax())] > worst:
            spell = "" if push is None else f", after a spell of faster '{reactions[push].name}'"
            worst = scores[index]
            sign = (
                f"the mean of {list(species)[index]} is {mean[index]:.3g} after the burn-in, but "
                f"{later_mean[index]:.3g} in cells that run {_LONGER} times as long{spell}"
            )
    return sign
