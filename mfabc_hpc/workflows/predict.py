"""Experiments simulated from a posterior, for `reduce`. This runs in one process."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mfabc_hpc.analysis.predictive import Prediction
from mfabc_hpc.engine.schedule import distance_terms
from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.problem.statement import Measurement, Problem
from mfabc_hpc.samplers.best_fit import BestFit
from mfabc_hpc.problem.streams import Purpose, draw_keys, generator
from mfabc_hpc.workflows.targets import open_target

_TRAJECTORIES = 30
_GRID_TIMES = 40
_MOST_ROUNDS = 40


def predict(problem: Problem, epsilon: float | None, draws: np.ndarray) -> Prediction:
    """`draws` is (draw, parameter), equally weighted. `epsilon` is None for the likelihood."""
    settings = replace(problem.settings, method="abc-mcmc", mean_first=False, early_stopping=True)
    problem, random = replace(problem, settings=settings), generator(problem.seed, Purpose.PREDICT)
    with open_target(Ranks(), problem) as target:
        count = 300 if target.is_costly else 1000
        positions = random.permutation(target.coordinates.of_values(np.asarray(draws, float)))
        replicates = target.moments(
            positions[:count], draw_keys(random, min(count, len(positions)))
        )
        best_fit = BestFit(target, positions).position()
        best_replicates = target.moments(np.tile(best_fit, (count, 1)), draw_keys(random, count))
    times, trajectories, accepted = _trajectories(problem, epsilon, positions, random)
    observables, values = tuple(problem.experiment.observables), target.coordinates.values(best_fit)
    return Prediction(
        times, observables, trajectories, accepted, replicates, values, best_replicates
    )


def _trajectories(
    problem: Problem, epsilon: float | None, positions: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Ensembles on a fine grid of times: those within ε, or else the closest that were found."""
    experiment = problem.experiment
    measured = {(point.time, point.observable): point for point in experiment.measurements}
    measured_times = [time for time, _ in measured]
    first = max(problem.network.start_time, min(0.0, measured_times[0]))
    times = np.union1d(np.linspace(first, measured_times[-1], _GRID_TIMES), measured_times)
    n = max(point.n for point in experiment.measurements)
    points = tuple(
        measured.get((time, name)) or Measurement(time, name, None, None, n)
        for time in times.tolist()
        for name in experiment.observables
    )
    fine = replace(problem, experiment=replace(experiment, measurements=points))
    found, distances, limit = [], np.zeros(0), math.inf if epsilon is None else epsilon
    with open_target(Ranks(), fine) as target:
        for _ in range(_MOST_ROUNDS):
            sample = random.choice(positions, _TRAJECTORIES if epsilon is None else target.chunk)
            moments = target.moments(sample, draw_keys(random, len(sample)))
            own = distance_terms(target.evaluator.schedule, moments).sum(axis=(1, 2))
            kept = np.argsort(np.maximum(own, limit), kind="stable")[:_TRAJECTORIES]
            found.append(moments[kept])
            distances = np.append(distances, own[kept])
            if (distances <= limit).sum() >= _TRAJECTORIES:
                break
    within = int((distances <= limit).sum())
    kept = np.argsort(np.maximum(distances, limit), kind="stable")[
        : min(within or _TRAJECTORIES, _TRAJECTORIES)
    ]
    trajectories = np.concatenate(found)[kept].reshape(len(kept), len(times), -1, 2)
    return times, trajectories, epsilon is not None and within > 0
