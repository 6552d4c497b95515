"""Whether a posterior was shaped by its prior more than by the data."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from mfabc_hpc.data.problem import Problem
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.results import at_natural_limit, at_prior_bound, repeats_prior
from mfabc_hpc.model.algebra import value_of
from mfabc_hpc.model.conditions import network_under
from mfabc_hpc.model.formula import TIME, Formula, Number, substitute
from mfabc_hpc.model.inputs import Input
from mfabc_hpc.model.network import Network
from mfabc_hpc.model.priors import Parameter, cumulative, quantile

LEAST_CHANGE = 0.1  # the largest gap between the prior's and the posterior's cumulatives
# The most draws that may lie within each reach of a bound, in widths of their 90% interval.
# A normal posterior cut off two sd from its centre comes just under both. The short reach clears
# a skewed posterior that comes near the bound, but dies away before it.
MOST_NEAR_BOUND = {1 / 10: 0.03, 1 / 40: 0.006}

STEP = 1e-9  # of the bound or, where that is 0, of the parameter's typical value
# The first count is next to nothing, which uncovers the basal rate in a + b·X and the K in
# X/(K + X). It is not 0, which would hide the k in k·X.
TRIAL_COUNTS = (1e-30, 10.0)
TRIAL_INPUT = Input((0.0,), (1.0,))


def is_logarithmic(parameter: Parameter) -> bool:
    """Whether its draws are binned and drawn on a logarithmic axis."""
    return parameter.prior in ("log-uniform", "log-normal")


def prior_findings(problem: Problem, draws: Mapping[str, np.ndarray]) -> list[Finding]:
    """Where the priors shaped the posterior, by the parameters' equally weighted draws."""
    is_natural = partial(_is_natural_in_any_condition, problem, draws)
    return [
        finding
        for parameter in problem.parameters
        for finding in findings_of_prior(parameter, draws[parameter.name], is_natural)
    ]


def findings_of_prior(
    parameter: Parameter,
    draws: np.ndarray,
    is_natural: Callable[[Parameter, float], bool] = lambda parameter, bound: False,
) -> list[Finding]:
    """Whether one parameter repeats its prior, or presses on a bound of it.

    `is_natural` says whether the model itself ends at a bound.
    """
    if parameter.lower == parameter.upper:
        return []
    ordered = np.sort(draws, axis=None).astype(float)
    probes = quantile(parameter, np.linspace(0.01, 0.99, 99))
    posterior = np.searchsorted(ordered, probes, side="right") / len(ordered)
    if np.abs(posterior - cumulative(parameter, probes)).max() < LEAST_CHANGE:
        return [repeats_prior(parameter.name)]

    bounds = {"lower": parameter.lower, "upper": parameter.upper}
    return [
        at_natural_limit(parameter.name, bound=bound)
        if is_natural(parameter, bound)
        else at_prior_bound(parameter.name, side, bound=bound)
        for side, bound in bounds.items()
        if _presses_on(bound, ordered, is_logarithmic(parameter))
    ]


def _presses_on(bound: float, draws: np.ndarray, logarithmic: bool) -> bool:
    if logarithmic:
        bound, draws = math.log(bound) if bound > 0 else -math.inf, np.log(draws)
    low, high = np.quantile(draws, [0.05, 0.95])
    distances = np.abs(draws - bound)
    return all(
        np.mean(distances <= reach * (high - low)) > most for reach, most in MOST_NEAR_BOUND.items()
    )


def _is_natural_in_any_condition(
    problem: Problem, draws: Mapping[str, np.ndarray], parameter: Parameter, bound: float
) -> bool:
    networks = (network_under(c, problem.network, {})[0] for c in problem.experiment.conditions)
    return any(is_natural_bound(network, draws, parameter, bound) for network in networks)


def is_natural_bound(
    network: Network, draws: Mapping[str, np.ndarray], parameter: Parameter, bound: float
) -> bool:
    """Whether a prior's bound is the model's own, such as a rate's 0 or a probability's 1.

    It is if a small step across it makes a rate, a delay or a count negative, a burst smaller than
    1, or any of them undefined. So is a bound of 0 where the sign makes no difference, as in K².
    The other parameters stay at the medians of their `draws`.
    """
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
    limited += [(each.delay, 0.0) for each in network.reactions if each.delay is not None]
    limited += [(event.time, network.start_time) for event in network.timed_events]
    return limited + ([(network.division.period, 0.0)] if network.division else [])


def _value(formula: Formula) -> float:
    """A formula's number, or −∞ where it is undefined, as the root of a negative number is."""
    value = value_of(formula, dict.fromkeys(formula.symbols, TRIAL_INPUT))
    return -math.inf if math.isnan(value) else value
