"""Fixed delays, for species on which nothing depends.

Nothing that follows such a delay acts on what comes before it. So if its rates are constant, it
does just what it would do with no delay, only later by its *lag*: the sum of the delays before it.
"""

from collections import Counter
from collections.abc import Iterator, Set
from dataclasses import replace

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import ONE, TIME, ZERO, Formula, call
from mfabc_hpc.model.network import Network, Reaction


def lags_of(network: Network) -> dict[str, Formula]:
    """The lag of each species that follows a delay.

    Raises:
        InputError: If a species has no single lag, as in delayed feedback.
    """
    group_of = _groups(network)
    entries = [(r, name) for r in network.delayed.values() for name in r.products]
    following = {name for _, product in entries for name in group_of[product]}
    lags: dict[str, Formula] = {}
    while entries:
        ready = [e for e in entries if (following - lags.keys()).isdisjoint(e[0].reactants)]
        if not ready:
            raise _refusal(
                entries[0][0],
                f"{quoted(entries[0][1])} acts on what comes before the delay, or is also made or "
                "changed by it with no delay",
            )
        reaction, product = ready[0]
        assert reaction.delay is not None
        (reactant,) = reaction.reactants
        lag = call("+", lags.get(reactant, ZERO), reaction.delay)
        if lags.get(product, lag) != lag:
            raise _refusal(reaction, f"{quoted(product)} also follows a delay of another length")
        lags |= dict.fromkeys(group_of[product], lag)
        entries.remove(ready[0])
    return {name: lags[name] for name in network.species if name in lags}


def _groups(network: Network) -> dict[str, set[str]]:
    """For each species, all those that reactions with no delay join it to."""
    group_of = {name: {name} for name in network.species}
    for reaction in (each for each in network.reactions if each.delay is None):
        names = _names_in(reaction) & group_of.keys()
        joined = set[str]().union(*(group_of[name] for name in names))
        group_of |= dict.fromkeys(joined, joined)
    return group_of


def _names_in(reaction: Reaction) -> set[str]:
    return {*reaction.reactants, *reaction.products, *reaction.law.symbols}


def passing_at_once(network: Network, is_settling: Formula = ONE) -> Network:
    """The network in which molecules pass each delay at once, and a delayed species counts them.

    Only differences of such a count matter. So that it has a steady state too, it forgets at the
    rate 1/delay, times `is_settling`.
    """
    delayed = network.delayed

    def passed(products: dict[str, int]) -> dict[str, int]:
        found = Counter(products)
        for name in (name for name in products if name in delayed):
            for later, count in passed(delayed[name].products).items():
                found[later] += products[name] * count
        return dict(found)

    reactions = []
    for each in network.reactions:
        if each.delay is None:
            reactions.append(replace(each, products=passed(each.products)))
        elif network.steady_state:
            rate = call("if", call(">", each.delay, 0), call("/", 1, each.delay), 1)
            law = call("*", is_settling, rate)
            reactions.append(replace(each, products={}, law=law, delay=None))
    return replace(network, reactions=tuple(reactions))


def check_delays(network: Network) -> None:
    """Refuse the delays of a resolved network that could not be simulated exactly."""
    for reaction in (each for each in network.reactions if each.delay is not None):
        for cause in _obstacles_to_delay(network, reaction):
            raise _refusal(reaction, cause)
    if network.delayed:
        for cause in _obstacles_to_lag(network, lags_of(network).keys()):
            raise InputError(f"model: {cause}, which is not supported. {_REMEDY}")


def _obstacles_to_delay(network: Network, delayed: Reaction) -> Iterator[str]:
    (name,) = delayed.reactants
    if network.division:
        yield "the cells divide (model.division)"
    if network.species[name] != ZERO:
        yield f"{quoted(name)} does not start at 0, and the ages of those molecules are not known"
    for other in (each for each in network.reactions if each is not delayed):
        if name in other.reactants or name in other.law.symbols:
            yield f"reaction {quoted(other.name)} depends on {quoted(name)}"
    for event, names in _names_by_event(network):
        if name in names:
            yield f"event {quoted(event)} reads or sets {quoted(name)}"


def _obstacles_to_lag(network: Network, following: Set[str]) -> Iterator[str]:
    for reaction in (r for r in network.reactions if not following.isdisjoint(_names_in(r))):
        place = f"reaction {quoted(reaction.name)} follows a delay, and"
        if TIME.name in reaction.law.symbols:
            yield f"{place} its rate varies with time"
        if not reaction.law.symbols.isdisjoint(network.variables):
            yield f"{place} an event changes its rate"
    for event, names in _names_by_event(network):
        for name in sorted(names & following):
            yield f"{quoted(name)} follows a delay, and event {quoted(event)} reads or sets it"


def _names_by_event(network: Network) -> Iterator[tuple[str, set[str]]]:
    for event in network.events:
        yield (
            event.name,
            set(event.assignments).union(*(value.symbols for value in event.assignments.values())),
        )
    for triggered in network.triggered_events:
        yield triggered.name, set(triggered.trigger.symbols)


_REMEDY = "Model the delay as a chain of reactions with rates."


def _refusal(reaction: Reaction, cause: str) -> InputError:
    return InputError(
        f"model: the delay of reaction {quoted(reaction.name)} is not supported, because {cause}. "
        + _REMEDY
    )
