"""What a round costs a team, from counts of events and messages. It steers work, never draws.

round = stages·stage + messages·message·log₂(ranks) + ensembles·(serial + parallel / ranks)
"""

import math
from dataclasses import dataclass, field

import numpy as np

from mfabc_hpc.engine.schedule import Schedule

DEEPEST = 64
LEAST_EFFICIENCY = 0.7


@dataclass(frozen=True)
class Costs:
    """In seconds. The defaults are of the order that `benchmarks/scaling.py` measures."""

    event: float = 3e-9
    cell: float = 8e-9  # to admit a cell, and to add it up
    stage: float = 1e-6  # a stage's last trajectories in nearly empty lanes
    serial: float = 8e-7  # for each ensemble: proposing, screening and judging
    proposal: float = 1.5e-7  # for each that is dropped unsimulated
    message: float = 1e-6  # for each doubling of the ranks


@dataclass(frozen=True)
class Workload:
    """`events` is for one whole ensemble, and `acceptance` is among the simulated proposals."""

    schedule: Schedule
    events: float
    acceptance: float
    costs: Costs = field(default_factory=Costs)

    def best_depth(self, chains: int, ranks: int) -> tuple[int, float]:
        """The best look-ahead, and the seconds that it takes for each ensemble that counts."""
        stages, depths = self.schedule.stages, np.arange(1, DEEPEST + 1)
        messages = (len(stages) + 2) * self.costs.message * math.log2(ranks)
        parallel = self.events * self.costs.event + stages["cells"].mean() * self.costs.cell
        each = self.costs.serial + parallel / min(ranks, stages["cells"].max())
        rounds = (len(stages) + 1) * self.costs.stage + messages + chains * depths * each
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
