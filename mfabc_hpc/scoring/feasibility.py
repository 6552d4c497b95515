"""Data that no parameters can fit, as far as the network's structure shows."""

from __future__ import annotations

from collections.abc import Iterator, Set

from mfabc_hpc.compiler.model import Model
from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.algebra import product
from mfabc_hpc.problem.formula import ZERO, Call, Formula, Number, Symbol, call
from mfabc_hpc.problem.statement import Problem

_MOST_NAMED = 5


def check_feasible(problem: Problem, model: Model) -> None:
    faults = list(_faults(problem, model))
    if faults:
        more = [f"and {len(faults) - _MOST_NAMED} more"] if len(faults) > _MOST_NAMED else []
        raise InputError(
            f"{problem.source}: no parameters can fit these data:\n  "
            + "\n  ".join(faults[:_MOST_NAMED] + more)
            + "\nLeave those points out with data.time_range, begin earlier with model.start_time, "
            "or change the model."
        )


def _faults(problem: Problem, model: Model) -> Iterator[str]:
    settings, network = problem.settings, model.network
    is_likelihood = settings.method == "likelihood"
    known: dict[tuple[bool, tuple[int, ...]], tuple[set[str], set[str]]] = {}
    for point in problem.experiment.measurements:
        past = tuple(
            index
            for index, event in enumerate(network.timed_events)
            if not isinstance(event.time, Number) or event.time.value <= point.time
        )
        era = point.time > network.start_time, past
        zero, random = known.get(era) or known.setdefault(era, _possibilities(model, *era))
        observable, place = (
            model.observables[point.observable],
            f"at time {point.time:g} {point.observable}",
        )
        fits_mean = point.mean and (is_likelihood or settings.mean_weight)
        fits_variance = point.variance and (is_likelihood or settings.variance_weight)
        if fits_mean and _is_zero(observable, zero):
            yield f"{place} has the mean {point.mean:g}, but the model is always 0"
        elif observable.symbols.isdisjoint(random) and (
            fits_variance or (fits_mean and is_likelihood)
        ):
            need = f"has the variance {point.variance:g}" if fits_variance else "needs a variance"
            yield f"{place} {need}, but the model is the same in every cell"


def _possibilities(
    model: Model, has_begun: bool, past: tuple[int, ...]
) -> tuple[set[str], set[str]]:
    """The names that are surely 0, and those that may differ between cells."""
    network = model.network
    zero = {name for name, value in model.initial_state.items() if value == ZERO}
    random: set[str] = set()
    while True:
        before = len(zero), len(random)
        for reaction, propensity in zip(network.reactions, model.propensities, strict=True):
            if has_begun and not _is_zero(product(propensity.constant, *propensity.factors), zero):
                zero -= reaction.changes.keys()
                random |= reaction.changes.keys()
        if has_begun and network.division:
            random |= set(network.division.species) - zero
        for event in network.triggered_events:
            zero -= event.assignments.keys()
            random |= event.assignments.keys()
        for index in past:
            for name, value in network.timed_events[index].assignments.items():
                zero -= set() if _is_zero(value, zero) else {name}
                random |= set() if value.symbols.isdisjoint(random) else {name}
        if before == (len(zero), len(random)):
            return zero, random


def _is_zero(formula: Formula, zero: Set[str]) -> bool:
    return _with_zeros(formula, zero) == ZERO


def _with_zeros(formula: Formula, zero: Set[str]) -> Formula:
    if not isinstance(formula, Call):
        return ZERO if isinstance(formula, Symbol) and formula.name in zero else formula
    arguments = [_with_zeros(argument, zero) for argument in formula.arguments]
    if formula.operation == "*":
        return product(*arguments)
    return (
        ZERO
        if (formula.operation, arguments[0]) == ("/", ZERO)
        else call(formula.operation, *arguments)
    )
