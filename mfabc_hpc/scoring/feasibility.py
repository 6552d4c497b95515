"""Data that no parameters can fit, as far as the network's structure shows."""

from collections.abc import Iterable, Iterator, Set
from itertools import compress, groupby

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.algebra import product, with_zeros
from mfabc_hpc.problem.experiment import Point, Statistic
from mfabc_hpc.problem.formula import TIME, ZERO, Formula, Number
from mfabc_hpc.problem.model import Model
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.statistics.distance import distance_of
from mfabc_hpc.statistics.kinds import KINDS
from mfabc_hpc.statistics.sums import X, average, spread

_MOST_NAMED = 5


def check_feasible(problem: Problem, model: Model, needs_spread: bool = False) -> None:
    """`needs_spread` is for a score that divides by the model's spread at every fitted point."""
    faults = [fault for _, fault in impossible_points(problem, model, needs_spread)]
    if faults:
        more = [f"and {len(faults) - _MOST_NAMED} more"] if len(faults) > _MOST_NAMED else []
        raise InputError(
            f"{problem.source}: no parameters can fit these data:\n  "
            + "\n  ".join(faults[:_MOST_NAMED] + more)
            + "\nLeave those points out with data.time_range, begin earlier with model.start_time, "
            "or change the model."
        )


def impossible_points(
    problem: Problem, model: Model, needs_spread: bool
) -> Iterator[tuple[Point, str]]:
    """Each, with the reason."""
    conditions = {condition.name: condition for condition in problem.experiment.conditions}
    fitted = compress(problem.experiment.statistics, distance_of(problem).weights)
    for name, statistics in groupby(fitted, lambda each: each.point.condition):
        yield from _of_one_condition(statistics, model.under(conditions[name]), needs_spread)


def _of_one_condition(
    statistics: Iterable[Statistic], model: Model, needs_spread: bool
) -> Iterator[tuple[Point, str]]:
    network, told = model.network, set()
    known: dict[tuple[bool, tuple[int, ...]], tuple[set[str], set[str]]] = {}
    for statistic in statistics:
        point = statistic.point
        past = tuple(
            index
            for index, event in enumerate(network.timed_events)
            if not isinstance(event.time, Number) or event.time.value <= point.time
        )
        era = network.steady_state or point.time > network.start_time, past
        zero, random = known.get(era) or known.setdefault(era, _possibilities(model, *era))
        observable = model.observables[point.observable]
        is_zero = _is_zero(observable, zero)
        if point in told or not (is_zero or observable.symbols.isdisjoint(random)):
            continue
        sums = [spread(X), average(X)] if is_zero else [spread(X)]
        state = "always 0" if is_zero else "the same in every cell"
        if statistic.measured and KINDS[statistic.kind].given(dict.fromkeys(sums, ZERO)) == ZERO:
            need = f"has the {statistic.kind} {statistic.measured:g}"
        elif statistic.edge is not None:
            need = f"has samples on both sides of {statistic.edge:g}"
        elif needs_spread:
            need = "needs a variance"
        else:
            continue
        told.add(point)
        yield point, f"{point} {need}, but the model is {state}"


def _possibilities(
    model: Model, has_begun: bool, past: tuple[int, ...]
) -> tuple[set[str], set[str]]:
    """The names that are surely 0, and those that may differ between cells."""
    network = model.network
    zero = {name for name, value in model.initial_state.items() if value == ZERO} - {TIME.name}
    random = set(model.drawn)
    random |= {name for name, value in model.initial_state.items() if value.symbols & random}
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
            timed = network.timed_events[index]
            for name, value in timed.assignments.items():
                zero -= set() if _is_zero(value, zero) else {name}
                random |= set() if random.isdisjoint(value.symbols | timed.time.symbols) else {name}
        if before == (len(zero), len(random)):
            return zero, random


def _is_zero(formula: Formula, zero: Set[str]) -> bool:
    return with_zeros(formula, zero) == ZERO
