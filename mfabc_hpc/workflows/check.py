"""Show a problem as it was understood, and what it will take to run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from mfabc_hpc.inference.misfit import largest_terms
from mfabc_hpc.inference.pilot import Pilot, Trial, run_pilot, try_epsilon, try_likelihood
from mfabc_hpc.inference.target import Target
from mfabc_hpc.parallel.launch import join_world
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.workflows.describing import describe, table
from mfabc_hpc.workflows.reporting import duration
from mfabc_hpc.workflows.targets import ProblemOrPath, method_warnings, open_target, read_problem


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
        pilot = run_pilot(target)
        yield _best_fit(target, pilot)
        yield _costs(problem, target, pilot, world.size)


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
