"""What a model uses beyond linear reactions, so that each engine can say what it supports.

An engine, or any reasoning about a model, lists the features that it handles in a `Support`, and
all others are refused. A field that is added to one of the network's records counts as a feature
wherever it is set, so nothing can pass over it in silence. To bring it into use, give it a
`Feature`, add it to `_KNOWN_FIELDS`, and list the feature wherever it is handled.
"""

from collections.abc import Iterator
from dataclasses import MISSING, Field, fields
from enum import StrEnum, auto
from typing import Any

from mfabc_hpc.errors import InputError
from mfabc_hpc.model.distributions import Distribution, place_of
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import Division, Network, Reaction, TimedEvent, TriggeredEvent


class Feature(StrEnum):
    """Something that a model may use, and that an engine may or may not handle."""

    DIVISION = auto()
    TRIGGERED_EVENTS = auto()
    ALARMS = auto()  # timed events whose time is worked out anew after each event
    VARIABLES_FROM_COUNTS = auto()  # a timed event sets a variable from the species
    TIMED_EVENTS = auto()
    TIME_DEPENDENCE = auto()  # a formula reads the clock or an input
    BURSTS = auto()
    DELAYS = auto()
    NONLINEARITY = auto()
    EXTRINSIC_NOISE = auto()  # values that each cell draws
    MEASURED_VALUES = auto()  # values that the table gives for each cell
    OBSERVATION_NOISE = auto()
    STEADY_START = auto()


_KNOWN_FIELDS = {
    Network: (
        "species", "reactions", "variables", "division", "timed_events", "triggered_events",
        "start_time", "extrinsic_noise", "observation_noise", "steady_state", "inputs",
    ),
    Reaction: ("name", "reactants", "products", "law", "mass_action", "burst", "delay"),
    Division: ("period", "species"),
    TimedEvent: ("name", "time", "assignments", "just_after"),
    TriggeredEvent: (
        "name", "trigger", "assignments", "fires_at_start", "values_from_trigger_time",
        "persistent",
    ),
    Distribution: ("name", "arguments", "column"),
}  # fmt: skip


class Support:
    """The features that one engine handles. `name` is what a message calls the engine."""

    def __init__(self, name: str, *allowed: Feature) -> None:
        self.name, self.allowed = name, frozenset(allowed)

    def unsupported(self, model: Model) -> dict[str, str]:
        """The model's other features, as `features` gives them."""
        return {name: words for name, words in features(model).items() if name not in self.allowed}

    def obstacle(self, model: Model) -> str | None:
        """Words for the first of the model's other features, if it has any."""
        return next(iter(self.unsupported(model).values()), None)

    def require(self, model: Model) -> None:
        """Raise an `InputError` if the model has any other feature."""
        if obstacle := self.obstacle(model):
            raise InputError(f"{self.name} cannot describe {obstacle}")


def features(model: Model) -> dict[str, str]:
    """Each feature that the model uses, with words for a message that name its first use.

    A key is a `Feature`, or the name of a field that has none yet, such as "Reaction.priority".
    """
    found: dict[str, str] = {}
    for feature, words in (*_unknown_fields(model.network), *_known_features(model)):
        found.setdefault(feature, words)
    return found


def _known_features(model: Model) -> Iterator[tuple[Feature, str]]:
    network = model.network
    if network.division:
        yield Feature.DIVISION, "cell division (model.division)"
    yield from _features_of_events(network)
    if network.reads_time:
        yield Feature.TIME_DEPENDENCE, "formulas that vary with time"
    for reaction in network.reactions:
        if reaction.burst is not None:
            yield Feature.BURSTS, f"the bursts of reaction '{reaction.name}'"
        if reaction.delay is not None:
            yield Feature.DELAYS, f"the delay of reaction '{reaction.name}'"
    if not model.is_linear:
        yield Feature.NONLINEARITY, "a network that is not linear"
    for name, distribution in network.extrinsic_noise.items():
        if distribution.column:
            yield Feature.MEASURED_VALUES, f"a value measured for each cell ({place_of(name)})"
        else:
            yield Feature.EXTRINSIC_NOISE, f"cells that differ ({place_of(name)})"
    for name in model.observation_noise:
        yield Feature.OBSERVATION_NOISE, f"noisy measurements ({place_of(name)})"
    if network.steady_state:
        yield Feature.STEADY_START, "a start in the steady state (model.steady_state)"


def _features_of_events(network: Network) -> Iterator[tuple[Feature, str]]:
    for triggered in network.triggered_events:
        yield Feature.TRIGGERED_EVENTS, f"the event '{triggered.name}', which varies by cell"
    for event in network.timed_events:
        yield Feature.TIMED_EVENTS, f"the event '{event.name}'"
        varying = f"the event '{event.name}', which varies by cell"
        if network.is_alarm(event):
            yield Feature.ALARMS, varying
        for name, value in event.assignments.items():
            if name in network.variables and not value.symbols.isdisjoint(network.species):
                yield Feature.VARIABLES_FROM_COUNTS, varying


def _unknown_fields(network: Network) -> Iterator[tuple[str, str]]:
    records: list[Any] = [network, network.division, *network.reactions, *network.events]
    records += [*network.extrinsic_noise.values(), *network.observation_noise.values()]
    for record in filter(None, records):
        kind = type(record).__name__
        known = next((n for base, n in _KNOWN_FIELDS.items() if isinstance(record, base)), ())
        for each in fields(record):
            if each.name not in known and getattr(record, each.name) != _default_of(each):
                yield f"{kind}.{each.name}", f"the setting '{each.name}' of a {kind.lower()}"


def _default_of(field: Field[Any]) -> object:
    return field.default if field.default_factory is MISSING else field.default_factory()
