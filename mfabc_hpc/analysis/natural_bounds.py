"""Whether a prior's bound is the model's own, such as a rate's 0 or a probability's 1.

A bound is natural if a small step across it makes a rate or a count negative, a burst smaller than
1, or any of them undefined. So is a bound of 0 where the sign makes no difference, as in K².
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from mfabc_hpc.problem.algebra import value_of
from mfabc_hpc.problem.conditions import network_under
from mfabc_hpc.problem.formula import TIME, Formula, Number, substitute
from mfabc_hpc.problem.inputs import Input
from mfabc_hpc.problem.network import Network
from mfabc_hpc.problem.statement import Parameter, Problem

STEP = 1e-9  # of the bound or, where that is 0, of the parameter's typical value
# The first count is next to nothing, which uncovers the basal rate in a + b·X and the K in
# X/(K + X). It is not 0, which would hide the k in k·X.
TRIAL_COUNTS = (1e-30, 10.0)
TRIAL_INPUT = Input((0.0,), (1.0,))


def is_natural_in_any_condition(
    problem: Problem, draws: Mapping[str, np.ndarray], parameter: Parameter, bound: float
) -> bool:
    networks = (network_under(c, problem.network, {})[0] for c in problem.experiment.conditions)
    return any(is_natural_bound(network, draws, parameter, bound) for network in networks)


def is_natural_bound(
    network: Network, draws: Mapping[str, np.ndarray], parameter: Parameter, bound: float
) -> bool:
    """The other parameters stay at the medians of their `draws`."""
    medians = {name: float(np.median(values)) for name, values in draws.items()}
    typical = abs(medians[parameter.name]) or 1.0

    def margins_at(value: float) -> list[float]:
        return list(_margins(network, medians | {parameter.name: value}))

    outwards = -1 if bound == parameter.lower else 1
    if parameter.prior == "integer":
        inside, outside = bound, bound + outwards
    else:
        step = outwards * STEP * (abs(bound) or typical)
        inside, outside = bound - step, bound + step
    pairs = zip(margins_at(inside), margins_at(outside), strict=True)
    if any(before >= 0 > after for before, after in pairs):
        return True
    return bound == 0 and margins_at(-typical) == margins_at(typical) != margins_at(2 * typical)


def _margins(network: Network, parameters: Mapping[str, float]) -> Iterator[float]:
    """How far each limited quantity is above its limit, in trial states before and after events."""
    limited = _limited_quantities(network)
    for count in TRIAL_COUNTS:
        state: dict[str, Formula] = {name: Number(value) for name, value in parameters.items()}
        state |= dict.fromkeys(network.species, Number(count))
        state |= {name: substitute(value, state) for name, value in network.variables.items()}
        state[TIME.name] = Number(network.start_time + count)
        for assignments in ({}, *(event.assignments for event in network.events)):
            changed = state | {name: substitute(new, state) for name, new in assignments.items()}
            yield from (_value(substitute(formula, changed)) - least for formula, least in limited)
            yield from (_value(changed[name]) for name in assignments if name in network.species)


def _limited_quantities(network: Network) -> list[tuple[Formula, float]]:
    """Each formula, with the least value that makes sense for it."""
    limited = [(initial_count, 0.0) for initial_count in network.species.values()]
    limited += [(reaction.law, 0.0) for reaction in network.reactions]
    limited += [(reaction.burst, 1.0) for reaction in network.reactions if reaction.burst]
    limited += [(event.time, network.start_time) for event in network.timed_events]
    return limited + ([(network.division.period, 0.0)] if network.division else [])


def _value(formula: Formula) -> float:
    """What is undefined, such as the root of a negative number, does not fold into a number."""
    value = value_of(formula, dict.fromkeys(formula.symbols, TRIAL_INPUT))
    return -math.inf if math.isnan(value) else value
