"""The posterior predictive check."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Prediction:
    """Simulated experiments. A last axis of size 2 holds the mean and the variance.

    `point` indexes the experiment's measurements, and NaN marks a failed simulation.
    """

    times: np.ndarray  # a fine grid that includes the measured times
    observables: tuple[str, ...]
    trajectories: np.ndarray  # (draw, time, observable, 2): a few dozen ensembles
    trajectories_accepted: bool  # whether they all lie within ε
    replicates: np.ndarray  # (draw, point, 2): one experiment for each posterior draw
    best_fit: np.ndarray  # (parameter,): the best-fitting parameters that were found
    best_replicates: np.ndarray  # (replicate, point, 2): experiments at the best fit
