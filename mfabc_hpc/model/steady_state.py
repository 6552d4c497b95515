"""A network as it is before the start, while its cells come to their steady state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mfabc_hpc.common.limits import MAX_SETTLING_SPECIES
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import TIME, Formula, Number, Symbol, call, substitute
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import Network


def held(network: Network) -> Network:
    """With no event, and with the clock and every variable held at its first value."""
    clock = {TIME.name: Number(float(network.start_time))}
    values = {name: substitute(value, clock) for name, value in network.variables.items()} | clock
    reactions = tuple(replace(r, law=substitute(r.law, values)) for r in network.reactions)
    return replace(
        network,
        reactions=reactions,
        variables={},
        timed_events=(),
        triggered_events=(),
        observation_noise={},
        steady_state=False,
        inputs=(),
    )


def of_one_cell(model: Model) -> Model:
    """The held network, where a cell's own values are the last parameters."""
    network = held(model.network)
    return Model(
        replace(network, extrinsic_noise={}), (*model.parameters, *network.extrinsic_noise), {}
    )


def push_names(network: Network) -> tuple[str, ...]:
    return tuple(f"(push {index})" for index in range(len(network.reactions)))


def pushed(network: Network, factors: Sequence[str]) -> Network:
    """Each rate gets a factor. Whatever a push brings about, the cells could reach by chance."""
    reactions = tuple(
        replace(reaction, law=call("*", Symbol(factor), reaction.law))
        for reaction, factor in zip(network.reactions, factors, strict=True)
    )
    return replace(network, reactions=reactions)


def check_steady_state(network: Network) -> None:
    """Refuse what rules out a steady start, whatever the parameters."""
    if not network.steady_state:
        return
    for event in network.triggered_events:
        raise InputError(
            f"model.steady_state: cannot be used with the event {quoted(event.name)}, whose "
            "trigger could fire before the start"
        )
    if len(network.species) > MAX_SETTLING_SPECIES:
        raise InputError(f"model.steady_state: allows at most {MAX_SETTLING_SPECIES} species")


def formulas_of(network: Network) -> Iterator[Formula]:
    """Those that shape the law of a held network's counts."""
    yield from network.species.values()
    for reaction in network.reactions:
        yield from (reaction.law, reaction.burst) if reaction.burst else (reaction.law,)
    if network.division:
        yield network.division.period
