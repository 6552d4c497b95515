"""`check`: show a problem as it was understood, and what it will take to run."""

from collections.abc import Iterator
from dataclasses import dataclass
from pkgutil import resolve_name

from mfabc_hpc.data.methods import METHODS, CostTable, method_named
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.findings import Finding, warnings_of, without_notes
from mfabc_hpc.inference.distance import SimulatedDistance
from mfabc_hpc.inference.preparation import ProblemOrPath, open_target, read_problem, simulating
from mfabc_hpc.inference.samplers.pilot import BestFit, Pilot, run_pilot
from mfabc_hpc.inference.samplers.search import largest_terms
from mfabc_hpc.inference.target import Target
from mfabc_hpc.report.display import Part, Shown, as_text
from mfabc_hpc.report.problem_tables import problem_tables
from mfabc_hpc.report.tables import Table
from mfabc_hpc.runtime.mpi.launch import join_world
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.progress import Reporter


@dataclass(frozen=True, repr=False)
class Checked(Shown):
    """What `check` found. Print it, or leave it at the end of a notebook's cell.

    Attributes:
        parts: Its paragraphs, tables and findings, in order.
    """

    parts: tuple[Part, ...]

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The reasons to doubt a run of this problem, each with its code and severity."""
        return tuple(part for part in self.parts if isinstance(part, Finding))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The sentences of the findings."""
        return warnings_of(self.findings)

    def _parts(self) -> tuple[Part, ...]:
        return self.parts


def check(problem: ProblemOrPath, overrides: Overrides = (), *, quiet: bool = False) -> Checked:
    """Show a problem as it was understood, its best fit from a pilot, and what a run will cost.

    It writes nothing. Under `mpirun` or `srun`, every rank calls this function.

    Args:
        problem: A problem, or the path of a run file.
        overrides: Changes to the run file, as `{"sampler.steps": 500}` or `["sampler.steps=500"]`.
        quiet: Show no progress.

    Returns:
        The model, priors and data as tables, the warnings, the best fit, the cost of the
        problem's method, and advice on which method to take.

    Raises:
        InputError: The problem cannot be read, or its method cannot describe it.
        MfabcError: The pilot found no parameters that can give these data.
    """
    with Reporter(join_world().rank == 0 and not quiet):
        return Checked(tuple(_examine(problem, overrides)))


def paragraphs(problem: ProblemOrPath, overrides: Overrides = ()) -> Iterator[str]:
    """The paragraphs of `check`, each as soon as it is known. Every rank goes through them all."""
    return map(as_text, _examine(problem, overrides))


def _examine(given: ProblemOrPath, overrides: Overrides) -> Iterator[Part]:
    world = join_world()
    problem = read_problem(world, given, overrides)
    yield from problem_tables(problem)
    yield from without_notes(problem.findings)
    with open_target(world, problem) as target:
        yield from without_notes(target.objective.findings())
        pilot = _pilot(world, problem)
        yield _best_fit(target, pilot)
        if problem.method.cost:
            for part in resolve_name(problem.method.cost)(target, pilot, world):
                yield _as_table(part) if isinstance(part, CostTable) else part
    for name in METHODS:
        if advice := method_named(name).advice(problem):
            yield f"Which method: {advice}"


def _as_table(costs: CostTable) -> Table:
    return Table(costs.title, costs.header, costs.rows, costs.note, text_columns=len(costs.header))


def _pilot(world: Ranks, problem: Problem) -> Pilot:
    """Whatever the method, the best fit is that of the least distance from the data."""
    with (
        open_target(world, problem, objective=SimulatedDistance) as target,
        simulating("searching for the best fit", target),
    ):
        return run_pilot(BestFit(target))


def _best_fit(target: Target, pilot: Pilot) -> str:
    return (
        f"Best fit, from a short pilot: {target.coordinates.describe(pilot.best_fit)}\n"
        f"  The least distance seen was {pilot.lowest:.2g}. At the best fit the distance averages "
        f"{pilot.misfit + pilot.noise:.2g}: {pilot.noise:.2g} of sampling noise and "
        f"{pilot.misfit:.2g} of misfit.\n"
        f"  The largest parts of the misfit:\n{largest_terms(target.problem, pilot.typical)}"
    )
