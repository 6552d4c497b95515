"""Show a problem as it was understood, and what it will take to run."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pkgutil import resolve_name

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.wording import counted
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.findings import warnings_of
from mfabc_hpc.inference.abc.pilot import Pilot, Trial, run_pilot, try_epsilon, try_without_epsilon
from mfabc_hpc.inference.preparation import ProblemOrPath, open_target, read_problem, simulating
from mfabc_hpc.inference.samplers.annealing import largest_terms
from mfabc_hpc.inference.samplers.best_fit import BestFit
from mfabc_hpc.inference.samplers.search import OutOfReach
from mfabc_hpc.inference.target import Target
from mfabc_hpc.report.display import WARNING, Part, Shown
from mfabc_hpc.report.problem_tables import problem_tables
from mfabc_hpc.report.tables import Table
from mfabc_hpc.runtime.mpi.launch import join_world
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.phase import WeightedSampler
from mfabc_hpc.runtime.progress import Reporter, duration

_TRIAL_SECONDS, _TIMED = 10.0, 50
_FEWEST_SAMPLES = 30  # for statistics to be close to normal


@dataclass(frozen=True, repr=False)
class Checked(Shown):
    """What `check` found. Print it, or leave it at the end of a notebook's cell."""

    parts: tuple[Part, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        texts = (part for part in self.parts if isinstance(part, str))
        return tuple(text.removeprefix(WARNING) for text in texts if text.startswith(WARNING))

    def _parts(self) -> tuple[Part, ...]:
        return self.parts


def check(problem: ProblemOrPath, overrides: Overrides = (), *, quiet: bool = False) -> Checked:
    """Show a problem as it was understood, its best fit from a pilot, and what a run will cost.

    Under MPI every rank calls this.
    """
    with Reporter(join_world().rank == 0 and not quiet):
        return Checked(tuple(_findings(problem, overrides)))


def paragraphs(problem: ProblemOrPath, overrides: Overrides = ()) -> Iterator[str]:
    """Those of `check`, each as soon as it is known. Every rank goes through them all."""
    for part in _findings(problem, overrides):
        yield part.text() if isinstance(part, Table) else part


def _findings(problem: ProblemOrPath, overrides: Overrides) -> Iterator[Part]:
    world = join_world()
    problem, ranks = read_problem(world, problem, overrides), counted(world.size, "rank")
    yield from problem_tables(problem)
    yield from (WARNING + warning for warning in problem.warnings)
    with open_target(world, problem) as target:
        yield from (WARNING + warning for warning in warnings_of(target.objective.findings()))
        if problem.method.has_chains and not problem.method.has_epsilon:
            with doing("timing short chains"):
                time_taken = _duration_of_chains(problem, try_without_epsilon(target))
            yield f"The {problem.settings.method}'s chains will take about {time_taken} on {ranks}."
    as_abc = replace(problem.settings, method="abc-mcmc", proposal="adaptive")
    with open_target(world, replace(problem, settings=as_abc)) as target:
        with simulating("searching for the best fit", target):
            pilot = run_pilot(BestFit(target))
        yield _best_fit(target, pilot)
        if problem.method.has_epsilon or problem.method.has_chains:
            with simulating("trying values of ε", target):
                costs: Part = _costs(problem, target, pilot, ranks)
        else:
            costs = _ensemble_cost(target, pilot, ranks)
        yield costs
    if problem.method.has_epsilon and not problem.method.has_chains:
        stated = problem.settings.epsilon
        yield _draws_cost(world, problem, pilot.epsilon() if stated == "auto" else stated)
    yield _advice(problem)


def _advice(problem: Problem) -> str:
    """Which method suits these data."""
    experiment = problem.experiment
    if not experiment.n_is_known or min(point.n for point in experiment.points) < _FEWEST_SAMPLES:
        return (
            "Which method: with an n that is unknown or below about "
            f'{_FEWEST_SAMPLES}, take method = "abc-smc". Its intervals are wide, but safe.'
        )
    if problem.settings.method == "synthetic-likelihood" and problem.settings.discrepancy:
        return "Which method: the synthetic likelihood suits these data, so keep it."
    return (
        'Which method: take method = "synthetic-likelihood" for intervals as narrow as these data '
        'allow, with discrepancy = "auto" if they are real. ABC\'s are often 2 to 3 times wider.'
    )


@doing("timing a few ensembles")
def _ensemble_cost(target: Target, pilot: Pilot, ranks: str) -> str:
    began = time.monotonic()
    target.statistics(pilot.replicates.position[:_TIMED], pilot.replicates.key[:_TIMED])
    each = (time.monotonic() - began) / _TIMED
    return (
        f"A run takes about 1,000 to 15,000 ensembles. At the best fit, those would take "
        f"{duration(1_000 * each)} to {duration(15_000 * each)} on {ranks}."
    )


@doing("timing a few draws")
def _draws_cost(world: Ranks, problem: Problem, epsilon: float) -> str:
    """A small trial runs for a few seconds, and the time of each of its phases is scaled up."""
    settings, make = problem.settings, resolve_name(problem.method.sampler)
    subject = f"{settings.draws:,} draws of {settings.method} at ε = {epsilon:g}"
    with open_target(world, replace(problem, settings=replace(settings, draws=100))) as target:
        trial: WeightedSampler = make(target.at(epsilon))
        whole: WeightedSampler = make(replace(target.at(epsilon), problem=problem))
        spent: dict[str, float] = defaultdict(float)
        scales, began = {}, time.monotonic()
        while not trial.finished and sum(spent.values()) < _TRIAL_SECONDS:
            try:
                trial.advance(target.chunk)
            except OutOfReach:
                return f"{subject} are out of reach."
            whole.state = trial.state
            phase, done, total, *_ = whole.progress
            scales[phase] = total / max(1, done)
            spent[phase] += world.broadcast(time.monotonic() - began) - sum(spent.values())
    estimate = duration(sum(spent[phase] * scale for phase, scale in scales.items()))
    hedge = "about" if trial.tally.any() and trial.progress.done >= 5 else "more than"
    return f"{subject} will take {hedge} {estimate} on {counted(world.size, 'rank')}."


def _duration_of_chains(problem: Problem, trial: Trial) -> str:
    return duration(trial.seconds * problem.settings.chains * problem.settings.steps)


def _best_fit(target: Target, pilot: Pilot) -> str:
    return (
        f"Best fit, from a short pilot: {target.coordinates.describe(pilot.best_fit)}\n"
        f"  The least distance seen was {pilot.lowest:.2g}. At the best fit the distance averages "
        f"{pilot.misfit + pilot.noise:.2g}: {pilot.noise:.2g} of sampling noise and "
        f"{pilot.misfit:.2g} of misfit.\n"
        f"  The largest parts of the misfit:\n{largest_terms(target.problem, pilot.typical)}"
    )


def _costs(problem: Problem, target: Target, pilot: Pilot, ranks: str) -> Table:
    settings, advised = problem.settings, pilot.epsilon()
    remarks = {pilot.epsilon(0.1): "", 2 * advised: "", 5 * advised: "", advised: "advised"}
    if settings.epsilon != "auto":
        remarks[settings.epsilon] = "advised, and yours" if settings.epsilon == advised else "yours"

    def cells(trial: Trial | None) -> list[str]:
        if trial is None:
            return ["out of reach", "", ""]
        time_taken = _duration_of_chains(problem, trial)
        return [f"{trial.acceptance:.1%}", f"{trial.simulated:.0%}", time_taken]

    rows = [
        [f"{epsilon:.3g}", *cells(try_epsilon(target, pilot, epsilon)), remark]
        for epsilon, remark in sorted(remarks.items())
    ]
    chains = f"{settings.chains} chains of {settings.steps:,} steps"
    return Table(
        f"Expected of abc-mcmc, for {chains} on {ranks}:",
        ["ε", "accepted", "simulated", "time", ""],
        rows,
        f'epsilon = "auto" would take ε = {advised:g}, the median distance at the best fit.',
        text_columns=5,
    )
