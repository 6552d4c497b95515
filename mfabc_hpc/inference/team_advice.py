"""Telling a run that it wastes its ranks, while there is still time to resume it in another way."""

import numpy as np

from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.findings import Finding, sampling
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.mpi.cost_model import LEAST_EFFICIENCY
from mfabc_hpc.runtime.progress import Reporter

_FEWEST_ENSEMBLES = 1000  # from which the acceptance rate is known well enough


class TeamAdvice:
    """Watches a sampler's tally. `chains` is None where any number of teams can take proposals."""

    def __init__(self, target: Target, reporter: Reporter, chains: int | None) -> None:
        self._target, self._sharing = target, target.teams
        self._reporter, self._chains = reporter, chains
        self._is_given = False
        self.findings: list[Finding] = []

    def consider(self, tally: np.ndarray) -> None:
        """Give the advice once, as soon as the outcomes so far allow."""
        simulated = int(tally[Outcome.STOPPED_EARLY :].sum())
        if self._is_given or simulated < _FEWEST_ENSEMBLES:
            return
        self._is_given = True
        if warning := self._warning(tally[Outcome.ACCEPTED] / simulated, simulated / tally.sum()):
            self.findings.append(warning)
            self._reporter.warn(warning.message)

    def _warning(self, acceptance: float, simulated_share: float) -> Finding | None:
        teams, chains = self._sharing.simulating, self._chains
        if chains and teams.count > chains:
            return sampling.idle_teams("", chains=chains, teams=teams.count)
        if teams.size == 1 or not self._sharing.is_fixed:
            return None
        ranks = teams.world.size
        if chains is None:  # like chains that never look ahead
            chains, acceptance = ranks * max(1, int(simulated_share * self._target.chunk)), 1
        workload = self._sharing.workload(self._target.compiled.engine, acceptance)
        gain = workload.gain(chains, ranks, teams.size)
        if gain * LEAST_EFFICIENCY <= 1:
            return None
        return sampling.slow_team_size("", size=teams.size, gain=gain)
