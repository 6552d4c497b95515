"""The exact steady state of a network whose molecules only arrive, convert and leave, each alone.

Conversions join species into groups. The counts of a group that molecules enter or leave are
independent and Poisson, and those of a closed group are multinomial (Jahnke and Huisinga, J Math
Biol 54:1, 2007). By the Markov chain tree theorem, the means are in proportion to the summed
weights of the spanning trees that lead to each species. That needs no subtraction, so it is
accurate however far apart the rates lie.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from itertools import product as every_choice

from mfabc_hpc.model.algebra import product, with_zeros
from mfabc_hpc.model.distributions import Distribution, steady_name
from mfabc_hpc.model.features import Feature, Support
from mfabc_hpc.model.formula import ZERO, Call, Formula, Number, Symbol, call, combine, substitute
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.steady_state import held

# A burst, or a rate that is not linear, still rules the law out if it acts before the start.
STATIONARY_LAW = Support(
    "the exact stationary law",
    Feature.ALARMS, Feature.VARIABLES_FROM_COUNTS, Feature.TIMED_EVENTS, Feature.TIME_DEPENDENCE,
    Feature.BURSTS, Feature.NONLINEARITY, Feature.EXTRINSIC_NOISE, Feature.OBSERVATION_NOISE,
    Feature.STEADY_START, Feature.MEASURED_VALUES,
)  # fmt: skip

_OUTSIDE = ""  # where molecules come from and go to
_MOST_CHOICES, _MOST_TERMS = 5_000, 20_000  # past these, a burn-in takes over

Rates = dict[str, dict[str, Formula]]  # by where a molecule is, and then by where it goes


def with_drawn_start(model: Model, conditions: Iterable[Sequence[float]]) -> Model | None:
    """The same model with no steady state left to reach, if its counts can be drawn from that.

    Each condition gives values to the model's last parameters.
    """
    network = model.network
    if not network.steady_state or STATIONARY_LAW.obstacle(model):
        return None
    if (rates := _rates(model)) is None:
        return None
    may_be_zero = {name for name, each in network.extrinsic_noise.items() if _may_be_zero(each)}
    draws: dict[str, Distribution] = {}
    counts = dict(network.species)
    for group in _groups(rates):
        is_open = any(_OUTSIDE in rates[name] or name in rates[_OUTSIDE] for name in group)
        if not (weights := _tree_weights(rates, [*group, _OUTSIDE] if is_open else group)):
            return None
        divisor = weights.pop(_OUTSIDE) if is_open else _sum(list(weights.values()))
        for values in conditions:
            last = zip(reversed(model.parameters), reversed(values), strict=False)
            numbers = {name: Number(float(value)) for name, value in last}
            if _may_vanish(substitute(divisor, numbers), may_be_zero):
                return None
        if is_open:
            for name, weight in weights.items():
                draws[_drawn(name).name] = Distribution("poisson", (call("/", weight, divisor),))
                counts[name] = _drawn(name)
        else:
            counts |= _multinomial(_sum([model.initial_state[n] for n in group]), weights, draws)
    extrinsic_noise = network.extrinsic_noise | draws
    started = replace(network, species=counts, extrinsic_noise=extrinsic_noise, steady_state=False)
    return replace(model, network=started)


def _may_be_zero(value: Distribution) -> bool:
    if not value.column:
        return value.is_whole
    least = value.by_key["lower"]
    return not (isinstance(least, Number) and least.value > 0)


def _drawn(species: str) -> Symbol:
    return Symbol(steady_name(species))


def _multinomial(
    total: Formula, weights: Mapping[str, Formula], draws: dict[str, Distribution]
) -> dict[str, Formula]:
    """The counts. Each but the last is binomial in what is left, and is added to `draws`."""
    names, counts = list(weights), {}
    for index, name in enumerate(names[:-1]):
        rest = _sum([weights[later] for later in names[index:]])
        chance = call("min", call("/", weights[name], rest), 1)
        if index:  # the first ones may take every molecule
            chance = call("if", rest, chance, 0)
        counts[name] = drawn = _drawn(name)
        draws[drawn.name] = Distribution("binomial", (total, chance))
        total = call("-", total, drawn)
    return counts | {names[-1]: total}


def _rates(model: Model) -> Rates | None:
    """The rates at which one molecule moves, or None if the network is of another kind."""
    network = held(model.network)
    propensities = Model(network, model.parameters, {}).propensities
    acting = [
        (reaction, propensity)
        for reaction, propensity in zip(network.reactions, propensities, strict=True)
        if reaction.changes and with_zeros(propensity.constant, set()) != ZERO
    ]
    changing = {name for reaction, _ in acting for name in reaction.changes}
    fixed = {name: model.initial_state[name] for name in network.species if name not in changing}
    rates: Rates = {name: {} for name in (_OUTSIDE, *network.species)}
    for reaction, propensity in acting:
        by_change = {change: name for name, change in reaction.changes.items()}
        origin, goal = by_change.get(-1, _OUTSIDE), by_change.get(1, _OUTSIDE)
        varying = [factor for factor in propensity.factors if factor.symbols & changing]
        if (
            reaction.burst is not None
            or len({origin, goal} - {_OUTSIDE}) != len(reaction.changes)
            or varying != ([Symbol(origin)] if origin else [])
        ):
            return None
        others = (substitute(f, fixed) for f in propensity.factors if f not in varying)
        rate = product(propensity.constant, *others)
        rates[origin][goal] = call("+", rates[origin].get(goal, ZERO), rate)
    return rates


def _groups(rates: Rates) -> list[list[str]]:
    species = [name for name in rates if name != _OUTSIDE]
    group_of = {name: {name} for name in species}
    for origin in species:
        for goal in rates[origin].keys() - {_OUTSIDE}:
            joined = group_of[origin] | group_of[goal]
            group_of |= dict.fromkeys(joined, joined)
    ordered = (tuple(n for n in species if n in group_of[name]) for name in species)
    return list(map(list, dict.fromkeys(ordered)))


def _tree_weights(rates: Rates, places: list[str]) -> dict[str, Formula] | None:
    """The summed weights of the trees that lead to each place, or None if there are too many."""
    ways = {origin: [goal for goal in rates[origin] if goal in places] for origin in places}
    if math.prod(max(1, len(goals)) for goals in ways.values()) > _MOST_CHOICES:
        return None
    weights = {
        root: _sum(
            [product(*(rates[a][b] for a, b in tree.items())) for tree in _trees(ways, root)]
        )
        for root in places
    }
    return weights if sum(weight.size for weight in weights.values()) <= _MOST_TERMS else None


def _trees(ways: Mapping[str, list[str]], root: str) -> Iterator[dict[str, str]]:
    """Each choice of one way out of every other place, by which all come to the root."""
    others = [place for place in ways if place != root]
    for goals in every_choice(*(ways[place] for place in others)):
        tree, reached = dict(zip(others, goals, strict=True)), set(others)
        for _ in others:
            reached = {tree[place] for place in reached} - {root}
        if not reached:
            yield tree


def _may_vanish(formula: Formula, names: Set[str]) -> bool:
    """Whether a rate is 0 for more than a chance value of a parameter, or where `names` are."""
    match formula:
        case Call("+" | "max", parts):
            return all(_may_vanish(part, names) for part in parts)
        case Call("*" | "-" | "min", parts):
            return any(_may_vanish(part, names) for part in parts)
        case Call("/" | "^" | "sqrt" | "log" | "neg", (first, *_)):
            return _may_vanish(first, names)
        case Call(operation, _):
            return operation != "exp"
    return formula == ZERO or not formula.symbols.isdisjoint(names)


def _sum(terms: Sequence[Formula]) -> Formula:
    return combine("+", terms, ZERO)
