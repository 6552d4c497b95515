"""A model with fixed delays as one with timed events, which every engine can follow.

Molecules pass each delay at once, and the delayed species only counts those that have passed. For a
measurement at time T, events then record what follows a delay at T less its lag, and what each
counter gains over its delay. `model/delays.py` says why that is exact.

Those times may lie before the start, so one unit of time is put before it, in which the rates are
scaled to make it last as long as all the delays together. Steady cells run through all of it.
Otherwise what has the lag L sets out at L before the start, and the rest stands still.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mfabc_hpc.engines.schedule import Schedule
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.algebra import product
from mfabc_hpc.model.conditions import choice, choice_symbol
from mfabc_hpc.model.delays import lags_of, passing_at_once
from mfabc_hpc.model.formula import (
    ONE,
    TIME,
    ZERO,
    Formula,
    Number,
    Symbol,
    call,
    combine,
    substitute,
)
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import Network, TimedEvent, rewrite_formulas

MOST_TRACKED_TIMES = 250  # each has its events, which all cost time to compile and to run
_MEASUREMENT, _IS_SETTLING = "(measurement)", "(is settling)"


def with_delays_as_events(
    model: Model, schedule: Schedule, simulates: bool
) -> tuple[Model, Schedule]:
    """The same experiment with no delays, in which each stage is a condition of its own.

    That gives the times at which its cells are measured, and which of those it is. An engine that
    `simulates` no cells starts afresh for each time, since it needs no joint law of several.
    """
    if not model.network.delayed:
        return model, schedule
    stages, numbers = schedule.stages.copy(), np.arange(len(schedule.stages))
    is_new = stages["is_new"] > 0 if simulates else np.ones(len(stages), bool)
    track = is_new.cumsum() - 1
    place = numbers - numbers[is_new][track]
    if place.max() >= MOST_TRACKED_TIMES:
        raise InputError(
            f"model: with a delay, cells can be tracked through at most {MOST_TRACKED_TIMES} "
            'times; give fewer, or set data.design = "snapshot"'
        )
    times = np.full((is_new.sum(), place.max() + 1), math.inf)
    times[track, place] = stages["end"]
    conditions = np.column_stack([place, times[track], schedule.conditions[stages["condition"]]])
    stages["condition"], stages["opens_condition"] = numbers, True
    stages["begin"][is_new] = model.network.start_time - 1

    names = [f"(time {number})" for number in range(times.shape[1])]
    network, observables = _recording(model, list(map(Symbol, names)), simulates)
    own = len(model.parameters) - schedule.conditions.shape[1]
    added = choice_symbol(_MEASUREMENT).name, *names
    parameters = (*model.parameters[:own], *added, *model.parameters[own:])
    return (
        replace(model, network=network, parameters=parameters, observables=observables),
        schedule._replace(stages=stages, conditions=conditions),
    )


def _recording(
    model: Model, times: list[Symbol], simulates: bool
) -> tuple[Network, dict[str, Formula]]:
    """The network that records for these times, and the observables in terms of its records."""
    stated, lags = model.network, lags_of(model.network)
    records = {
        name: [Symbol(f"{name} (record {number})") for number in range(len(times))]
        for name in stated.species
        if name in lags or name in stated.delayed
    }
    meanings = {name: choice(_MEASUREMENT, own) for name, own in records.items()}
    network = _with_lead(stated, lags)
    noise = {
        name: replace(each, arguments=tuple(substitute(f, meanings) for f in each.arguments))
        for name, each in network.observation_noise.items()
    }
    events = (*network.timed_events, *_recordings(stated, lags, times, records))
    network = replace(network, timed_events=events, observation_noise=noise)
    empty: dict[str, Formula] = {each.name: ZERO for own in records.values() for each in own}
    if simulates:
        network = replace(network, variables=empty | network.variables)  # the clock stays last
    else:  # the moment equations keep the covariances of species alone
        network = replace(network, species=network.species | empty)
    return network, {name: substitute(f, meanings) for name, f in model.observables.items()}


def _recordings(
    stated: Network,
    lags: Mapping[str, Formula],
    times: list[Symbol],
    records: Mapping[str, list[Symbol]],
) -> Iterator[TimedEvent]:
    for number, time in enumerate(times):
        entering: dict[Formula, dict[str, Formula]] = {}
        final: dict[Formula, dict[str, Formula]] = {}
        for name, own in records.items():
            lag, record = lags.get(name, ZERO), own[number]
            value: Formula = Symbol(name)
            if (reaction := stated.delayed.get(name)) and reaction.delay is not None:
                entering.setdefault(call("+", lag, reaction.delay), {})[record.name] = value
                value = call("-", value, record)
            final.setdefault(lag, {})[record.name] = value
        for lag, assignments in (*entering.items(), *final.items()):
            yield TimedEvent("a delay", _on_clock(stated, call("-", time, lag)), assignments)


def _with_lead(stated: Network, lags: Mapping[str, Formula]) -> Network:
    """The network whose molecules pass at once, and which starts one unit of time earlier."""
    start, length = stated.start_time, _length_of_lead(stated)
    from_start = {TIME.name: call("max", TIME, start)}
    network = passing_at_once(stated, Symbol(_IS_SETTLING))
    network, _ = rewrite_formulas(network, {}, lambda f, *_: substitute(f, from_start))
    paces = {lag: f"(pace {i})" for i, lag in enumerate(dict.fromkeys([ZERO, *lags.values()]))}
    reactions = []
    for reaction in network.reactions:
        # By the reaction as it was stated, since its products may now have passed a delay.
        own = next(each for each in stated.reactions if each.name == reaction.name)
        names = {*own.reactants, *own.products} & lags.keys() if own.delay is None else set()
        pace = Symbol(paces[lags[min(names)] if names else ZERO])
        reactions.append(replace(reaction, law=call("*", pace, reaction.law)))

    # An event with no time makes the model undefined, as a negative delay must.
    is_valid = product(*(call(">=", delay, 0) for delay in _delays(stated)))
    first = call("if", is_valid, start - 1, math.nan)
    events = [TimedEvent("a delay", first, {_IS_SETTLING: ZERO})]
    for lag, name in paces.items():
        time = first if stated.steady_state else _on_clock(stated, call("-", start, lag))
        events.append(TimedEvent("a delay", time, {name: length}))
    events.append(TimedEvent("the start", Number(start), dict.fromkeys(paces.values(), ONE)))
    events += (replace(each, time=call("max", each.time, start)) for each in network.timed_events)
    variables = dict.fromkeys([_IS_SETTLING, *paces.values()], ONE if stated.steady_state else ZERO)
    clock = {TIME.name: Number(start - 1)} if network.reads_time else {}
    return replace(
        network,
        reactions=tuple(reactions),
        variables=variables | network.variables | clock,
        timed_events=tuple(events),
        start_time=start - 1,
    )


def _on_clock(stated: Network, time: Formula) -> Formula:
    """Where a time falls once all that lies before the start is fitted into one unit."""
    start = stated.start_time
    earlier = call("+", start, call("/", call("-", time, start), _length_of_lead(stated)))
    return call("if", call("<", time, start), earlier, time)


def _length_of_lead(stated: Network) -> Formula:
    return combine("+", _delays(stated), ZERO)


def _delays(stated: Network) -> list[Formula]:
    return [each.delay for each in stated.reactions if each.delay is not None]
