"""Rewriting every formula of a network, and checking those that turn out to be constant."""

import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.distributions import Distribution, place_of
from mfabc_hpc.problem.formula import Formula, Number
from mfabc_hpc.problem.formula_text import format_formula
from mfabc_hpc.problem.limits import MAX_COUNT
from mfabc_hpc.problem.network import Network, Reaction
from mfabc_hpc.problem.wording import quoted, shortened


class Use(Enum):
    """What a formula is for, in the words of a message."""

    INITIAL_COUNT = "the initial count of"
    INITIAL_VALUE = "the initial value of"
    RATE = "the rate of reaction"
    BURST = "the burst mean of reaction"
    PERIOD = "the period of"
    EVENT_TIME = "the time of event"
    TRIGGER = "the trigger of event"
    NEW_COUNT = "a count set by event"
    NEW_VALUE = "a value set by event"
    OBSERVABLE = "the observable"
    CELL_VALUE = "an argument of a cell value"
    READING = "an argument of a reading"


Rewrite = Callable[[Formula, Use, str], Formula]


def rewrite_formulas(
    network: Network, observables: dict[str, Formula], rewrite: Rewrite
) -> tuple[Network, dict[str, Formula]]:
    """Replace each formula by `rewrite(formula, its use, its place in a message)`."""

    def one(formula: Formula, use: Use, owner: str) -> Formula:
        return rewrite(formula, use, f"{use.value} {quoted(owner)}")

    def each(formulas: dict[str, Formula], use: Use) -> dict[str, Formula]:
        return {name: one(formula, use, name) for name, formula in formulas.items()}

    def assignments(formulas: dict[str, Formula], event: str) -> dict[str, Formula]:
        return {
            name: one(formula, Use.NEW_COUNT if name in network.species else Use.NEW_VALUE, event)
            for name, formula in formulas.items()
        }

    def reaction(old: Reaction) -> Reaction:
        burst = old.burst and one(old.burst, Use.BURST, old.name)
        return replace(old, law=one(old.law, Use.RATE, old.name), burst=burst)

    def drawn(name: str, old: Distribution, use: Use) -> Distribution:
        arguments = (rewrite(f, use, f"{place_of(name)}.{key}") for key, f in old.by_key.items())
        return replace(old, arguments=tuple(arguments))

    division = network.division
    rewritten = replace(
        network,
        species=each(network.species, Use.INITIAL_COUNT),
        variables=each(network.variables, Use.INITIAL_VALUE),
        cell_values={n: drawn(n, old, Use.CELL_VALUE) for n, old in network.cell_values.items()},
        readings={n: drawn(n, old, Use.READING) for n, old in network.readings.items()},
        reactions=tuple(map(reaction, network.reactions)),
        division=division
        and replace(division, period=rewrite(division.period, Use.PERIOD, "model.division.period")),
        timed_events=tuple(
            replace(
                event,
                time=one(event.time, Use.EVENT_TIME, event.name),
                assignments=assignments(event.assignments, event.name),
            )
            for event in network.timed_events
        ),
        triggered_events=tuple(
            replace(
                event,
                trigger=one(event.trigger, Use.TRIGGER, event.name),
                assignments=assignments(event.assignments, event.name),
            )
            for event in network.triggered_events
        ),
    )
    return rewritten, each(observables, Use.OBSERVABLE)


def check_constant(formula: Formula, use: Use, place: str) -> Formula:
    """Refuse a constant that makes no sense for its use. Other formulas are judged as they run."""
    if formula.symbols:
        return formula
    value = formula.value if isinstance(formula, Number) else math.nan
    if requirement := _unmet_requirement(value, use):
        raise InputError(f"{place} is {shortened(format_formula(formula))}, but {requirement}")
    return Number(float(round(value))) if use is Use.INITIAL_COUNT else formula


def _unmet_requirement(value: float, use: Use) -> str | None:
    if use is Use.EVENT_TIME and math.isinf(value):
        return None
    if not math.isfinite(value):
        return "must be a finite number"
    if use in (Use.INITIAL_COUNT, Use.NEW_COUNT) and not 0 <= value <= MAX_COUNT:
        return f"must lie between 0 and {MAX_COUNT:,}"
    # The tolerance forgives rounding in a product such as 0.07 * 100.
    if use is Use.INITIAL_COUNT and not math.isclose(value, round(value), rel_tol=1e-12):
        return "must be a whole number"
    if use is Use.RATE and value < 0:
        return "cannot be negative"
    if use is Use.BURST and value < 1:
        return "must be at least 1, the smallest burst"
    if use is Use.PERIOD and value <= 0:
        return "must be above 0"
    return None
