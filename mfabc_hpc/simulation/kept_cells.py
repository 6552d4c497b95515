"""Keeping each cell's measured values, of which an ensemble otherwise leaves only sums."""

import numpy as np

from mfabc_hpc.compiler.gillespie.layout import PADDING
from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.native import Bound, call_bound
from mfabc_hpc.engine.schedule import Schedule
from mfabc_hpc.simulation.pool import Pool, observe


class KeptCells:
    """For a batch of one ensemble, whose stages all have the same number of cells."""

    def __init__(self, run_stage: Bound, pool: Pool, schedule: Schedule) -> None:
        self._shares = pool.shares
        self._values = np.zeros((len(schedule.samples), pool.slots_each + PADDING))
        self.run_stage = Bound(_run_and_keep, run_stage, pool, schedule, self._values)

    @property
    def own(self) -> tuple[int, np.ndarray]:
        """This rank's first cell, and its values by (sample, cell)."""
        return int(self._shares.first[0]), self._values[:, : self._shares.size[0]]


@compiled
def _run_and_keep(
    run_stage: Bound, pool: Pool, schedule: Schedule, values: np.ndarray, number: int
) -> int:
    digits = call_bound(run_stage, number)
    if digits:
        stage = schedule.stages[number]
        for sample in range(stage.first_sample, stage.last_sample):
            observable = schedule.samples[sample].observable
            observe(pool, 0, observable, pool.shares.size[0], values[sample])
    return digits
