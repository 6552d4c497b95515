"""A test, by simulation, of whether the burn-in of a nonlinear network is long enough.

Rate equations can hide slow switching, such as that of a gene which its own product turns on. So
cells at the end of the burn-in are compared with cells that run five times as long, also after a
spell in which one reaction was sped up.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mfabc_hpc.engine.batch import KEY, PARAMETERS, Engine
from mfabc_hpc.engine.schedule import Schedule, plan
from mfabc_hpc.problem.experiment import Experiment, Point
from mfabc_hpc.problem.formula import ONE, Formula, Symbol, call
from mfabc_hpc.problem.model import Model
from mfabc_hpc.problem.network import TimedEvent
from mfabc_hpc.problem.outcomes import Outcome
from mfabc_hpc.problem.steady_state import held, push_names, pushed
from mfabc_hpc.problem.streams import draw_keys

_CELLS = 2000
_PUSH, _LONGER = 10.0, 5
_ENOUGH_EVENTS = 10**9  # after these, no other reaction is pushed
_ALARM = 5.0  # standard errors
_RELEASE = "(release)"

MakeEngine = Callable[[Model, Schedule, int], Engine]  # the third is `max_events`


def drift_after_burn_in(
    model: Model,
    parameters: np.ndarray,
    time: float,
    max_events: int,
    make_engine: MakeEngine,
    random: np.random.Generator,
) -> str | None:
    """The clearest sign that cells have not settled after `time`, if there is one."""
    network, reactions = held(model.network), model.network.reactions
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
            worst, sign = (
                scores[index],
                f"the mean of {list(species)[index]} is {mean[index]:.3g} after the burn-in, but "
                f"{later_mean[index]:.3g} in cells that run {_LONGER} times as long{spell}",
            )
    return sign
