"""Tell a user where `model.steady_state` cannot be met, may not have been, or misleads."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.data.experiment import Point
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.gillespie.steady_start import burn_in_for, drift_after_burn_in
from mfabc_hpc.engines.moments.burn_in import Settled
from mfabc_hpc.engines.schedule import Schedule, plan
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings import model as findings
from mfabc_hpc.findings.model import WITHOUT_STEADY_STATE
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.stationary_law import with_drawn_start
from mfabc_hpc.model.steady_state import just_before, of_one_cell, stays_steady
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks

_PRIOR_DRAWS = 200  # each costs a few solutions of the moment equations
_POSTERIOR_DRAWS = 3  # each costs a long simulation
# A change in the data's mean counts if it is too large both for sampling and for a batch effect.
_LEAST_Z_SCORE, _LEAST_CHANGE = 5.0, 0.25
_CAUSES = {
    Settled.NEVER: "the means or variances of the counts never come to rest: they grow without "
    "end, or oscillate",
    Settled.IN_SEVERAL_STATES: "the rate equations have several states of rest, such as those of a "
    "switch, or extinction, and cells may move between them too rarely to settle",
    Settled.TOO_SLOWLY: "the cells settle so slowly that each would take more than "
    "sampler.max_events events",
}


class _Settling(NamedTuple):
    """What the moment equations say of the steady state under one condition."""

    under: str  # words for the condition
    parameters: np.ndarray  # the model's, with the condition's last
    outcome: Settled
    burn_in: float

    @property
    def cause(self) -> str:
        return _CAUSES[self.outcome] + self.under

    @property
    def remedy(self) -> str:
        if self.outcome == Settled.TOO_SLOWLY:
            return "A higher sampler.max_events admits slower cells."
        return WITHOUT_STEADY_STATE


class _Steadiness:
    """Looks for the steady state of a planned model at given values, on one rank."""

    def __init__(self, problem: Problem, model: Model, schedule: Schedule, simulates: bool) -> None:
        self._problem, self._model, self._schedule = problem, model, schedule
        self._burn_in = None
        if not with_drawn_start(model, schedule.conditions):
            most_events = problem.settings.max_events if simulates else math.inf
            self._burn_in = burn_in_for(model, schedule, most_events)

    @classmethod
    def of(cls, problem: Problem, simulates: bool) -> "_Steadiness":
        return cls(problem, *plan(problem.network, problem.names, problem.experiment), simulates)

    def failure(self, values: np.ndarray) -> _Settling | None:
        """The first condition under which no steady state is found."""
        return next((each for each in self._settlings(values) if each.outcome != Settled.YES), None)

    def drift(self, values: np.ndarray) -> str | None:
        """A sign, from simulation, that the equations of a nonlinear network have misled."""
        if of_one_cell(self._model).is_linear:
            return None
        make_engine = partial(SharedEnsembles, Ranks(), capacity=1)
        random = generator(self._problem.seed, Purpose.STATIONARITY)
        max_events = self._problem.settings.max_events
        for each in self._settlings(values):
            if each.outcome == Settled.YES and each.burn_in > 0:
                sign = drift_after_burn_in(
                    self._model, each.parameters, each.burn_in, max_events, make_engine, random
                )
                if sign:
                    return f"the cells switch too slowly to settle{each.under}: {sign}"
        return None

    def _settlings(self, values: np.ndarray) -> Iterator[_Settling]:
        if self._burn_in is None:
            return
        for condition, own in zip(self._model.conditions, self._schedule.conditions, strict=True):
            parameters = np.concatenate([values, own])
            self._burn_in.parameters[: len(parameters)] = parameters
            outcome = Settled(self._burn_in.find())
            under = f" under {condition.name}" if condition.name else ""
            yield _Settling(under, parameters, outcome, float(self._burn_in.time[0]))


def check_values_settle(
    problem: Problem, model: Model, schedule: Schedule, values: np.ndarray
) -> None:
    """Refuse to simulate a planned model at values where it has no steady state within reach."""
    steadiness = _Steadiness(problem, model, schedule, simulates=True)
    failure = steadiness.failure(values)
    if cause := failure.cause if failure else steadiness.drift(values):
        raise InputError(f"{problem.source}: model.steady_state: {cause}. {WITHOUT_STEADY_STATE}")


def check_prior_settles(problem: Problem, simulates: bool) -> None:
    """Refuse a problem that has a steady state nowhere in its prior."""
    steadiness = _Steadiness.of(problem, simulates)
    for values in _prior_draws(problem):
        if not (failure := steadiness.failure(values)):
            return
        cause = failure.cause
    raise InputError(
        f"{problem.source}: model.steady_state: none of {_PRIOR_DRAWS} draws from the priors has "
        f"one. At {_shown(problem, values)}, {cause}. {WITHOUT_STEADY_STATE}"
    )


def why_unsettled(
    problem: Problem, simulates: bool, failed: np.ndarray | None = None
) -> str | None:
    """Sentences on the commonest reason why proposals found no steady state, with its remedy.

    `failed` has the values of such proposals, as (proposal, parameter). Without it, draws from the
    prior are tried. The result is None where they all settle, so that the cause lies elsewhere.
    """
    if not problem.network.steady_state:
        return None
    steadiness = _Steadiness.of(problem, simulates)
    tried = _prior_draws(problem) if failed is None else failed[-_PRIOR_DRAWS:]
    failures = [(values, each) for values in tried if (each := steadiness.failure(values))]
    if not failures:
        return None
    outcome, count = Counter(each.outcome for _, each in failures).most_common(1)[0]
    values, failure = next(pair for pair in failures if pair[1].outcome == outcome)
    source = "draws from the priors" if failed is None else "such proposals"
    return (
        f"At {count} of {len(tried)} {source}, such as {_shown(problem, values)}, "
        f"{failure.cause}. {failure.remedy}"
    )


def posterior_steadiness(
    problem: Problem, posterior: Mapping[str, np.ndarray], runaways: int, simulates: bool
) -> list[Finding]:
    """What a fit should say of its steady state: of the proposals that failed, and of its draws."""
    found = []
    if runaways:
        explanation = why_unsettled(problem, simulates)
        found.append(findings.unsettled_proposals("", explanation, count=runaways))
    draws = np.array([posterior[name].ravel() for name in problem.names]).T
    steadiness = _Steadiness.of(problem, simulates)
    for values in draws[:: max(1, math.ceil(len(draws) / _POSTERIOR_DRAWS))]:
        if drift := steadiness.drift(values):
            return [*found, findings.not_settled("", _shown(problem, values), drift)]
    return found


def _prior_draws(problem: Problem) -> np.ndarray:
    coordinates = Coordinates(problem.parameters)
    random = generator(problem.seed, Purpose.STATIONARITY)
    return coordinates.values(coordinates.draw(random, _PRIOR_DRAWS))


def _shown(problem: Problem, values: np.ndarray) -> str:
    return ", ".join(f"{name} = {x:.4g}" for name, x in zip(problem.names, values, strict=True))


def stimulus_findings(problem: Problem) -> list[Finding]:
    """Signs that a stimulus which begins at the start has been stated as one that was always on."""
    if not problem.network.steady_state:
        return []
    start = problem.network.start_time
    found = [
        findings.input_on_before_start(name, value=given.values[0], start=start)
        for condition in problem.experiment.conditions
        for name, given in condition.inputs.items()
        if given.times[0] > just_before(start) and given.values[0] != 0
    ]
    unexplained = next(_unexplained_changes(problem), None)
    return list(dict.fromkeys([*found, unexplained] if unexplained else found))


def _unexplained_changes(problem: Problem) -> Iterator[Finding]:
    """The measured means that change with time, under conditions in which the model's cannot."""
    experiment, start = problem.experiment, problem.network.start_time
    measured, courses = experiment.points, defaultdict(list)
    for point, statistics in measured.items():
        if statistics.get("mean") is not None:
            courses[point.condition, point.observable].append(point)

    def mean(point: Point) -> float:
        return measured[point]["mean"] or 0.0

    def squared_error(point: Point) -> float:
        """A count's variance is about its mean, where none was measured."""
        return (measured[point].get("variance") or abs(mean(point))) / point.n

    model = Model(problem.network, problem.names, experiment.observables)
    conditions = {condition.name: condition for condition in experiment.conditions}
    for (name, observable), points in courses.items():
        extremes = min(points, key=mean), max(points, key=mean)
        first, later = sorted(extremes, key=lambda point: point.time)
        least_change = max(
            _LEAST_Z_SCORE * math.sqrt(squared_error(first) + squared_error(later)),
            _LEAST_CHANGE * max(abs(mean(first)), abs(mean(later))),
        )
        if abs(mean(later) - mean(first)) > least_change and stays_steady(
            model, conditions[name], later.time
        ):
            yield findings.nothing_can_change(
                observable, name, start=start, first=mean(first), later=mean(later)
            )
