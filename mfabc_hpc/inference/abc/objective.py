"""ABC's objective, which keeps what comes within ε of the data, and the choice of that ε.

The advised ε is the median distance of experiments simulated at the best fit. A lower one mostly
selects lucky ensembles, and a higher one widens the posterior.
"""

import math

import numpy as np

from mfabc_hpc.data.problem import Problem
from mfabc_hpc.findings import Finding, sampling
from mfabc_hpc.inference.distance import SimulatedDistance
from mfabc_hpc.inference.objective import Simulator
from mfabc_hpc.inference.preparation import simulating
from mfabc_hpc.inference.samplers.pilot import BestFit, Pilot, run_pilot
from mfabc_hpc.inference.screen import why_no_screen
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.job import Job


class Abc(SimulatedDistance):
    """ABC's objective: the distance, with ε. If that is "auto", `with_epsilon` chooses it."""

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        super().__init__(problem, simulator)
        if (stated := problem.settings.epsilon) != "auto":
            self.epsilon = float(stated)

    def findings(self) -> list[Finding]:
        settings = self.problem.settings
        if settings.mean_first and (reason := why_no_screen(self.problem, self.model)):
            return [sampling.screen_off("", reason)]
        if self.screen and settings.screen_leak == 0 and self.screen.approximation:
            return [sampling.screen_approximate("", self.screen.approximation)]
        if self.leak and self.guiding_screen:
            return [sampling.screen_leaks("", leak=self.leak)]
        return []


def with_epsilon(job: Job, target: Target) -> Target:
    """The target at the stated ε, or else at the one that a pilot advises. It is collective."""
    if target.objective.epsilon is not None:
        return target
    if job.extras.epsilon is None:
        search = BestFit(target)
        job.restore("pilot", search)
        job.drive("pilot", search)
        with simulating("choosing ε", target):
            pilot = run_pilot(search)
        job.extras.epsilon = advised_epsilon(pilot)
        job.extras.origins = _origins_of_start_up(search, pilot)
        job.sink.reporter.say(
            f"Chose ε = {job.extras.epsilon:g}, the median distance at the best fit. On average, "
            f"sampling noise adds {pilot.noise:.2g} there, and misfit {pilot.misfit:.2g}."
        )
    return target.at(job.extras.epsilon)


def advised_epsilon(pilot: Pilot, share: float = 0.5) -> float:
    """The ε that this share of the best fit's experiments meet, rounded up to two digits."""
    distances = pilot.replicates.loss
    value = max(np.quantile(distances[np.isfinite(distances)], share), 1e-12)
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def _origins_of_start_up(fit: BestFit, pilot: Pilot) -> np.ndarray | None:
    """Where the pilot's own chains came within the advised ε, if another search would be slow.

    It is slow where ensembles are costly and ε is mostly misfit, since it must find the best fit
    all over again with every chain. The pilot's chains also began far apart.
    """
    if not (fit.target.is_costly and pilot.misfit > pilot.noise):
        return None
    search = fit.state.annealing
    is_within = search.reach <= advised_epsilon(pilot)
    return np.vstack([search.starts.position[is_within], pilot.best_fit])
