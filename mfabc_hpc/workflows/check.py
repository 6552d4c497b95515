"""Show a problem as it was understood, and what it will take to run."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from mfabc_hpc.parallel.launch import join_world
from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.samplers.best_fit import BestFit
from mfabc_hpc.samplers.misfit import largest_terms
from mfabc_hpc.samplers.pilot import Pilot, Trial, run_pilot, try_epsilon, try_likelihood
from mfabc_hpc.samplers.rejection import Rejection
from mfabc_hpc.samplers.search import OutOfReach
from mfabc_hpc.samplers.smc import Smc
from mfabc_hpc.samplers.target import Target
from mfabc_hpc.workflows.describing import describe, table
from mfabc_hpc.workflows.reporting import duration
from mfabc_hpc.workflows.targets import ProblemOrPath, method_warnings, open_target, read_problem

_TRIAL_SECONDS = 10.0


def check(problem: ProblemOrPath, overrides: Sequence[str] = ()) -> Iterator[str]:
    """Paragraphs, each as soon as it is known. Under MPI every rank goes through them all."""
    world = join_world()
    problem = read_problem(world, problem, overrides)
    yield from describe(problem)
    with open_target(world, problem) as target:
        yield from (f"Warning: {warning}" for warning in method_warnings(target))
        if not target.is_abc:
            yield _likelihood_cost(target, world.size)
    as_abc = replace(problem.settings, method="abc-mcmc", proposal="adaptive")
    with open_target(world, replace(problem, settings=as_abc)) as target:
        pilot = run_pilot(BestFit(target))
        yield _best_fit(target, pilot)
        yield _costs(problem, target, pilot, world.size)
    if not problem.settings.is_mcmc:
        stated = problem.settings.epsilon
        yield _population_cost(world, problem, pilot.epsilon() if stated == "auto" else stated)


def _population_cost(world: Ranks, problem: Problem, epsilon: float) -> str:
    """A small population is drawn for a few seconds, and each generation's pace is scaled up."""
    settings = problem.settings
    kind = Smc if settings.method == "abc-smc" else Rejection
    subject = f"{settings.draws:,} draws of {settings.method} at ε = {epsilon:g}"
    with open_target(world, replace(problem, settings=replace(settings, draws=100))) as target:
        trial, whole = kind(target, epsilon), kind(replace(target, problem=problem), epsilon)
        spent: dict[int, float] = defaultdict(float)
        scales, began = {}, time.monotonic()
        while not trial.finished and sum(spent.values()) < _TRIAL_SECONDS:
            generation, whole.threshold = trial.generation, trial.threshold
            try:
                trial.advance(target.chunk)
            except OutOfReach:
                return f"{subject} are out of reach."
            found = trial.found if trial.generation == generation else trial.found_last
            scales[generation] = max(1, whole.wanted / max(1, found))
            spent[generation] += world.broadcast(time.monotonic() - began) - sum(spent.values())
    estimate = duration(sum(spent[generation] * scale for generation, scale in scales.items()))
    hedge = "more than" if trial.found < 5 or trial.threshold > epsilon else "about"
    return f"{subject} will take {hedge} {estimate} on {_ranks(world.size)}."


def _likelihood_cost(target: Target, ranks: int) -> str:
    settings, trial = target.problem.settings, try_likelihood(target)
    seconds = trial.seconds * settings.chains * settings.steps
    return f"The likelihood's chains will take about {duration(seconds)} on {_ranks(ranks)}."


def _best_fit(target: Target, pilot: Pilot) -> str:
    return (
        f"Best fit, from a short pilot: {target.coordinates.describe(pilot.best_fit)}\n"
        f"  The least distance seen was {pilot.lowest:.2g}. At the best fit the distance averages "
        f"{pilot.misfit + pilot.noise:.2g}: {pilot.noise:.2g} of sampling noise and "
        f"{pilot.misfit:.2g} of misfit.\n"
        f"  The largest parts of the misfit:\n{largest_terms(target, pilot.typical)}"
    )


def _costs(problem: Problem, target: Target, pilot: Pilot, ranks: int) -> str:
    settings, advised = problem.settings, pilot.epsilon()
    remarks = dict.fromkeys([pilot.epsilon(0.1), 2 * advised, 5 * advised], "") | {
        advised: "advised"
    }
    if settings.epsilon != "auto":
        remarks[settings.epsilon] = "advised, and yours" if settings.epsilon == advised else "yours"

    def cells(trial: Trial | None) -> list[str]:
        if trial is None:
            return ["out of reach", "", ""]
        seconds = trial.seconds * settings.chains * settings.steps
        return [f"{trial.acceptance:.1%}", f"{trial.simulated:.0%}", duration(seconds)]

    rows = [
        [f"{epsilon:.3g}", *cells(try_epsilon(target, pilot, epsilon)), remark]
        for epsilon, remark in sorted(remarks.items())
    ]
    return (
        f"Expected of abc-mcmc, for {settings.chains} chains of {settings.steps:,} steps on "
        f"{_ranks(ranks)}:\n{table([['ε', 'accepted', 'simulated', 'time', ''], *rows])}\n"
        f'epsilon = "auto" would take ε = {advised:g}, the median distance at the best fit.'
    )


def _ranks(count: int) -> str:
    return f"{count} rank{'s' * (count > 1)}"
