"""A network's moment equations, as formulas.

With propensities a(x) and changes c, the mean m and the covariance C follow

    dm/dt = f(m) = Σ E[c]·a(m)        dC/dt = J C + C Jᵀ + Σ E[c cᵀ]·a(m),    J = ∂f/∂m.

These are exact where the propensities are linear. Otherwise they are the rate equations and the
linear noise approximation. Division enters the mean as a loss at the rate ln 2 / period.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

from mfabc_hpc.model.algebra import degree, derivative, product
from mfabc_hpc.model.formula import ZERO, Formula, Number, Symbol, call, combine
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import Network, Reaction

Covariance = Callable[[Formula, Formula], Formula]  # of two functions of the species


@dataclass(frozen=True)
class Equations:
    """A model's moment equations.

    The state is the names of `initial`: first those that have a slope, then the variables.
    """

    initial: dict[str, Formula]
    slopes: dict[str, Formula]
    jumps: list[dict[str, Formula]]  # what each timed event sets
    outputs: list[Formula]  # each observable's mean, then its variance among cells


def moment_equations(model: Model, with_variances: bool) -> Equations:
    """The equations of the means, and of the covariances too if asked."""
    network = model.network
    species = list(network.species)
    rates = [_rate(reaction) for reaction in network.reactions]
    flows = list(zip(network.reactions, rates, strict=True))
    drift = {name: _drift(model, flows, name) for name in species}
    pairs = list(combinations_with_replacement(species, 2)) if with_variances else []
    names = {pair: f"covariance {number}" for number, pair in enumerate(pairs)}

    def covariance(f: Formula, g: Formula) -> Formula:
        """The covariance of two functions of the species, to first order."""
        return _sum(
            product(df, dg, Symbol(names.get((a, b)) or names[b, a]))
            for a, df in _gradient(f, species).items()
            for b, dg in _gradient(g, species).items()
        )

    slopes = dict(drift)
    for (a, b), name in names.items():
        noise = _sum(product(_mean_product(reaction, a, b), rate) for reaction, rate in flows)
        slopes[name] = _sum(
            [covariance(drift[a], Symbol(b)), covariance(Symbol(a), drift[b]), noise]
        )

    jumps = []
    for event in network.timed_events:
        # Rounding a function of the counts leaves its mean about where it was.
        exact = {n: f for n, f in event.assignments.items() if not f.symbols.isdisjoint(species)}
        jump = model.rounded(event.assignments) | exact
        for (a, b), name in names.items():
            if a in jump or b in jump:
                jump[name] = covariance(jump.get(a, Symbol(a)), jump.get(b, Symbol(b)))
        jumps.append(jump)

    outputs = []
    for observable in model.observables.values():
        mean = model.without_noise(observable)
        variance: Formula = ZERO
        if with_variances:
            variance = _sum([covariance(mean, mean), average_noise(model, observable, covariance)])
        outputs += [mean, variance]
    initial = {name: model.initial_state.get(name, ZERO) for name in (*slopes, *network.variables)}
    return Equations(initial, slopes, jumps, outputs)


def average_noise(model: Model, observable: Formula, covariance: Covariance) -> Formula:
    """What observation noise adds to an observable's variance, by the law of total variance.

    It is exact where the noise is at most quadratic in the counts, and else that of the mean cell.
    """
    noise, species = noise_of(model, observable), model.network.species.keys()
    if degree(noise, species) != 2:
        return noise
    named = (name for name in species if name in noise.symbols)
    curvature = [covariance(Symbol(name), derivative(noise, name)) for name in named]
    return call("+", noise, call("/", combine("+", curvature, ZERO), 2))


def noise_of(model: Model, observable: Formula) -> Formula:
    """The variance of repeated measurements of one cell."""
    terms = []
    for name in sorted(observable.symbols & model.observation_noise.keys()):
        slope = model.without_noise(derivative(observable, name))
        terms.append(product(slope, slope, model.observation_noise[name].variance))
    return combine("+", terms, ZERO)


def total_rate(network: Network) -> Formula:
    """The events in a unit of time, in a cell with the mean counts."""
    return _sum(map(_rate, network.reactions))


def _rate(reaction: Reaction) -> Formula:
    """The propensity at the means. A mean may lie below 1, so `2 X` takes X²/2, not X(X−1)/2."""
    if not reaction.mass_action:
        return reaction.law
    powers = (
        call("/", call("^", Symbol(name), order), math.factorial(order))
        for name, order in reaction.reactants.items()
    )
    return product(reaction.law, *powers)


def _drift(model: Model, flows: list[tuple[Reaction, Formula]], name: str) -> Formula:
    terms = [product(_mean_change(r, name), rate) for r, rate in flows if name in r.changes]
    division = model.network.division
    if division and name in division.species:
        terms.append(product(call("/", -math.log(2), division.period), Symbol(name)))
    return _sum(terms)


def _mean_change(reaction: Reaction, name: str) -> Formula:
    change = reaction.changes.get(name, 0)
    if reaction.burst is None or change <= 0:
        return Number(float(change))
    return call("*", change, reaction.burst)


def _mean_product(reaction: Reaction, a: str, b: str) -> Formula:
    """E[c_a·c_b]. A geometric burst of mean α has the mean square α(2α − 1)."""
    first, second = _mean_change(reaction, a), _mean_change(reaction, b)
    gains = [reaction.changes.get(name, 0) for name in (a, b)]
    if reaction.burst is not None and min(gains) > 0:
        second = call("-", call("*", 2, second), gains[1])
    return product(first, second)


def _gradient(formula: Formula, names: list[str]) -> Mapping[str, Formula]:
    return {name: derivative(formula, name) for name in names if name in formula.symbols}


def _sum(terms: Iterable[Formula]) -> Formula:
    return combine("+", [term for term in terms if term != ZERO], ZERO)
