"""The tables that state a model, parsed but not yet resolved."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mfabc_hpc.common.limits import MAX_COUNT, MAX_INFERRED_PARAMETERS, MAX_MASS_ACTION_ORDER
from mfabc_hpc.common.wording import quoted, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings import run_file as notes
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.distributions import ARGUMENTS, Distribution, breaches, measured_name, place_of
from mfabc_hpc.model.formula import ZERO, Formula, Number, Symbol
from mfabc_hpc.model.formula_text import (
    format_equation,
    format_number,
    parse_equation,
    parse_formula,
)
from mfabc_hpc.model.network import Division, Network, Reaction, TimedEvent, TriggeredEvent
from mfabc_hpc.model.priors import SHAPE_KEYS, Parameter
from mfabc_hpc.model.steady_state import check_steady_state
from mfabc_hpc.readers.files import find_file
from mfabc_hpc.readers.sbml import read_sbml

Events = Sequence[TimedEvent | TriggeredEvent]
_COMMON_KEYS = ("prior", "lower", "upper", "start", "reference")
_LOG_NORMAL_SYNONYMS = {"mean": "mu", "sd": "sigma"}


@dataclass
class StatedModel:
    """A model whose formulas may still name any parameter.

    Attributes:
        outputs: What is observed where `data.observe` says nothing.
        constants: SBML's parameters, which are worked out once, at the start.
        rules: The targets of SBML's rules, which nothing else may set.
        formulas: The parameters that the run file states by a number or a formula. They follow
            whatever they depend on as it changes.
        conditions: Those that `[conditions]` names.
        varied: The parameters and species that conditions set.
        condition_symbols: The symbols to which each condition gives values.
        condition_formulas: What `[conditions]` states, by its place in a message.
        alarm_times: The times of SBML's timed events that other events may move.
        derived: `[derived]`, which is reported, and is no part of the model.
    """

    network: Network
    outputs: tuple[str, ...]
    is_sbml: bool = False
    constants: dict[str, Formula] = field(default_factory=dict)
    rules: dict[str, Formula] = field(default_factory=dict)
    formulas: dict[str, Formula] = field(default_factory=dict)
    inferred: dict[str, Parameter] = field(default_factory=dict)
    observables: dict[str, Formula] = field(default_factory=dict)
    inputs: list[str] = field(default_factory=list)
    conditions: tuple[Condition, ...] = ()
    varied: list[str] = field(default_factory=list)
    condition_symbols: list[str] = field(default_factory=list)
    condition_formulas: dict[str, Formula] = field(default_factory=dict)
    alarm_times: frozenset[Formula] = frozenset()
    derived: dict[str, Formula] = field(default_factory=dict)

    @property
    def state(self) -> dict[str, Formula]:
        """The species and variables, with their initial values."""
        return self.network.species | self.network.variables


def read_model(tables: dict[str, Any], folder: Path, findings: list[Finding]) -> StatedModel:
    """The model that validated tables state, before its conditions are worked in."""
    table = tables["model"]
    given = tables.get("parameters", {})
    events = [_read_event(event, index) for index, event in enumerate(table.get("events", ()))]
    if "sbml" in table:
        model = _read_sbml(tables, events, folder, findings)
    else:
        model = _read_reactions(table, events)
    for name, value in given.items():
        _add_parameter(model, name, value, findings)
    if len(model.inferred) > MAX_INFERRED_PARAMETERS:
        raise InputError(f"parameters: more than {MAX_INFERRED_PARAMETERS} are inferred")
    for name in tables.get("inputs", ()):
        _add_input(model, name)
    network = model.network
    model.network = replace(
        network,
        division=_read_division(table["division"], network) if "division" in table else None,
        start_time=table.get("start_time", network.start_time),
        steady_state=table.get("steady_state", False),
    )
    check_steady_state(model.network)
    model.observables, observation_noise = _read_observables(
        tables.get("data", {}).get("observe"), model
    )
    extrinsic_noise = _read_extrinsic_noise(tables.get("cells", {}), model)
    model.network = replace(
        model.network, extrinsic_noise=extrinsic_noise, observation_noise=observation_noise
    )
    model.derived = {
        name: stated_formula(value, f"derived.{name}")
        for name, value in tables.get("derived", {}).items()
    }
    return model


def stated_formula(value: str | float, place: str) -> Formula:
    """A run file gives a formula as text or as a number."""
    return parse_formula(value, place) if isinstance(value, str) else Number(value)


def _read_sbml(
    tables: dict[str, Any], events: Events, folder: Path, findings: list[Finding]
) -> StatedModel:
    table = tables["model"]
    for key in ("species", "reactions"):
        if key in table:
            raise InputError(f"model.{key}: cannot be given together with model.sbml")
    varied = [tables.get("data", {}).get("conditions", ()), *tables.get("conditions", {}).values()]
    sbml = read_sbml(
        find_file(table["sbml"], folder, "model.sbml"),
        start_time=table.get("start_time", 0.0),
        steady_state=table.get("steady_state", False),
        molecules_per_unit=table.get("molecules_per_unit"),
        given=set().union(tables.get("inputs", ()), tables.get("parameters", ()), *varied),
        events=events,
    )
    findings.extend(sbml.findings)
    return StatedModel(
        sbml.network,
        sbml.outputs,
        is_sbml=True,
        constants=dict(sbml.parameters),
        rules=dict(sbml.quantities),
        alarm_times=sbml.alarm_times,
    )


def _read_reactions(table: dict[str, Any], events: Events) -> StatedModel:
    if "molecules_per_unit" in table:
        raise InputError("model.molecules_per_unit: converts an SBML file, so it needs model.sbml")
    for key in ("species", "reactions"):
        if key not in table:
            raise InputError(f"model.{key}: is missing; give species and reactions, or sbml")
    species = {
        name: stated_formula(count, f"model.species.{name}")
        for name, count in table["species"].items()
    }
    reactions: dict[str, Reaction] = {}
    for index, entry in enumerate(table["reactions"]):
        reaction = _read_reaction(entry, species, f"model.reactions.{index}")
        while reaction.name in reactions:
            reaction = replace(reaction, name=f"{reaction.name} (number {index})")
        reactions[reaction.name] = reaction
    network = Network(
        species,
        tuple(reactions.values()),
        timed_events=tuple(each for each in events if isinstance(each, TimedEvent)),
        triggered_events=tuple(each for each in events if isinstance(each, TriggeredEvent)),
    )
    return StatedModel(network, outputs=tuple(species))


def _read_reaction(entry: dict[str, Any], species: Collection[str], place: str) -> Reaction:
    reactants, products = parse_equation(entry["equation"], f"{place}.equation")
    _check_species(reactants | products, species, f"{place}.equation")
    name = entry.get("name", format_equation(reactants, products))
    if "delay" in entry:
        _check_delayed(entry, reactants, products, place)
        delay = stated_formula(entry["delay"], f"{place}.delay")
        return Reaction(name, reactants, products, ZERO, mass_action=True, delay=delay)
    if ("rate" in entry) == ("propensity" in entry):
        raise InputError(f"{place}: give either rate (mass action) or propensity (the whole law)")
    law = "rate" if "rate" in entry else "propensity"
    reaction = Reaction(
        name,
        reactants,
        products,
        law=stated_formula(entry[law], f"{place}.{law}"),
        mass_action=law == "rate",
        burst=stated_formula(entry["burst"], f"{place}.burst") if "burst" in entry else None,
    )
    if reaction.mass_action and max(reactants.values(), default=0) > MAX_MASS_ACTION_ORDER:
        raise InputError(
            f"{place}: mass action takes at most {MAX_MASS_ACTION_ORDER} molecules of a reactant; "
            "give a propensity"
        )
    gaining = sum(change > 0 for change in reaction.changes.values())
    if reaction.burst is not None and gaining != 1:
        raise InputError(
            f"{place}.burst: a burst needs exactly one species that gains, "
            f"and {quoted(entry['equation'])} has {gaining}"
        )
    return reaction


def _check_delayed(
    entry: dict[str, Any], reactants: dict[str, int], products: dict[str, int], place: str
) -> None:
    for key in (key for key in ("rate", "propensity", "burst") if key in entry):
        raise InputError(
            f"{place}.delay: cannot be given together with {key}; let this reaction make an "
            'intermediate, and give the delay to another, such as "nascent -> mature"'
        )
    if list(reactants.values()) != [1] or reactants.keys() & products:
        raise InputError(
            f"{place}.delay: needs one molecule that converts or leaves, as in "
            f'"nascent -> mature", not {quoted(entry["equation"])}'
        )


def _check_species(names: Collection[str], species: Collection[str], place: str) -> None:
    for name in names:
        if name not in species:
            raise InputError(
                f"{place}: {quoted(name)} is not one of the model's species"
                + suggestion(name, species)
            )


def _read_division(table: dict[str, Any], network: Network) -> Division:
    species = tuple(dict.fromkeys(table.get("species", network.species)))
    _check_species(species, network.species, "model.division.species")
    return Division(stated_formula(table["period"], "model.division.period"), species)


def _read_event(table: dict[str, Any], index: int) -> TimedEvent | TriggeredEvent:
    place = f"model.events.{index}"
    if ("time" in table) == ("trigger" in table):
        raise InputError(f'{place}: give either a time, or a trigger such as "X >= 100"')
    name = table.get("name", place)
    assignments = {
        key: stated_formula(value, f"{place}.set.{key}") for key, value in table["set"].items()
    }
    if "time" in table:
        return TimedEvent(name, stated_formula(table["time"], f"{place}.time"), assignments)
    trigger = stated_formula(table["trigger"], f"{place}.trigger")
    if not trigger.symbols:
        raise InputError(f'{place}.trigger: never changes; compare a count, as in "X >= 100"')
    return TriggeredEvent(name, trigger, assignments)


def _add_parameter(model: StatedModel, name: str, value: Any, findings: list[Finding]) -> None:
    place = f"parameters.{name}"
    _check_is_free(model, name, place)
    if isinstance(value, dict):
        model.inferred[name] = _read_parameter(name, value, findings)
    else:
        model.formulas[name] = stated_formula(value, place)


def _add_input(model: StatedModel, name: str) -> None:
    """An input may take the place of an SBML parameter."""
    taken = model.state, model.rules, model.formulas, model.inferred, model.network.extrinsic_noise
    if any(name in names for names in taken):
        raise InputError(f"inputs.{name}: is also the name of a species or parameter; rename one")
    model.constants.pop(name, None)
    model.inputs.append(name)


def _check_is_free(model: StatedModel, name: str, place: str) -> None:
    if name in model.rules:
        raise InputError(f"{place}: an SBML rule defines it; set the parameters of that rule")
    if name in model.network.species and not model.is_sbml:
        raise InputError(f"{place}: is also the name of a species; rename one of them")


def _read_parameter(name: str, table: dict[str, Any], findings: list[Finding]) -> Parameter:
    place = f"parameters.{name}"
    prior = table["prior"]
    if prior == "log-normal" and table.keys() & _LOG_NORMAL_SYNONYMS:
        table = _with_log_normal_keys(table, place)
        findings.append(notes.log_normal_keys(name))
    needed = SHAPE_KEYS[prior] or ("lower", "upper")
    takes = f"the {prior} prior takes {' and '.join(needed)}"
    for key in table:
        if key not in _COMMON_KEYS + needed:
            raise InputError(f"{place}.{key}: does not apply; {takes}")
    for key in needed:
        if key not in table:
            raise InputError(f"{place}.{key}: is missing; {takes}")
    parameter = Parameter(
        name,
        prior,
        lower=table.get("lower", -math.inf if prior == "normal" else 0.0),
        upper=table.get("upper", math.inf),
        shape=tuple(table[key] for key in SHAPE_KEYS[prior]),
        start=table.get("start"),
        reference=table.get("reference"),
    )
    _check_bounds(parameter, place)
    _check_start(parameter, place)
    return parameter


def _with_log_normal_keys(table: dict[str, Any], place: str) -> dict[str, Any]:
    for synonym, key in _LOG_NORMAL_SYNONYMS.items():
        if synonym in table and key in table:
            raise InputError(f"{place}: {synonym} and {key} mean the same; give one")
    return {_LOG_NORMAL_SYNONYMS.get(key, key): value for key, value in table.items()}


def _check_bounds(parameter: Parameter, place: str) -> None:
    prior, lower, upper = parameter.prior, parameter.lower, parameter.upper
    if not lower < upper:
        advice = f"; to fix it, write {parameter.name} = {lower:g}" if lower == upper else ""
        raise InputError(f"{place}: lower ({lower:g}) must be below upper ({upper:g}){advice}")
    if not parameter.shape and not math.isfinite(upper - lower):
        raise InputError(f"{place}: the {prior} prior needs a finite range")
    if prior == "log-uniform" and lower <= 0:
        raise InputError(
            f"{place}.lower: must be above 0 for a log-uniform prior, not {lower:g}; "
            "the bounds are the values themselves, not their logarithms"
        )
    if prior in ("log-normal", "gamma", "exponential") and lower < 0:
        raise InputError(f"{place}.lower: cannot be negative for the {prior} prior")
    if prior == "integer":
        for key in ("lower", "upper", "start", "reference"):
            value = getattr(parameter, key)
            if value is not None and (value % 1 or abs(value) > MAX_COUNT):
                raise InputError(
                    f"{place}.{key}: must be a whole number within ±{MAX_COUNT:,} "
                    f"for an integer prior, not {format_number(value)}"
                )


def _check_start(parameter: Parameter, place: str) -> None:
    start = parameter.start
    if start is not None and not parameter.lower <= start <= parameter.upper:
        raise InputError(
            f"{place}.start: {format_number(start)} lies outside the bounds, "
            f"{format_number(parameter.lower)} to {format_number(parameter.upper)}"
        )
    if start == 0 and parameter.prior in ("log-normal", "gamma", "exponential"):
        raise InputError(f"{place}.start: must be above 0 for the {parameter.prior} prior")


def _read_observables(
    observe: Any, model: StatedModel
) -> tuple[dict[str, Formula], dict[str, Distribution]]:
    """The observables, and the observation noise that they name."""
    if observe is None:
        return {name: Symbol(name) for name in model.outputs}, {}
    if isinstance(observe, str):
        return {" ".join(observe.split()): parse_formula(observe, "data.observe")}, {}
    observables: dict[str, Formula] = {}
    observation_noise = {}
    for name, value in observe.items():
        if isinstance(value, dict):
            observables[name] = Symbol(measured_name(name))
            observation_noise[measured_name(name)] = _read_distribution(
                value, f"data.observe.{name}"
            )
        else:
            observables[name] = stated_formula(value, f"data.observe.{name}")
    return observables, observation_noise


def _read_extrinsic_noise(table: dict[str, Any], model: StatedModel) -> dict[str, Distribution]:
    for name in table:
        _check_is_free(model, name, f"cells.{name}")
        if name in model.formulas or name in model.inferred:
            raise InputError(f"cells.{name}: is also in [parameters]; rename one of them")
    values = {name: _read_cell_value(entry, f"cells.{name}") for name, entry in table.items()}
    return {name: each for name, each in values.items() if each.column} | values  # known first


def _read_cell_value(table: dict[str, Any], place: str) -> Distribution:
    if "column" in table:
        for key in sorted(table.keys() - {"column"}):
            raise InputError(f"{place}.{key}: cannot be given together with column")
        return Distribution("measured", (), table["column"])
    if "distribution" not in table:
        raise InputError(f"{place}.distribution: is missing; give one, or a column of the table")
    return _read_distribution(table, place)


def _read_distribution(table: dict[str, Any], place: str) -> Distribution:
    name = table["distribution"]
    keys = ARGUMENTS[name]
    takes = f"a {name} distribution takes {' and '.join(keys)}"
    for key in sorted(table.keys() - {"distribution", *keys}):
        raise InputError(f"{place}.{key}: does not apply; {takes}")
    arguments = []
    for key in keys:
        if (value := table.get(key)) is None:
            raise InputError(f"{place}.{key}: is missing; {takes}")
        arguments.append(stated_formula(value, f"{place}.{key}"))
    return Distribution(name, tuple(arguments))


def check_distributions(network: Network) -> None:
    """Refuse impossible constants in a resolved network. Other arguments are judged as they run."""
    undrawn = set(network.extrinsic_noise)
    for name, distribution in (network.extrinsic_noise | network.observation_noise).items():
        for needed in sorted(distribution.symbols & undrawn):
            raise InputError(
                f"{place_of(name)}: depends on {quoted(needed)}, which is not drawn yet; "
                "a cell draws its values in the order of [cells]"
            )
        undrawn.discard(name)
        requirements = distribution.requirements(place_of(name))
        for breach in breaches((r for r in requirements if not r.formula.symbols), {}, {}):
            raise InputError(breach)
