"""The posterior predictive check: does the model fit as well as sampling noise allows?

The posterior's own experiments spread out as ε grows, so a wide ε would excuse any model. The
verdict therefore rests on experiments simulated at the best fit alone. That fit, like the test,
counts each statistic in units of its own noise, where ABC's distance counts them all alike.
"""

from dataclasses import dataclass

import numpy as np

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.data.experiment import Experiment, Statistic
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.results.noise import FittedStatistics
from mfabc_hpc.results.tail_probability import tail_probability

BAND_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
SIGNIFICANCE = 0.01
FEWEST_REPLICATES = 100  # with fewer, no tail probability could fall below SIGNIFICANCE


@dataclass(frozen=True)
class FitCheck:
    """How the data compare with the best fit. Arrays have NaN for what is not fitted."""

    tail_probability: float
    distance: float  # ABC's, of the data from the best fit's typical experiment
    noise_distance: float  # the median of the same, for the best fit's own experiments
    distance_shares: np.ndarray
    typical: np.ndarray
    scores: np.ndarray  # z

    @property
    def fits(self) -> bool:
        return self.tail_probability >= SIGNIFICANCE

    @property
    def shares(self) -> np.ndarray:
        """Of the misfit, Σ z²."""
        return self.scores**2 / (np.nansum(self.scores**2) or 1)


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
class Prediction:
    """Simulated experiments, with a last axis for the statistics. NaN marks a failed one."""

    fine: Experiment  # on a grid of times that includes the measured ones
    trajectories: np.ndarray  # a few dozen of the fine experiment
    trajectories_accepted: bool  # whether they all lie within ε
    replicates: np.ndarray  # one experiment for each posterior draw
    best_fit: np.ndarray  # (parameter,): the best-fitting parameters that were found
    check: FitCheck | None  # None where too many experiments at the best fit failed
    is_astray: bool = False  # whether the best fit lies away from the posterior, and fits better
    expected: np.ndarray | None = None  # of the fine experiment, where moment equations are exact
    bands: PredictiveBands | None = None  # over fine times, and with the discrepancy


def predictive_bands(prediction: Prediction) -> np.ndarray:
    """The 5, 25, 50, 75 and 95% quantiles of the posterior's experiments, as (5, statistic)."""
    return bands_of(prediction.replicates)


def bands_of(simulated: np.ndarray) -> np.ndarray:
    """The quantiles of (draw, statistic), as (level, statistic), among the known values."""
    ordered, known = np.sort(simulated, axis=0), (~np.isnan(simulated)).sum(axis=0)  # NaN is last
    places = np.outer(BAND_LEVELS, np.maximum(known - 1, 0))
    low, high = (np.take_along_axis(ordered, f(places).astype(int), 0) for f in (np.floor, np.ceil))
    return low + (high - low) * (places % 1)


def check_fit(
    problem: Problem, experiments: np.ndarray, freedom: np.ndarray | None = None
) -> FitCheck | None:
    """Test the data against experiments at the best fit; None where too many of those failed.

    `freedom` is that of a `LocalFit`, unless the parameters were not fitted to these data.
    """
    statistics = FittedStatistics(problem)
    replicates = statistics.replicates(experiments, generator(problem.seed, Purpose.PREDICT, 1))
    if len(replicates) < FEWEST_REPLICATES:
        return None
    freedom = replicates[:0] if freedom is None else freedom
    centre, weights = replicates.mean(axis=0), statistics.distance.weights[statistics.places]
    gaps = statistics.measured - centre
    terms = weights * gaps**2
    return FitCheck(
        tail_probability(statistics, replicates, freedom),
        distance=float(terms.sum()),
        noise_distance=float(np.median((replicates - centre) ** 2 @ weights)),
        distance_shares=statistics.in_place(terms / (terms.sum() or 1)),
        typical=statistics.distance.unscaled(statistics.in_place(centre)),
        scores=statistics.in_place(gaps / replicates.std(axis=0)),
    )


def percent_off(measured: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """How far the data lie above the model, in percent of its value. NaN where that is 0."""
    return 100 * (measured - typical) / np.where(typical != 0, np.abs(typical), np.nan)


def fit_record(problem: Problem, prediction: Prediction | None) -> dict[str, object] | None:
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
        "posterior_misses_best_fit": prediction.is_astray,
        "furthest": {
            "statistic": str(problem.experiment.statistics[worst]),
            "z": float(check.scores[worst]),
            "percent": float(percent) if np.isfinite(percent) else None,
        },
    }
