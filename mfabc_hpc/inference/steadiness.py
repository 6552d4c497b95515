"""Tell a user where `model.steady_state` cannot be met, or may not have been."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.gillespie.steady_start import burn_in_for, drift_after_burn_in
from mfabc_hpc.engines.moments.burn_in import Settled
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.errors import InputError
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.model.stationary_law import with_drawn_start
from mfabc_hpc.model.steady_state import of_one_cell
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks

if TYPE_CHECKING:
    from mfabc_hpc.runtime.storage.loading import Run

_PRIOR_DRAWS, _POSTERIOR_DRAWS = 200, 3
_REMEDY = (
    "Leave out model.steady_state, and state the cells' past with an earlier model.start_time."
)
_CAUSES = {
    Settled.NEVER: "the means or variances of the counts never come to rest: they grow without "
    "end, or oscillate",
    Settled.IN_SEVERAL_STATES: "the rate equations have several states of rest, such as those of a "
    "switch, or extinction, and cells may move between them too rarely to settle",
    Settled.TOO_SLOWLY: "the cells settle so slowly that each would take more than "
    "sampler.max_events events",
}


class Steadiness:
    """For a problem whose model has `steady_state`. It works on one rank."""

    def __init__(self, problem: Problem, simulates: bool) -> None:
        self._problem = problem
        self._model, schedule = plan(problem.network, problem.names, problem.experiment)
        self._schedule, self._burn_in = schedule, None
        if not with_drawn_start(self._model, schedule.conditions):
            most_events = problem.settings.max_events if simulates else math.inf
            self._burn_in = burn_in_for(self._model, schedule, most_events)

    def obstacle(self, values: np.ndarray) -> str | None:
        """Why a steady state is not found at these values."""
        causes = (
            _CAUSES[found] + under for under, _, found, _ in self._each(values) if found in _CAUSES
        )
        return next(causes, None)

    def drift(self, values: np.ndarray) -> str | None:
        """A sign, from simulation, that the equations of a nonlinear network have misled."""
        if of_one_cell(self._model).is_linear:
            return None
        problem, make_engine = self._problem, partial(SharedEnsembles, Ranks(), capacity=1)
        random, max_events = (
            generator(problem.seed, Purpose.STATIONARITY),
            problem.settings.max_events,
        )
        for under, parameters, found, time in self._each(values):
            if found == Settled.YES and time > 0:
                given = self._model, parameters, time, max_events, make_engine, random
                if sign := drift_after_burn_in(*given):
                    return f"the cells switch too slowly to settle{under}: {sign}"
        return None

    def _each(self, values: np.ndarray) -> Iterator[tuple[str, np.ndarray, Settled, float]]:
        """For each condition: words for it, the parameters, what is found, and the burn-in."""
        for condition, own in zip(
            self._problem.experiment.conditions, self._schedule.conditions, strict=True
        ):
            parameters = np.concatenate([values, own])
            if self._burn_in:
                self._burn_in.parameters[: len(parameters)] = parameters
                found = Settled(self._burn_in.find())
                under = f" under {condition.name}" if condition.name else ""
                yield under, parameters, found, float(self._burn_in.time[0])


def check_values_settle(problem: Problem) -> None:
    """For a problem with nothing to infer."""
    steadiness, values = Steadiness(problem, simulates=True), np.zeros(0)
    if cause := steadiness.obstacle(values) or steadiness.drift(values):
        raise InputError(f"{problem.source}: model.steady_state: {cause}. {_REMEDY}")


def check_prior_settles(problem: Problem, simulates: bool) -> None:
    steadiness, coordinates = Steadiness(problem, simulates), Coordinates(problem.parameters)
    positions = coordinates.draw(generator(problem.seed, Purpose.STATIONARITY), _PRIOR_DRAWS)
    for values in coordinates.values(positions):
        if not (cause := steadiness.obstacle(values)):
            return
    raise InputError(
        f"{problem.source}: model.steady_state: none of {_PRIOR_DRAWS} draws from the priors has "
        f"one. At {coordinates.describe(positions[-1])}, {cause}. {_REMEDY}"
    )


def unsettled_warning(count: int) -> str:
    return (
        f"{count:,} proposals were rejected because their cells have no steady state, have several "
        "or settle too slowly, or because they ran away afterwards. That may have shaped the "
        "posterior: `mfabc simulate` names the cause at given values, and a higher "
        "sampler.max_events admits slower cells."
    )


def steadiness_warnings(run: Run, simulates: bool) -> list[str]:
    """From a few draws of the posterior."""
    draws = np.array([each.ravel() for each in run.posterior(1000).values()]).T
    steadiness = Steadiness(run.problem, simulates)
    for values in draws[:: max(1, math.ceil(len(draws) / _POSTERIOR_DRAWS))]:
        if drift := steadiness.drift(values):
            shown = ", ".join(f"{n} = {x:.4g}" for n, x in zip(run.names, values, strict=True))
            return [f"The posterior may be wrong, for at {shown} {drift}. {_REMEDY}"]
    return []
