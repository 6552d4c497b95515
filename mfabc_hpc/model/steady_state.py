"""A network as it is before the start, while its cells come to their steady state.

The cells settle under the rates of just before the start. So a stimulus that begins at the start,
by an event, a step of an input or a comparison with the time, has no part in their steady state.
"""

from collections.abc import Iterable, Iterator, Sequence, Set
from dataclasses import replace

from mfabc_hpc.common.limits import MAX_SETTLING_SPECIES
from mfabc_hpc.common.tolerance import RELATIVE_TOLERANCE
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.algebra import may_be_negative
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.formula import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Call,
    Formula,
    Number,
    Symbol,
    call,
    substitute,
)
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import Network, TimedEvent

_HAS_STARTED = Symbol("(has started)")
_JUMPING = {*COMPARISONS, "floor", "ceil", "round"}
_INSTANT = 1e-9  # short beside any experiment, but not lost in a sum such as time + 86400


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


def just_before(time: float) -> float:
    """The time an instant earlier, by more than rounding."""
    return time - _INSTANT - 10 * RELATIVE_TOLERANCE * abs(time)


def with_past(network: Network, conditions: Iterable[Condition]) -> Network:
    """The network, with each part of a rate that jumps at the start held back until an event then.

    Before the start, every engine stops the clock at the start and holds the variables at their
    first values. That gives the rest of a rate its value of just before the start.
    """
    if not (network.steady_state and network.reads_time):
        return network
    start = network.start_time
    stepping = {
        name
        for condition in conditions
        for name, given in condition.inputs.items()
        if given.interpolation == "step" and not given.is_constant(just_before(start), start)
    }
    reactions = tuple(replace(r, law=_law(r.law, network, stepping)) for r in network.reactions)
    if reactions == network.reactions:
        return network
    event = TimedEvent("the start", Number(start), {_HAS_STARTED.name: ONE})
    return replace(
        network,
        reactions=reactions,
        variables={_HAS_STARTED.name: ZERO, **network.variables},  # the clock stays last
        timed_events=(*network.timed_events, event),
    )


def _law(law: Formula, network: Network, stepping: Set[str]) -> Formula:
    """One that was negative before the start, such as k * floor(time / 24), is not held back."""
    held_back = _held_back(law, network.start_time, stepping)
    # Whatever the counts, so that the law stays a polynomial in them.
    past = {_HAS_STARTED.name: ZERO, **dict.fromkeys(network.species, ONE)}
    before = _at(substitute(held_back, past), network.start_time)
    if held_back == law or not may_be_negative(before):
        return held_back
    is_released = call("or", _HAS_STARTED, call("<", before, ZERO))
    return substitute(held_back, {_HAS_STARTED.name: is_released})


def _held_back(formula: Formula, start: float, stepping: Set[str]) -> Formula:
    """`stepping` names the inputs that have a step at the start."""
    if not isinstance(formula, Call) or TIME.name not in formula.symbols:
        return formula
    operation, arguments = formula.operation, formula.arguments
    is_stepping = operation == "input" and not formula.symbols.isdisjoint(stepping)
    if operation not in _JUMPING and not is_stepping:
        return call(operation, *(_held_back(each, start, stepping) for each in arguments))
    before = call(operation, *(_value_before(each, start) for each in arguments))
    return formula if before == _at(formula, start) else call("if", _HAS_STARTED, formula, before)


def _value_before(formula: Formula, start: float) -> Formula:
    """What has no value before the start, such as sqrt(time), keeps the one that it has then."""
    if TIME.name not in formula.symbols:
        return formula
    earlier = _at(formula, just_before(start))
    return call("if", call("==", earlier, earlier), earlier, _at(formula, start))


def _at(formula: Formula, time: float) -> Formula:
    return substitute(formula, {TIME.name: Number(float(time))})


def stays_steady(model: Model, condition: Condition, end: float) -> bool:
    """Whether nothing disturbs the steady state under this condition, up to the time `end`."""
    model = model.under(condition)
    network = model.network
    if any(not isinstance(e.time, Number) or e.time.value <= end for e in network.timed_events):
        return False
    begin = just_before(network.start_time)

    def varies(formula: Formula) -> bool:
        match formula:
            case Call("input", (Symbol(name), _)):
                return not condition.inputs[name].is_constant(begin, end)
            case Call(_, arguments):
                return any(map(varies, arguments))
        return formula == TIME

    formulas = [*formulas_of(network), *model.observables.values()]
    formulas += [f for noise in model.observation_noise.values() for f in noise.arguments]
    return not any(varies(formula) for formula in formulas if TIME.name in formula.symbols)


def held(network: Network) -> Network:
    """The network with no event, and with the clock and every variable at its first value."""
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
    """The names of the factors that `pushed` takes, one for each reaction."""
    return tuple(f"(push {index})" for index in range(len(network.reactions)))


def pushed(network: Network, factors: Sequence[str]) -> Network:
    """The network with a factor on each rate, to push cells to states that chance could reach."""
    reactions = tuple(
        replace(reaction, law=call("*", Symbol(factor), reaction.law))
        for reaction, factor in zip(network.reactions, factors, strict=True)
    )
    return replace(network, reactions=reactions)


def formulas_of(network: Network) -> Iterator[Formula]:
    """The formulas that shape the law of a held network's counts."""
    yield from network.species.values()
    for reaction in network.reactions:
        yield from (reaction.law, reaction.burst) if reaction.burst else (reaction.law,)
    if network.division:
        yield network.division.period
