"""The distance of a simulated experiment from the data, as an objective.

ABC puts a threshold on it. A search for the best fit lowers it, under any method.
"""

from typing import Any

import numpy as np

from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.feasibility import check_feasible
from mfabc_hpc.inference.objective import CompiledObjective, Simulator
from mfabc_hpc.inference.screen import Screen, distance_rule, why_no_screen

_LEAST_PROGRESS = 0.02  # as a share of the distance


class SimulatedDistance(CompiledObjective):
    """The distance of Gillespie ensembles, with the mean-first screen where that can serve."""

    slope = 0.0
    simulates = True

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        super().__init__(problem, simulator)
        settings, distance = problem.settings, distance_of(problem)
        self.model, schedule = plan(problem.network, problem.names, problem.experiment)
        check_feasible(problem, self.model)
        rule = distance_rule(distance, settings.early_stopping)
        self.engine = simulator(self.model, schedule, settings.max_events, rule)
        if settings.mean_first and not why_no_screen(problem, self.model):
            self.screen = Screen(problem, self.model, schedule)
        # Every statistic off by a factor of e². Looser ones admit ensembles that cost a fortune.
        self.loose_threshold = 4 * float(distance.weights.sum())

    def is_progress(self, new: Any, old: Any) -> Any:
        return new < (1 - _LEAST_PROGRESS) * old

    def stored(self, loss: np.ndarray) -> np.ndarray:
        return loss
