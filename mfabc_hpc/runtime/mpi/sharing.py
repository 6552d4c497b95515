"""Sharing out a run's work, among teams that are formed to suit it.

Teams of one need no message for an ensemble, and have no serial part. Larger ones are formed only
while the ranks outnumber the chains or proposals, and where the measured costs favour them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mfabc_hpc.engines.batch import Engine
from mfabc_hpc.runtime.mpi.cost_model import Meter, Usage, Workload
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks, RankTeams, share_of
from mfabc_hpc.runtime.mpi.stealing import Divisible, Stealing

T = TypeVar("T")


class Sharing:
    """The ranks, as samplers see them.

    Making it is collective, and so are `on_each_team` and `free`. The rest are for the `work` of
    `on_each_team` to call. `team_size` fixes the teams that simulate. `working` are those that had
    the latest work.
    """

    def __init__(self, world: Ranks, team_size: int | None) -> None:
        self.world, self.is_fixed = world, team_size is not None
        self._single = RankTeams(world, 1)
        self.working = self.simulating = self._teams_of(team_size or 1)
        self._meter, self._seconds = Meter(), 0.0

    @property
    def count(self) -> int:
        """The most teams that can work at once."""
        return self.simulating.count if self.is_fixed else self.world.size

    def free(self) -> None:
        for teams in dict.fromkeys((self._single, self.simulating)):
            teams.free()

    def on_each_team(
        self, engine: Engine | None, work: Callable[[], T], items: int, acceptance: float
    ) -> list[T]:
        """Have each team's leader do `work`. Every rank gets all the results, in the teams' order.

        The teams are formed to suit `items` chains with this `acceptance`. Where there is no
        engine to share, each rank is a team.
        """
        if not isinstance(engine, SharedEnsembles):
            self.working = self._single
            return self.world.each(work)
        self._regroup(engine, items, acceptance)
        self.working, before = self.simulating, self._usage(engine)
        reports: list[Any] = self.world.each(
            lambda: (engine.lead(work), self._usage(engine).since(before))
        )
        results, usages = zip(*reports, strict=True)
        leaders = list(map(self.working.leader_of, range(self.working.count)))
        events = sum(usage.events for usage in usages)
        led = Usage(*np.sum([usages[rank] for rank in leaders], axis=0).tolist())
        is_alone = self.working is self._single
        self._meter.note(led._replace(events=events), engine.schedule, is_alone)
        return [results[rank] for rank in leaders]

    def share(self, count: int) -> range:
        """This team's part of `count` items."""
        return share_of(count, self.working.number, self.working.count)

    def finish(self, work: Divisible) -> None:
        """Do this team's work, and then help the others. Every leader calls it, or none."""
        stealing = Stealing(self.working.peers, work)
        stealing.run()
        self._seconds += stealing.seconds

    def look_ahead(self, engine: Engine, chains: int, acceptance: float) -> int:
        """How many proposals to evaluate at once for each of this team's chains."""
        if not isinstance(engine, SharedEnsembles):
            return 1
        depth, _ = self.workload(engine, acceptance).best_depth(chains, self.working.team.size)
        return max(1, min(depth, len(engine.batch.loss) // chains))

    def workload(self, engine: Engine, acceptance: float) -> Workload:
        """What recent work has cost."""
        return Workload(engine.schedule, self._meter.events, acceptance, self._meter.costs)

    def _regroup(self, engine: SharedEnsembles, items: int, acceptance: float) -> None:
        ranks, size = self.world.size, self.simulating.size
        if size > 1 or items < ranks:
            self._meter.costs = replace(self._meter.costs, message=self._message_seconds)
        if self.is_fixed:
            return
        if items >= ranks or not self._meter.has_measured:
            size = 1
        else:  # Nodes may round differently, and all must form the same teams.
            workload = self.workload(engine, acceptance)
            size = self.world.broadcast(workload.next_team_size(max(1, items), ranks, size))
        if size != self.simulating.size:
            earlier, self.simulating = self.simulating, self._teams_of(size)
            engine.join(self.simulating.team)
            if earlier is not self._single:
                earlier.free()

    @cached_property
    def _message_seconds(self) -> float:
        return self.world.time_messages() / max(1, (self.world.size - 1).bit_length())

    def _teams_of(self, size: int) -> RankTeams:
        return self._single if size == 1 else RankTeams(self.world, size)

    def _usage(self, engine: SharedEnsembles) -> Usage:
        return Usage(engine.events, *engine.evaluated, self._seconds)
