"""What the model's structure shows before any fit: impossible data, and undefined parameters.

At some points, such as the first time, every cell of the model is alike. Measurement error gives
any real table a little scatter there, and the point says next to nothing about the rates, so it is
left out. Where the scatter or the gap is large beside the observable's other points, the model
starts wrongly and every later point would be biased: that is refused.
"""

from collections.abc import Callable, Iterable, Iterator, Set
from dataclasses import replace
from itertools import compress, groupby
from typing import NamedTuple

import numpy as np

from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.experiment import Point, Statistic
from mfabc_hpc.data.measurement import X, sample_mean, sample_variance
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.engines.codegen.inputs import stated_values
from mfabc_hpc.engines.codegen.scalar import load_test
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings import model as findings
from mfabc_hpc.model.algebra import product, value_of, with_zeros
from mfabc_hpc.model.features import Feature, Support
from mfabc_hpc.model.formula import TIME, ZERO, Formula, Number, substitute
from mfabc_hpc.model.model import Model

STRUCTURAL_CHECK = Support(
    "the check for impossible data",
    Feature.DIVISION, Feature.TRIGGERED_EVENTS, Feature.ALARMS, Feature.VARIABLES_FROM_COUNTS,
    Feature.TIMED_EVENTS, Feature.TIME_DEPENDENCE, Feature.BURSTS, Feature.NONLINEARITY,
    Feature.EXTRINSIC_NOISE, Feature.OBSERVATION_NOISE, Feature.STEADY_START,
    Feature.MEASURED_VALUES, Feature.DELAYS,
)  # fmt: skip

_MOST_NAMED = 5
_SMALL = 0.5  # of the largest mean or variance at the observable's other points
_MOST_INVALID = 0.999  # of the prior. Past this, a sampler would hardly find a valid start


class _Impossible(NamedTuple):
    """Why the model can never match a point."""

    reason: str
    is_always_zero: bool


def check_feasible(problem: Problem, model: Model, needs_variance: bool = False) -> None:
    """Refuse data that no parameters can fit.

    `needs_variance` is for a likelihood that divides by the model's variance at every fitted point.
    """
    faults = [fault.reason for _, fault in _impossible_points(problem, model, needs_variance)]
    if faults:
        more = [f"and {len(faults) - _MOST_NAMED} more"] if len(faults) > _MOST_NAMED else []
        raise InputError(
            f"{problem.source}: no parameters can fit these data:\n  "
            + "\n  ".join(faults[:_MOST_NAMED] + more)
            + "\nLeave those points out with data.time_range, begin earlier with model.start_time, "
            "or change the model."
        )


def _impossible_points(
    problem: Problem, model: Model, needs_variance: bool
) -> Iterator[tuple[Point, _Impossible]]:
    """The fitted points that the model can never match, each with the reason."""
    if STRUCTURAL_CHECK.obstacle(model):
        return
    conditions = {condition.name: condition for condition in problem.experiment.conditions}
    fitted = compress(problem.experiment.statistics, distance_of(problem).weights)
    for name, statistics in groupby(fitted, lambda each: each.point.condition):
        yield from _of_one_condition(statistics, model.under(conditions[name]), needs_variance)


def _of_one_condition(
    statistics: Iterable[Statistic], model: Model, needs_variance: bool
) -> Iterator[tuple[Point, _Impossible]]:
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
        if era not in known:
            known[era] = _possibilities(model, *era)
        zero, random = known[era]
        observable = model.observables[point.observable]
        is_zero = _is_zero(observable, zero)
        if point in told or not (is_zero or observable.symbols.isdisjoint(random)):
            continue
        sums = [sample_variance(X), sample_mean(X)] if is_zero else [sample_variance(X)]
        state = "always 0" if is_zero else "the same in every cell"
        if (
            statistic.measured
            and STATISTICS[statistic.kind].given(dict.fromkeys(sums, ZERO)) == ZERO
        ):
            need = f"has the {statistic.kind} {statistic.measured:g}"
        elif statistic.edge is not None:
            need = f"has samples on both sides of {statistic.edge:g}"
        elif needs_variance:
            need = "needs a variance"
        else:
            continue
        told.add(point)
        yield point, _Impossible(f"{point} {need}, but the model is {state}", is_zero)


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
            constants = [propensity.constant] if reaction.delay is None else []
            if has_begun and not _is_zero(product(*constants, *propensity.factors), zero):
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
                if not _is_zero(value, zero):
                    zero.discard(name)
                if not random.isdisjoint(value.symbols | timed.time.symbols):
                    random.add(name)
        if before == (len(zero), len(random)):
            return zero, random


def _is_zero(formula: Formula, zero: Set[str]) -> bool:
    return with_zeros(formula, zero) == ZERO


def without_fixed_points(
    problem: Problem, model: Model, needs_variance: bool = False
) -> tuple[Problem, list[Finding]]:
    """The problem without the impossible points that are harmless, and a finding on those."""
    faults, experiment = (
        dict(_impossible_points(problem, model, needs_variance)),
        problem.experiment,
    )
    if not faults:
        return problem, []
    points, largest = experiment.points, dict[tuple[str, str], float]()
    for each in experiment.statistics:
        if each.point not in faults and each.measured:
            key = each.point.observable, each.kind
            largest[key] = max(largest.get(key, 0.0), abs(each.measured))

    def is_harmless(point: Point) -> bool:
        mean, variance = points[point].get("mean"), points[point].get("variance")
        expected = 0.0 if faults[point].is_always_zero else _first_value(model, point)
        misses = {"mean": abs(mean - expected) if mean else 0.0, "variance": variance or 0.0}
        limits = {kind: _SMALL * largest.get((point.observable, kind), 0.0) for kind in misses}
        return any(limits.values()) and not any(misses[kind] > limits[kind] for kind in misses)

    harmless = {point: fault.reason for point, fault in faults.items() if is_harmless(point)}
    if not harmless:
        return problem, []
    statistics = tuple(
        replace(each, measured=None) if each.point in harmless else each
        for each in experiment.statistics
    )
    problem = replace(problem, experiment=replace(experiment, statistics=statistics))
    return problem, [findings.fixed_points_left_out("", list(harmless.values()))]


def _first_value(model: Model, point: Point) -> float:
    """The observable at the start. NaN if it is inferred, or an event may have changed it."""
    model = model.under(next(each for each in model.conditions if each.name == point.condition))
    times = (event.time for event in model.network.timed_events)
    if any(not isinstance(time, Number) or time.value <= point.time for time in times):
        return float("nan")
    return value_of(substitute(model.observables[point.observable], model.initial_state), {})


def with_note_of_invalid_draws(problem: Problem, draws: np.ndarray) -> Problem:
    """The problem, with findings on how much of its prior lies where the model is undefined.

    `draws` come from the prior, as (draw, parameter).
    """
    model, schedule = plan(problem.network, problem.names, problem.experiment)
    is_refused, example = np.zeros(len(draws), bool), ""
    is_valid = validity_test(model)
    for given in schedule.conditions:
        is_invalid = ~is_valid(draws, given)
        if is_invalid.any() and not example:
            values = np.append(draws[is_invalid.argmax()], given)
            example = model.explain_fault(stated_values(model, values), ())
        is_refused |= is_invalid
    fraction = float(is_refused.mean())
    if fraction > _MOST_INVALID:
        raise InputError(
            f"{problem.source}: parameters: the model is undefined on nearly all of the prior: "
            f"{example}. Change the priors, or give them bounds."
        )
    found = [findings.prior_partly_undefined("", example, fraction=fraction)] if fraction else []
    for place, name in enumerate(problem.names):
        fraction = float(((draws[:, place] < 0) & ~is_refused).mean())
        if fraction and place in model.unsigned_places:
            found.append(findings.prior_partly_negative(name, fraction=fraction))
    return problem.with_findings(found)


def validity_test(model: Model) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A function that says at which draws the model is defined, under one condition's values."""
    is_valid = load_test(model.parameters, model.is_valid)
    return lambda draws, given: is_valid(np.hstack([draws, np.tile(given, (len(draws), 1))]))
