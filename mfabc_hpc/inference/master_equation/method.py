"""The declaration of the master equation as a method, its sentences, and its cost."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mfabc_hpc.common.references import MUNSKY
from mfabc_hpc.common.wording import counted
from mfabc_hpc.data.batch_effects import batches_of, error_model, has_discrepancy
from mfabc_hpc.data.methods import Method
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.runtime.progress import duration

if TYPE_CHECKING:
    from mfabc_hpc.inference.samplers.pilot import Pilot
    from mfabc_hpc.inference.target import Target
    from mfabc_hpc.runtime.mpi.ranks import Ranks

# Of the likelihood, where the data fix a few parameters well. More are seldom all fixed well.
_USUAL_EVALUATIONS, _FEW_PARAMETERS = 1000, 4
_FINER_STEPS = 4  # how many times the solver's first guess it takes, where rates vary with time


class MasterEquationMethod(Method):
    """The sharpest method, for a table of cells and a network that is small enough."""

    def assumption(self, epsilon: float | None) -> str:
        return (
            "The likelihood is that of every cell, from the master equation. The intervals are as "
            "narrow as the cells allow, and rest on the model's whole distributions being right."
        )

    def describe(
        self,
        problem: Problem,
        epsilon: float | None,
        screen_leak: float | None,
        simulations: Sequence[int],
    ) -> list[str]:
        sentences = [
            "The likelihood of every cell came from the chemical master equation, which was solved "
            f"by finite state projection ({MUNSKY}) or by generating functions.",
            "The posterior and the evidence came from adaptive importance sampling.",
        ]
        if has_discrepancy(problem):
            sentences.append("Up to 3% of the cells could come from a broad distribution instead.")
        return sentences

    def account(self, summary: Mapping[str, Any]) -> str:
        error = summary["truncation_error"]
        effect = "an unknown amount" if error is None else f"about {error:.1g} at most"
        return (
            f"The likelihood of every cell was worked out {summary['proposals']['total']:,} times. "
            f"Truncating the master equation changes its logarithm by {effect}."
        )


def usual_seconds(problem: Problem, seconds_to_solve: float) -> float:
    """About how long a run takes on one core, from the time for one solution."""
    size, network = len(problem.names), problem.network
    seconds = _USUAL_EVALUATIONS * max(1, size / _FEW_PARAMETERS) ** 3 * seconds_to_solve
    if network.inputs or network.reads_time:
        seconds *= _FINER_STEPS
    if error_model(problem).effects:
        # Each batch is solved by itself, up to its own time, for its slopes in every parameter.
        batches = len(batches_of(problem)) / len(problem.experiment.conditions)
        seconds *= (1 + batches) / 2 * (size + 4)
    return seconds


def cost_of_solutions(target: Target, pilot: Pilot, world: Ranks) -> Iterator[str]:
    """What the solver expects, from the size of the problem."""
    from mfabc_hpc.inference.master_equation.likelihood import EveryCell

    assert isinstance(target.objective, EveryCell)
    solver = target.objective.solver
    seconds = usual_seconds(target.problem, solver.cost) / world.size
    yield (
        f"The master equation is solved by {solver.description}. A run should take roughly "
        f"{duration(seconds)} on {counted(world.size, 'rank')}, or ten times that if the data "
        "leave some parameters loose."
    )


METHOD = MasterEquationMethod(
    title="Master equation",
    objective="mfabc_hpc.inference.master_equation.likelihood:EveryCell",
    sampler="mfabc_hpc.inference.master_equation.sampler:CellSampler",
    cost="mfabc_hpc.inference.master_equation.method:cost_of_solutions",
    settings=("discrepancy",),
    work_unit="likelihoods",
    references=(MUNSKY,),
    fits_zeros=True,
    fits_cells=True,
    gives_evidence=True,
    is_resampled=True,
)
