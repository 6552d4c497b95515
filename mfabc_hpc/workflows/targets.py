"""From a problem to what a sampler is handed."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mfabc_hpc.compiler.model import Model
from mfabc_hpc.engine.schedule import make_schedule
from mfabc_hpc.errors import InputError
from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.parallel.shared_ensembles import SharedEnsembles
from mfabc_hpc.parallel.teams import Teams
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.samplers.coordinates import Coordinates
from mfabc_hpc.samplers.target import Evaluator, Target
from mfabc_hpc.scoring.feasibility import check_feasible
from mfabc_hpc.scoring.likelihood import Likelihood
from mfabc_hpc.scoring.screen import Screen, why_no_screen
from mfabc_hpc.workflows.compiling import compile_once

ProblemOrPath = Problem | str | os.PathLike[str]


def read_problem(world: Ranks, problem: ProblemOrPath, overrides: Sequence[str]) -> Problem:
    """Only rank 0 reads files, and its problem is the one that counts."""

    def read() -> Problem:
        if not isinstance(problem, Problem):
            from mfabc_hpc.reading.problems import load_problem

            return load_problem(problem, overrides)
        if overrides:
            raise InputError("overrides apply to a run file: pass them to load_problem.")
        return problem

    return world.first(read)


def model_of(problem: Problem) -> Model:
    names = tuple(parameter.name for parameter in problem.parameters)
    return Model(problem.network, names, problem.experiment.observables)


@contextmanager
def open_target(world: Ranks, problem: Problem, team_size: int | None = None) -> Iterator[Target]:
    """Collective. By default all the ranks form one team. The likelihood has no use for teams."""
    settings, model = problem.settings, model_of(problem)
    is_abc = settings.method != "likelihood"
    teams = Teams(world, (team_size or world.size) if is_abc else 1)

    def build() -> Target:
        evaluator: Evaluator
        screen = None
        if is_abc:
            weights = settings.mean_weight, settings.variance_weight
            schedule = make_schedule(problem.experiment, problem.network.start_time, weights)
            limits = settings.max_events, settings.early_stopping
            evaluator = SharedEnsembles(teams.team, model, schedule, *limits)
            if settings.mean_first and not why_no_screen(problem, model):
                screen = Screen(problem, model, schedule)
        else:
            evaluator = Likelihood(problem, model)
        return Target(problem, Coordinates(problem.parameters), evaluator, screen, teams)

    try:
        check_feasible(problem, model)
        yield compile_once(world, build)
    finally:
        teams.free()


def method_warnings(target: Target) -> list[str]:
    """Where the method only approximates, or does less than was asked."""
    problem, model = target.problem, model_of(target.problem)
    if not target.is_abc:
        approximate = (
            "The network is not linear, so the likelihood's moments come from the linear noise "
            "approximation. Compare the result with ABC's."
        )
        return [] if model.is_linear else [approximate]
    if problem.settings.mean_first and (reason := why_no_screen(problem, model)):
        return [f"The mean-first screen is off: {reason}."]
    if target.screen and problem.settings.screen_leak == 0 and not model.is_linear:
        return [
            "The network is not linear, so the screen's mean is approximate, and with "
            "sampler.screen_leak = 0 it may bias the posterior."
        ]
    return []
