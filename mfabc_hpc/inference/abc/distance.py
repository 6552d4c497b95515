"""ABC's score: a proposal has weight where its simulated experiment lies within ε of the data."""

from typing import Any

import numpy as np

from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.findings import Finding, sampling
from mfabc_hpc.inference.feasibility import check_feasible
from mfabc_hpc.inference.objective import CompiledObjective, Simulator
from mfabc_hpc.inference.screen import Screen, distance_rule, why_no_screen


class Abc(CompiledObjective):
    slope = 0.0
    simulates = checks_by_experiments = True

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        super().__init__(problem, simulator)
        settings, distance = problem.settings, distance_of(problem)
        self.model, schedule = plan(problem.network, problem.names, problem.experiment)
        check_feasible(problem, self.model)
        rule = distance_rule(distance, settings.early_stopping)
        self.engine = simulator(self.model, schedule, settings.max_events, rule)
        if settings.mean_first and not why_no_screen(problem, self.model):
            self.screen = Screen(problem, self.model, schedule)
        self.awaits_epsilon = settings.epsilon == "auto"
        self.epsilon = None if self.awaits_epsilon else float(settings.epsilon)
        # Every statistic off by a factor of e². Looser ones admit ensembles that cost a fortune.
        self.loose_threshold = 4 * float(distance.weights.sum())

    def is_progress(self, new: Any, old: Any) -> Any:
        return new < 0.98 * old

    def stored(self, loss: np.ndarray) -> np.ndarray:
        return loss

    def findings(self) -> list[Finding]:
        settings = self.problem.settings
        if settings.mean_first and (reason := why_no_screen(self.problem, self.model)):
            return [sampling.screen_off("", reason)]
        if self.screen and settings.screen_leak == 0 and not self.screen.is_exact:
            cause = self.screen.approximation or "the network is not linear"
            return [sampling.screen_approximate("", cause)]
        if self.leak and self.guiding_screen:
            return [sampling.screen_leaks("", leak=self.leak)]
        return []
