"""`[conditions]` and `data.conditions`: the parameters that differ between conditions."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError
from typing import Any

from mfabc_hpc.common.wording import closest, quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.conditions import (
    Condition,
    choice,
    choice_symbol,
    formula_under,
    network_under,
    shared_symbol,
    value_symbol,
)
from mfabc_hpc.model.formula import Formula, Number, substitute, within_limits
from mfabc_hpc.model.network import check_constant, rewrite_formulas
from mfabc_hpc.readers.run_file.model import StatedModel, check_distributions, stated_formula
from mfabc_hpc.readers.run_file.resolution import Resolution, in_order


def vary_parameters(model: StatedModel, tables: Mapping[str, Any]) -> None:
    """Redefine what conditions set, in terms of the symbols that each gives values to."""
    from_columns, named = tables.get("data", {}).get("conditions", {}), tables.get("conditions", {})
    for name in from_columns:
        _check_settable(model, name, place := f"data.conditions.{name}")
        if name in model.inferred:
            raise InputError(
                f"{place}: is inferred, but the column would replace it in every condition; "
                "let the column set a fixed parameter, and use that in a formula"
            )
        for condition in (each for each, settings in named.items() if name in settings):
            raise InputError(
                f"conditions.{condition}.{name}: {place} sets it too, from a column; let the "
                "condition set another parameter, such as a factor"
            )
        model.formulas[name] = value_symbol(name)
        model.varied.append(name)
        model.condition_symbols.append(value_symbol(name).name)
    model.conditions = _named_conditions(model, named)


def _check_settable(model: StatedModel, name: str, place: str) -> None:
    settable = model.state | model.constants | model.formulas | model.inferred
    if name in model.rules:
        raise InputError(f"{place}: an SBML rule defines it; set the parameters of that rule")
    if name in model.network.measured_values:
        raise InputError(f"{place}: the table gives it for each cell")
    if name in model.network.extrinsic_noise:
        raise InputError(f"{place}: each cell draws it; set a parameter of its distribution")
    if name in model.inputs:
        raise InputError(f"{place}: is an input; give its table rows for each condition")
    if name not in settable:
        meant = closest(name, settable)
        advice = f"did you mean {quoted(meant)}?" if meant else "state it in [parameters] first"
        raise InputError(f"{place}: {quoted(name)} is not a parameter; {advice}")


def _named_conditions(model: StatedModel, table: Mapping[str, Any]) -> tuple[Condition, ...]:
    by_parameter: dict[str, dict[str, Formula]] = {}
    for condition, settings in table.items():
        for name, value in settings.items():
            place = f"conditions.{condition}.{name}"
            if name not in by_parameter:
                _check_settable(model, name, place)
            formula = model.condition_formulas[place] = stated_formula(value, place)
            by_parameter.setdefault(name, {})[condition] = formula
    model.varied += by_parameter
    unvaried = _unvaried_definitions(model) if by_parameter else {}
    values: dict[str, dict[str, float]] = {condition: {} for condition in table}
    for name, stated in by_parameter.items():
        shared = _set_aside(model, name)
        meanings = _of_shared_value(name, shared, unvaried)
        formulas = {c: substitute(stated[c], meanings) if c in stated else shared for c in table}
        model.formulas[name] = _as_one_formula(name, formulas, values)
    model.condition_symbols += next(iter(values.values()), ())
    return tuple(Condition(name, own) for name, own in values.items())


def _set_aside(model: StatedModel, name: str) -> Formula:
    """What stands for a parameter's shared value, once its own name is for the condition's."""
    symbol = shared_symbol(name)
    if name in model.inferred:
        return symbol
    definitions = model.formulas if name in model.formulas else model.constants
    shared = definitions.pop(name, None) or model.state[name]
    if isinstance(shared, Number):
        return shared
    definitions[symbol.name] = shared
    return symbol


def _unvaried_definitions(model: StatedModel) -> dict[str, Formula]:
    """Those that no condition or event sets, each after those that it needs."""
    changed = {*model.varied, *model.state}.union(*(e.assignments for e in model.network.events))
    kept = {n: f for n, f in (model.rules | model.formulas).items() if n not in changed}
    try:
        return {name: kept[name] for name in in_order(kept)}
    except CycleError:
        return {}  # the resolution names the cycle


def _of_shared_value(
    name: str, shared: Formula, unvaried: Mapping[str, Formula]
) -> dict[str, Formula]:
    """In a formula that sets a parameter, it and what derives from it have the shared value."""
    meanings = {name: shared}
    for other, formula in unvaried.items():
        if not meanings.keys().isdisjoint(formula.symbols):
            meanings[other] = within_limits(substitute(formula, meanings), f"parameters.{other}")
    return meanings


def _as_one_formula(
    name: str, formulas: Mapping[str, Formula], values: Mapping[str, dict[str, float]]
) -> Formula:
    """It gives each condition's formula, by what is added here to that condition's `values`."""
    branches: dict[Formula, int] = {}
    has_numbers = any(isinstance(formula, Number) for formula in formulas.values())
    for condition, formula in formulas.items():
        branch = value_symbol(name) if isinstance(formula, Number) else formula
        index = branches.setdefault(branch, len(branches))
        values[condition][choice_symbol(name).name] = float(index)
        if has_numbers:
            number = formula.value if isinstance(formula, Number) else 0.0
            if math.isnan(number):  # an SBML file may leave a value open
                raise InputError(f"conditions.{condition}: must set {name}, which has no value")
            values[condition][value_symbol(name).name] = number
    if len(branches) == 1:
        for own in values.values():
            del own[choice_symbol(name).name]
    return choice(name, list(branches))


def with_settings(conditions: Iterable[Condition], resolution: Resolution) -> tuple[Condition, ...]:
    """Each with its `settings`, once its constants have passed the checks of any other model."""
    checked = []
    for condition in conditions:
        if condition.name:
            _check_constants(condition, resolution)
        settings = {n: formula_under(condition, f) for n, f in resolution.varied.items()}
        checked.append(replace(condition, settings=settings))
    return tuple(checked)


def _check_constants(condition: Condition, resolution: Resolution) -> None:
    own = network_under(condition, resolution.network, resolution.observables)
    try:
        check_distributions(rewrite_formulas(*own, check_constant)[0])
    except InputError as error:
        place = "data.conditions: where " if condition.labels else "conditions."
        raise InputError(f"{place}{condition.name}: {error}") from None
