"""What a round costs a team, from counts of events and messages. It steers work, never draws.

round = stages·stage + messages·message·log₂(ranks) + ensembles·(serial + parallel / ranks)
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.schedule import Schedule

DEEPEST = 64  # the longest look-ahead: the most steps of one chain in a batch
LEAST_EFFICIENCY = 0.7  # the parallel efficiency below which ranks count as wasted
_WORTH_REGROUPING = 1.15  # a smaller gain could be noise in the timings
_SERIAL_SHARE_OF_A_RUN = 0.05  # setting up and summarising


@dataclass(frozen=True)
class Costs:
    """The seconds of each part of a round. The defaults stand until a `Meter` has measured."""

    event: float = 3e-9
    cell: float = 8e-9  # to admit a cell, and to add it up
    stage: float = 1e-6  # a stage's last trajectories in nearly empty lanes
    scoring: float = 3e-7  # the objective's rule, for each ensemble on every rank
    leading: float = 5e-7  # for each ensemble: proposing and screening, with the dropped proposals
    message: float = 1e-6  # for each doubling of the ranks

    def parallel(self, schedule: Schedule, events: float) -> float:
        """The part of an ensemble that a team shares."""
        return events * self.event + float(schedule.stages["cells"].mean()) * self.cell


class Usage(NamedTuple):
    """The work that has been done, and the seconds that it took the teams' leaders."""

    events: float = 0
    ensembles: float = 0
    round_seconds: float = 0
    seconds: float = 0  # in rounds, and between them

    def since(self, earlier: Usage) -> Usage:
        return Usage(*(now - then for now, then in zip(self, earlier, strict=True)))


class Meter:
    """Follows the costs of a run's ensembles, which change as its proposals do."""

    def __init__(self) -> None:
        self.costs, self._recent = Costs(), Usage()

    @property
    def has_measured(self) -> bool:
        return self._recent.ensembles > 0

    @property
    def events(self) -> float:
        """The recent mean number of events in one ensemble."""
        return self._recent.events / self._recent.ensembles if self.has_measured else 0.0

    def note(self, usage: Usage, schedule: Schedule, is_alone: bool) -> None:
        """Update the costs from the latest usage.

        Only teams of one can time an event, since the rounds of others include their waits.
        """
        if not (usage.ensembles and usage.seconds):
            return
        pairs = zip(self._recent, usage, strict=True)
        self._recent = recent = Usage(*(earlier / 2 + now for earlier, now in pairs))
        leading = max(0.0, recent.seconds - recent.round_seconds) / recent.ensembles
        self.costs = replace(self.costs, leading=leading)
        if is_alone:
            usual, each = Costs(), usage.round_seconds / usage.ensembles
            shared = max(each - usual.scoring, each / 2)
            scale = shared / usual.parallel(schedule, usage.events / usage.ensembles)
            self.costs = replace(self.costs, event=scale * usual.event, cell=scale * usual.cell)


@dataclass(frozen=True)
class Workload:
    """A sampler's work, from which the best teams and look-ahead follow.

    `events` is for one whole ensemble, and `acceptance` is among the simulated proposals.
    Independent proposals are like chains that accept every one.
    """

    schedule: Schedule
    events: float
    acceptance: float
    costs: Costs = field(default_factory=Costs)

    def round_seconds(self, ensembles: np.ndarray, ranks: int) -> np.ndarray:
        stages, costs = self.schedule.stages, self.costs
        messages = (len(stages) + 2) * costs.message * math.log2(ranks)
        shared = costs.parallel(self.schedule, self.events) / min(ranks, stages["cells"].max())
        each = costs.leading + costs.scoring + shared
        return (len(stages) + 1) * costs.stage + messages + ensembles * each

    def best_depth(self, chains: int, ranks: int) -> tuple[int, float]:
        """The best look-ahead, and the seconds that it takes for each ensemble that counts."""
        depths, acceptance = np.arange(1, DEEPEST + 1), min(max(self.acceptance, 1e-6), 1)
        counted = chains * (1 - (1 - acceptance) ** depths) / acceptance
        seconds = self.round_seconds(chains * depths, ranks) / counted
        return int(depths[seconds.argmin()]), float(seconds.min())

    def seconds(self, chains: int, ranks: int, team_size: int) -> float:
        """The time for one ensemble of every chain. Teams pass chains on, so they end together."""
        own_chains = max(1, chains / (ranks // team_size))
        return own_chains * self.best_depth(math.ceil(own_chains), team_size)[1]

    def best_team_size(self, chains: int, ranks: int) -> int:
        """About the size that gives each chain a team, or smaller where messages cost more."""
        filling = max(1, ranks // chains)
        sizes = {*(2**power for power in range(filling.bit_length())), filling, -(-ranks // chains)}
        return min(sorted(sizes), key=lambda size: self.seconds(chains, ranks, size))

    def gain(self, chains: int, ranks: int, team_size: int) -> float:
        """How many times as fast the best teams would be."""
        best = self.best_team_size(chains, ranks)
        return self.seconds(chains, ranks, team_size) / self.seconds(chains, ranks, best)

    def next_team_size(self, chains: int, ranks: int, team_size: int) -> int:
        """The best team size, unless the present one is nearly as good."""
        is_worth_it = self.gain(chains, ranks, team_size) > _WORTH_REGROUPING
        return self.best_team_size(chains, ranks) if is_worth_it else team_size


def ranks_for_each_run(runs: int, ranks: int) -> int:
    """The size of group that finishes these runs soonest.

    Small groups lose least in a run's serial parts, and large ones in waiting for the last run.
    """

    def duration(size: int) -> float:
        groups = ranks // size
        turns = runs if groups == 1 else max(math.ceil(runs / groups), runs / groups + 0.5)
        return turns * (_SERIAL_SHARE_OF_A_RUN + (1 - _SERIAL_SHARE_OF_A_RUN) / size)

    return min((size for size in range(1, ranks + 1) if ranks // size <= runs), key=duration)
