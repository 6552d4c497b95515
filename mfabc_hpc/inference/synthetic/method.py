"""The declaration of the synthetic likelihood, its sentences, and the estimate of its cost."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.references import GILLESPIE, WOOD
from mfabc_hpc.common.wording import counted
from mfabc_hpc.data.methods import SIMULATED_EXACTLY, SYNTHETIC_LIKELIHOOD, Method, has_many_samples
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.findings import distrust_of
from mfabc_hpc.findings.release import stored_findings
from mfabc_hpc.runtime.progress import duration

if TYPE_CHECKING:
    from mfabc_hpc.inference.samplers.pilot import Pilot
    from mfabc_hpc.inference.target import Target
    from mfabc_hpc.runtime.mpi.ranks import Ranks

_TIMED = 50  # ensembles, which are enough for an estimate that spans a factor of 15
_FEWEST, _MOST = 1_000, 15_000  # ensembles that a run takes, as a rule


class SyntheticMethod(Method):
    """The method that `check` advises wherever the statistics are close to normal."""

    def advice(self, problem: Problem) -> str:
        if problem.method.fits_cells or not has_many_samples(problem.experiment):
            return ""
        if problem.method == self and problem.settings.discrepancy:
            return "the synthetic likelihood suits these data, so keep it."
        return (
            f'take method = "{SYNTHETIC_LIKELIHOOD}" for intervals as narrow as these data allow, '
            'with discrepancy = "auto" if they are real. ABC\'s are often 2 to 3 times wider.'
        )

    def assumption(self, epsilon: float | None) -> str:
        return (
            "The synthetic likelihood takes each statistic to be normal, which holds for many "
            "cells whatever their own distribution. The intervals are as narrow as these "
            "statistics allow."
        )

    def describe(
        self,
        problem: Problem,
        epsilon: float | None,
        screen_leak: float | None,
        simulations: Sequence[int],
    ) -> list[str]:
        opening = f"The likelihood was synthetic, with the statistics taken to be normal ({WOOD})."
        if not (simulations and min(simulations)):
            return [opening]
        low, high = min(simulations), max(simulations)
        count = f"{low:,}" if low == high else f"{low:,} to {high:,}"
        each = " in each run" if len(simulations) > 1 else ""
        return [
            opening,
            f"Their means and covariances were emulated by regression on {count} simulated "
            f"experiments{each}.",
            SIMULATED_EXACTLY,
        ]

    def account(self, summary: Mapping[str, Any]) -> str:
        failed = distrust_of(stored_findings(summary))
        verdict = "but failed a check: see below" if failed else "and passed its test on fresh ones"
        return (
            f"The synthetic likelihood simulated {summary['proposals']['total']:,} ensembles "
            f"(repeats of your experiment), {verdict}."
        )


def cost_of_ensembles(target: Target, pilot: Pilot, world: Ranks) -> Iterator[str]:
    """Time a few ensembles at the best fit. It is collective."""
    with doing("timing a few ensembles"):
        began = time.monotonic()
        target.statistics(pilot.replicates.position[:_TIMED], pilot.replicates.key[:_TIMED])
        each = (time.monotonic() - began) / _TIMED
    yield (
        f"A run takes about {_FEWEST:,} to {_MOST:,} ensembles. At the best fit, those would take "
        f"{duration(_FEWEST * each)} to {duration(_MOST * each)} on {counted(world.size, 'rank')}."
    )


METHOD = SyntheticMethod(
    title="Synthetic likelihood",
    objective="mfabc_hpc.inference.synthetic.likelihood:Synthetic",
    sampler="mfabc_hpc.inference.synthetic.design:SequentialDesign",
    cost="mfabc_hpc.inference.synthetic.method:cost_of_ensembles",
    settings=("discrepancy",),
    work_unit="ensembles",
    references=(GILLESPIE, WOOD),
    needs_n=True,
    fits_zeros=True,
    gives_evidence=True,
    is_resampled=True,
)
