"""Substituting away the parameters that are numbers or formulas.

A name has two meanings: its value at the start, and its current value. They differ for species,
for parameters that events set (which become variables), and for formulas of those.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from mfabc_hpc.common.limits import MAX_MODEL_TERMS
from mfabc_hpc.common.wording import listed, quoted, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.conditions import shared_symbol, stated_name
from mfabc_hpc.model.delays import check_delays
from mfabc_hpc.model.formula import (
    CONSTANTS,
    TIME,
    Formula,
    Number,
    Symbol,
    call,
    substitute,
    within_limits,
)
from mfabc_hpc.model.formula_text import is_name
from mfabc_hpc.model.network import Network, Use, check_constant, rewrite_formulas
from mfabc_hpc.readers.run_file.model import StatedModel, check_distributions

_AT_THE_START = (Use.INITIAL_COUNT, Use.INITIAL_VALUE, Use.EXTRINSIC_NOISE)
_UNCHANGING = (Use.BURST, Use.DELAY, Use.PERIOD, Use.EVENT_TIME)
_TRIGGER_ADVICE = '. For an event that a count sets off, write trigger = "X >= 100" in its place'
_Value = TypeVar("_Value")


class Resolution:
    """A model's `network` and `observables`, in species, variables and inferred parameters."""

    def __init__(self, model: StatedModel) -> None:
        self._model = model
        self._definitions = model.state | model.constants | model.rules | model.formulas
        kept = {*model.inferred, *model.network.extrinsic_noise, *model.network.observation_noise}
        kept.update(model.condition_symbols)
        for name in kept.difference(model.varied):
            self._definitions.pop(name, None)
        self._known = self._definitions.keys() | kept
        # What is inferred or drawn keeps its name, and the state that starts from it takes another.
        self._state_names = {
            name: f"{name} (current)" if name in kept else name
            for name in (*model.state, *self._event_targets())
        }
        self._stated_names = {new: old for old, new in self._state_names.items()}
        self._initial: dict[str, Formula] = {}
        self._current: dict[str, Formula] = {
            name: Symbol(state_name) for name, state_name in self._state_names.items()
        }
        self._define_time()
        self._define_constants()
        self._define_shared_values()
        self._mentioned: set[str] = set()
        self._resolved_names: set[str] = set()
        self._terms = 0
        self._resolve_definitions()
        network, self.observables = rewrite_formulas(
            self._network_with_all_state(), model.observables, self._resolve
        )
        self.network = self._with_clock(self._renamed(network))
        check_distributions(self.network)
        check_delays(self.network)

    @property
    def varied(self) -> dict[str, Formula]:
        """What conditions set, resolved. For what changes later, it is the value at the start."""
        return {
            name: (self._initial if name in self._state_names else self._current)[name]
            for name in self._model.varied
        }

    def unused_names(self) -> list[str]:
        """The run file's parameters and cell values on which nothing depends."""
        used: set[str] = set()
        waiting = list(self._mentioned)
        waiting += (
            name
            for formula in self._model.condition_formulas.values()
            for name in formula.symbols.intersection(self._model.formulas)
        )
        while waiting:
            name = waiting.pop()
            if name not in used and name in self._definitions:
                waiting.extend(self._definitions[name].symbols)
            used.add(name)
        for name in self._model.inferred.keys() & self._model.varied:
            if shared_symbol(name).name not in used:
                used.discard(name)
        stated = (*self._model.inferred, *self._model.formulas, *self.network.extrinsic_noise)
        return [name for name in dict.fromkeys(stated) if name not in used and is_name(name)]

    def _define_shared_values(self) -> None:
        """An inferred parameter that conditions set is still itself in the resolved network."""
        for place, formula in self._model.condition_formulas.items():
            self._check_names(formula.symbols, place)
        for name in self._model.inferred.keys() & self._model.varied:
            shared = shared_symbol(name).name
            self._initial[shared] = self._current[shared] = Symbol(name)
            self._known.add(shared)

    def _define_time(self) -> None:
        """The clock and the inputs. A file that defines `time` keeps its own meaning of it."""
        start = Number(self._model.network.start_time)
        clock_names = {TIME.name, "time"} - self._known - set(self._model.inputs)
        for meanings, time in ((self._initial, start), (self._current, TIME)):
            meanings |= dict.fromkeys(clock_names, time)
            meanings |= {name: call("input", Symbol(name), time) for name in self._model.inputs}
        self._known |= {*clock_names, *self._model.inputs}

    def _define_constants(self) -> None:
        """A file that defines `pi` keeps its own meaning of that too."""
        for name in CONSTANTS.keys() - self._known:
            self._initial[name] = self._current[name] = CONSTANTS[name]
            self._known.add(name)

    def _with_clock(self, network: Network) -> Network:
        clock = {TIME.name: Number(network.start_time)} if TIME.name in self._resolved_names else {}
        inputs = tuple(name for name in self._model.inputs if name in self._resolved_names)
        return replace(network, variables=network.variables | clock, inputs=inputs)

    def _event_targets(self) -> Iterable[str]:
        for event in self._model.network.events:
            place = f"event {quoted(event.name)}"
            for name in sorted(event.assignments.keys() - self._known):
                if name == "time" or name in self._model.inputs:
                    raise InputError(f"{place}: cannot set {quoted(name)}, which follows the clock")
            self._check_names(event.assignments, place)
            for name in event.assignments:
                if name in self._model.rules:
                    raise InputError(f"{place}: cannot set {quoted(name)}, which a rule defines")
                yield name

    def _check_names(self, names: Iterable[str], place: str) -> None:
        for name in sorted(set(names) - self._known):
            advice = suggestion(name, sorted(filter(is_name, self._known)))
            if name == "t":
                advice = '; the clock is called "time"'
            elif name in self._model.derived:
                advice = "; [derived] only reports values, so state its formula in [parameters]"
            raise InputError(f"{place}: {quoted(name)} is not a species or a parameter{advice}")

    def _place_of(self, name: str) -> str:
        if name in self._model.network.species and name not in self._model.formulas:
            return f"{Use.INITIAL_COUNT.value} {quoted(name)}"
        return f"parameters.{stated_name(name)}"

    def _resolve_definitions(self) -> None:
        model = self._model
        for name in self._in_order():
            formula, place = self._definitions[name], self._place_of(name)
            self._initial[name] = within_limits(substitute(formula, self._initial), place)
            if name in self._state_names:
                if name in model.formulas and name not in model.network.species:
                    self._refuse_time(
                        formula, place, "an event sets it; let the event set a factor"
                    )
                continue
            follows = name in model.formulas or name in model.rules
            current = substitute(formula, self._current) if follows else self._initial[name]
            self._current[name] = within_limits(current, place)

    def _in_order(self) -> list[str]:
        for name, formula in self._definitions.items():
            self._check_names(formula.symbols, self._place_of(name))
        try:
            return in_order(self._definitions)
        except CycleError as error:
            cycle, steps = cycle_of(error)
            if not set(cycle).isdisjoint(self._model.varied):
                raise InputError(f"conditions: their formulas form a circle: {steps}") from None
            raise InputError(f"{self._place_of(cycle[0])}: depends on itself: {steps}") from None

    def _network_with_all_state(self) -> Network:
        """Each species and variable starts from its own name, which resolves like any other."""
        network = self._model.network
        if not self._model.is_sbml:
            for name, count in network.species.items():
                self._refuse_state(count, network.species.keys(), self._place_of(name))
        return replace(
            network,
            species={name: Symbol(name) for name in network.species},
            variables={
                name: Symbol(name) for name in self._state_names if name not in network.species
            },
        )

    def _resolve(self, formula: Formula, use: Use, place: str) -> Formula:
        self._check_names(formula.symbols, place)
        if use is not Use.INITIAL_VALUE:
            self._mentioned |= formula.symbols
        if use is Use.TRIGGER:
            self._refuse_time(formula, place, "a trigger may not; give the event a time instead")
        if use in _UNCHANGING:
            self._refuse_time(formula, place, "only rates, observables and what events set may")
        if use in _UNCHANGING and formula not in self._model.alarm_times:
            advice = _TRIGGER_ADVICE if use is Use.EVENT_TIME else ""
            self._refuse_state(formula, self._stated_names, place, advice)
        if use is Use.EXTRINSIC_NOISE:
            self._refuse_state(formula, self._model.network.species, place)
        meanings = self._initial if use in _AT_THE_START else self._current
        resolved = within_limits(substitute(formula, meanings), place)
        self._resolved_names |= resolved.symbols
        self._terms += resolved.size
        if self._terms > MAX_MODEL_TERMS:
            raise InputError(f"model: written out, it has more than {MAX_MODEL_TERMS:,} terms")
        return check_constant(resolved, use, place)

    def _refuse_time(self, formula: Formula, place: str, rule: str) -> None:
        if TIME.name in substitute(formula, self._current).symbols:
            raise InputError(f"{place} varies with time, but {rule}")

    def _refuse_state(
        self, formula: Formula, state: Iterable[str], place: str, advice: str = ""
    ) -> None:
        for state_name in sorted(substitute(formula, self._current).symbols.intersection(state)):
            name = self._stated_names[state_name]
            kind = "is a species" if name in self._model.network.species else "an event changes"
            raise InputError(
                f"{place} depends on {quoted(name)}, which {kind}; "
                f"it may depend only on parameters that stay constant{advice}"
            )

    def _renamed(self, network: Network) -> Network:
        def keys(mapping: dict[str, _Value]) -> dict[str, _Value]:
            return {self._state_names[name]: value for name, value in mapping.items()}

        division = network.division
        return replace(
            network,
            species=keys(network.species),
            variables=keys(network.variables),
            reactions=tuple(
                replace(each, reactants=keys(each.reactants), products=keys(each.products))
                for each in network.reactions
            ),
            division=division
            and replace(
                division, species=tuple(map(self._state_names.__getitem__, division.species))
            ),
            timed_events=tuple(
                replace(each, assignments=keys(each.assignments)) for each in network.timed_events
            ),
            triggered_events=tuple(
                replace(each, assignments=keys(each.assignments))
                for each in network.triggered_events
            ),
        )


def in_order(definitions: Mapping[str, Formula]) -> list[str]:
    """The names, each after those that its formula needs. Raises CycleError."""
    graph = {name: sorted(formula.symbols) for name, formula in definitions.items()}
    return [name for name in TopologicalSorter(graph).static_order() if name in graph]


def cycle_of(error: CycleError) -> tuple[list[str], str]:
    """The names in a cycle of definitions, and the words "a needs b needs a"."""
    cycle = error.args[1][::-1]
    return cycle, listed(cycle, 12).replace(", ", " needs ")
