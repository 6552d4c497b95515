"""What a round costs a team, from counts of events and messages. It steers work, never draws.

    round = fixed + messages·latency·log₂(ranks) + ensembles·(serial + parallel / ranks)

The constants are of the order that `benchmarks/scaling.py` measures, and a cluster's latency.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mfabc_hpc.simulation.schedule import Schedule

EVENT_SECONDS = 2.5e-9
CELL_SECONDS = 4e-9  # to admit a cell to a stage, and to add it up
STAGE_SECONDS = 3e-6  # a call, and the last trajectories of a stage in nearly empty lanes
PROPOSAL_SECONDS = 5e-7  # rank 0's work for each ensemble
MESSAGE_SECONDS = 3e-6  # for each doubling of the ranks
DEEPEST = 64
LEAST_EFFICIENCY = 0.7


@dataclass(frozen=True)
class Workload:
    """`events` is for one whole ensemble, and `acceptance` is among the simulated proposals."""

    schedule: Schedule
    events: float
    acceptance: float

    def best_depth(self, chains: int, ranks: int) -> tuple[int, float]:
        """The best look-ahead, and the seconds that it takes for each ensemble that counts."""
        stages, depths = self.schedule.stages, np.arange(1, DEEPEST + 1)
        messages = (len(stages) + 2) * MESSAGE_SECONDS * math.log2(ranks)
        parallel = self.events * EVENT_SECONDS + stages["cells"].mean() * CELL_SECONDS
        each = PROPOSAL_SECONDS + parallel / min(ranks, stages["cells"].max())
        rounds = (len(stages) + 1) * STAGE_SECONDS + messages + chains * depths * each
        acceptance = min(max(self.acceptance, 1e-6), 1)
        seconds = rounds / (chains * (1 - (1 - acceptance) ** depths) / acceptance)
        return int(depths[seconds.argmin()]), float(seconds.min())

    def seconds(self, chains: int, ranks: int, team_size: int) -> float:
        """For one ensemble of every chain."""
        own_chains = -(-chains // (ranks // team_size))
        return own_chains * self.best_depth(own_chains, team_size)[1]

    def better_team_size(self, chains: int, ranks: int, team_size: int) -> tuple[int, float] | None:
        """A smaller team and its speed-up, where the present one wastes much of its time."""
        sizes = [size for size in range(1, team_size + 1) if ranks % size == 0]
        times = {size: self.seconds(chains, ranks, size) for size in sizes}
        best = min(sizes, key=times.__getitem__)
        gain = times[team_size] / times[best]
        return (best, gain) if gain * LEAST_EFFICIENCY > 1 else None
