"""The posterior predictive check: does the model fit as well as sampling noise allows?

The posterior's own experiments spread out as ε grows, so a wide ε would excuse any model. The
verdict therefore rests on experiments simulated at the best fit alone. That fit, like the test,
counts each statistic in units of its own noise, where ABC's distance counts them all alike.
"""

from dataclasses import dataclass

import numpy as np

from mfabc_hpc.data.experiment import Experiment, Statistic
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.results.goodness_of_fit import (
    FitTest,
    percent_off,
)

BAND_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True, eq=False)
class PredictiveBands:
    """Where each statistic of a new experiment would lie, by one simulation for each draw.

    `notes` say what a band holds, and `warnings` why it may mislead. `caveat` is the shortest form
    of those, for a figure.
    """

    statistics: tuple[Statistic, ...]
    quantiles: np.ndarray  # (level, statistic), at BAND_LEVELS, or NaN
    failed: np.ndarray  # (statistic,): the share of the draws that could not be simulated so far
    draws: int
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    caveat: str = ""


@dataclass(frozen=True)
class PredictiveCheck:
    """Simulated experiments, with a last axis for the statistics. NaN marks a failed one."""

    fine: Experiment  # on a grid of times that includes the measured ones
    trajectories: np.ndarray  # a few dozen of the fine experiment
    trajectories_accepted: bool  # whether they all lie within ε
    replicates: np.ndarray  # one experiment for each posterior draw
    best_fit: np.ndarray  # (parameter,): the best-fitting parameters that were found
    check: FitTest | None  # None where too many experiments at the best fit failed
    misses_best_fit: bool = (
        False  # whether the best fit lies away from the posterior, and fits better
    )
    expected: np.ndarray | None = None  # of the fine experiment, where moment equations are exact
    bands: PredictiveBands | None = None  # over fine times, and with the discrepancy


def predictive_bands(prediction: PredictiveCheck) -> np.ndarray:
    """The 5, 25, 50, 75 and 95% quantiles of the posterior's experiments, as (5, statistic)."""
    return bands_of(prediction.replicates)


def bands_of(simulated: np.ndarray) -> np.ndarray:
    """The quantiles of (draw, statistic), as (level, statistic), among the known values."""
    ordered, known = np.sort(simulated, axis=0), (~np.isnan(simulated)).sum(axis=0)  # NaN is last
    places = np.outer(BAND_LEVELS, np.maximum(known - 1, 0))
    low, high = (np.take_along_axis(ordered, f(places).astype(int), 0) for f in (np.floor, np.ceil))
    return low + (high - low) * (places % 1)


def fit_record(problem: Problem, prediction: PredictiveCheck | None) -> dict[str, object] | None:
    """The check as plain values, for JSON."""
    if prediction is None or (check := prediction.check) is None:
        return None
    worst = int(np.nanargmax(np.abs(check.scores)))
    percent = percent_off(problem.experiment.measured, check.typical)[worst]
    return {
        "fits": check.fits,
        "tail_probability": check.tail_probability,
        "distance": check.distance,
        "noise_distance": check.noise_distance,
        "best_fit": dict(zip(problem.names, prediction.best_fit.tolist(), strict=True)),
        "posterior_misses_best_fit": prediction.misses_best_fit,
        "furthest": {
            "statistic": str(problem.experiment.statistics[worst]),
            "z": float(check.scores[worst]),
            "percent": float(percent) if np.isfinite(percent) else None,
        },
    }
