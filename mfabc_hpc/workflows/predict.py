"""Experiments simulated from a posterior, for `reduce`. This runs in one process."""

import math
from dataclasses import replace

import numpy as np

from mfabc_hpc.analysis.predictive import Prediction
from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.problem.experiment import Experiment
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.problem.streams import Purpose, draw_keys, generator
from mfabc_hpc.samplers.best_fit import BestFit
from mfabc_hpc.statistics.distance import distance_of
from mfabc_hpc.workflows.targets import open_target

_TRAJECTORIES = 30
_GRID_TIMES = 40
_MOST_ROUNDS = 40


def predict(problem: Problem, epsilon: float | None, draws: np.ndarray) -> Prediction:
    """`draws` is (draw, parameter), equally weighted. `epsilon` is the run's, if it has one."""
    settings = replace(problem.settings, method="abc-mcmc", mean_first=False, early_stopping=True)
    problem, random = replace(problem, settings=settings), generator(problem.seed, Purpose.PREDICT)
    with open_target(Ranks(), problem) as target:
        count = 300 if target.is_costly else 1000
        positions = random.permutation(target.coordinates.of_values(np.asarray(draws, float)))
        chosen = positions[:count]
        replicates = target.statistics(chosen, draw_keys(random, len(chosen)))
        best_fit = BestFit(target, positions).position()
        best_replicates = target.statistics(np.tile(best_fit, (count, 1)), draw_keys(random, count))
    fine = replace(problem, experiment=_on_fine_grid(problem))
    trajectories, accepted = _trajectories(fine, epsilon, positions, random)
    values = target.coordinates.values(best_fit)
    return Prediction(fine.experiment, trajectories, accepted, replicates, values, best_replicates)


def _on_fine_grid(problem: Problem) -> Experiment:
    experiment, grids = problem.experiment, {}
    for condition in experiment.conditions:
        times = [point.time for point in experiment.points if point.condition == condition.name]
        first = max(problem.network.start_time, min(0.0, times[0]))
        grids[condition.name] = np.linspace(first, times[-1], _GRID_TIMES).tolist()
    return experiment.also_at(grids)


def _trajectories(
    fine: Problem, epsilon: float | None, positions: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Experiments that lie within ε, or else the closest that were found."""
    found, distances, limit = [], np.zeros(0), math.inf if epsilon is None else epsilon
    with open_target(Ranks(), fine) as target:
        for _ in range(_MOST_ROUNDS):
            sample = random.choice(positions, _TRAJECTORIES if epsilon is None else target.chunk)
            simulated = target.statistics(sample, draw_keys(random, len(sample)))
            own = distance_of(fine).terms(simulated).sum(axis=1)
            kept = np.argsort(np.maximum(own, limit), kind="stable")[:_TRAJECTORIES]
            found.append(simulated[kept])
            distances = np.append(distances, own[kept])
            if (distances <= limit).sum() >= _TRAJECTORIES:
                break
    within = min(int((distances <= limit).sum()), _TRAJECTORIES)
    kept = np.argsort(np.maximum(distances, limit), kind="stable")[: within or _TRAJECTORIES]
    return np.concatenate(found)[kept], epsilon is not None and within > 0
