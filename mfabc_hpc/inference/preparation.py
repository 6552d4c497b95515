"""From a problem to what a sampler is handed."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pkgutil import resolve_name

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.data.methods import METHODS, method_named
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.engines.schedule import model_for
from mfabc_hpc.findings.sampling import discrepancy_unused
from mfabc_hpc.inference.choice import with_method_chosen
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.feasibility import with_note_of_invalid_draws, without_fixed_points
from mfabc_hpc.inference.objective import Objective
from mfabc_hpc.inference.steadiness import check_prior_settles, stimulus_findings
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.mpi.compiling import compile_once
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.mpi.sharing import Sharing

ProblemOrPath = Problem | str | os.PathLike[str]
# Enough to tell to about 1% what share of the prior the model is undefined on.
_PRIOR_DRAWS, _FEWEST_PRIOR_DRAWS = 10_000, 2_000


def read_problem(world: Ranks, problem: ProblemOrPath, overrides: Overrides) -> Problem:
    """The problem, read and reviewed by rank 0 for all the ranks."""

    def read() -> Problem:
        if isinstance(problem, Problem) and isinstance(overrides, tuple) and not overrides:
            return _reviewed(problem)
        from mfabc_hpc.readers.run_file.problem import load_problem

        return _reviewed(load_problem(problem, overrides))

    with doing("reading the model and data"):
        return world.first(read)


def _reviewed(problem: Problem) -> Problem:
    """With what only the model can tell: which points and which draws are impossible."""
    problem = with_method_chosen(problem)
    model = model_for(problem.network, problem.names, problem.experiment)
    problem, left_out = without_fixed_points(problem, model)
    problem = problem.with_findings([*left_out, *stimulus_findings(problem)])
    if problem.settings.discrepancy and "discrepancy" not in problem.method.settings:
        able = [name for name in METHODS if "discrepancy" in method_named(name).settings]
        problem = problem.with_findings([discrepancy_unused(problem.settings.method, able)])
    coordinates, conditions = Coordinates(problem.parameters), problem.experiment.conditions
    count = max(_FEWEST_PRIOR_DRAWS, _PRIOR_DRAWS // len(conditions))
    draws = coordinates.values(coordinates.draw(generator(0, Purpose.PILOT), count))
    return with_note_of_invalid_draws(problem, draws)


def simulating(name: str, target: Target) -> AbstractContextManager[None]:
    """An activity whose progress is the number of events that this rank has simulated."""
    before = target.objective.events
    return doing(name, lambda: target.objective.events - before, "events")


@contextmanager
def open_target(
    world: Ranks,
    problem: Problem,
    team_size: int | None = None,
    objective: type[Objective] | None = None,
) -> Iterator[Target]:
    """Compile a problem's objective, and form the teams that evaluate it. It is collective.

    By default the objective is the method's, and teams are formed anew to suit each piece of work.
    """
    make_objective = objective or resolve_name(problem.method.objective)
    if problem.network.steady_state and not make_objective.solves_steady_state:
        world.first(lambda: check_prior_settles(problem, make_objective.simulates))
    teams = Sharing(world, team_size if make_objective.simulates else 1)
    try:
        made = compile_once(
            world, lambda: make_objective(problem, partial(SharedEnsembles, teams.simulating.team))
        )
        yield Target(problem, Coordinates(problem.parameters), made, teams)
    finally:
        teams.free()
