"""The posterior predictive check: does the model fit as well as sampling noise allows?

The posterior's own experiments spread out as ε grows, so a wide ε would excuse any model.
The verdict therefore rests on experiments simulated at the best fit alone. The tail probability
is the share of them that lie at least as far from their centre as the data do, by ABC's distance.
The best fit minimises that same distance, which makes the test cautious. In another metric, such
as Σ z², it is not the best fit, and true models would often fail.
"""

from dataclasses import dataclass

import numpy as np

from mfabc_hpc.problem.experiment import Experiment
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.statistics.distance import distance_of

BAND_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
SIGNIFICANCE = 0.01
FEWEST_REPLICATES = 100  # with fewer, no tail probability could fall below SIGNIFICANCE
LEAST_SPREAD = 1e-3  # a statistic with no noise is still only measured to a few digits


@dataclass(frozen=True)
class Prediction:
    """Simulated experiments, with a last axis for the statistics. NaN marks a failed one."""

    fine: Experiment  # on a grid of times that includes the measured ones
    trajectories: np.ndarray  # a few dozen of the fine experiment
    trajectories_accepted: bool  # whether they all lie within ε
    replicates: np.ndarray  # one experiment for each posterior draw
    best_fit: np.ndarray  # (parameter,): the best-fitting parameters that were found
    best_replicates: np.ndarray  # experiments at the best fit


@dataclass(frozen=True)
class FitCheck:
    """How the data compare with the best fit. Arrays have NaN for what is not fitted."""

    tail_probability: float
    distance: float  # of the data from the best fit's typical experiment
    noise_distance: float  # the median of the same, for the best fit's own experiments
    typical: np.ndarray
    scores: np.ndarray  # z
    shares: np.ndarray  # of `distance`

    @property
    def fits(self) -> bool:
        return self.tail_probability >= SIGNIFICANCE


def predictive_bands(prediction: Prediction) -> np.ndarray:
    """The 5, 25, 50, 75 and 95% quantiles of the posterior's experiments, as (5, statistic)."""
    bands = np.full((5, *prediction.replicates.shape[1:]), np.nan)
    known = np.isfinite(prediction.replicates).any(axis=0)
    bands[:, known] = np.nanquantile(prediction.replicates[:, known], BAND_LEVELS, axis=0)
    return bands


def check_fit(problem: Problem, best_replicates: np.ndarray) -> FitCheck | None:
    """Test the data against experiments at the best fit; None where too many of those failed."""
    measured, weights = problem.experiment.measured, distance_of(problem).weights
    fitted = weights > 0
    replicates = best_replicates[:, fitted]
    replicates = replicates[np.isfinite(replicates).all(axis=1)]
    if len(replicates) < FEWEST_REPLICATES:
        return None

    # A measured zero is left out of the data, so a simulated zero is left out here.
    logs = np.ma.log(replicates)
    centre = logs.mean(axis=0).filled(np.log(np.finfo(float).tiny))
    spread = np.maximum(logs.std(axis=0).filled(0), LEAST_SPREAD)
    noise = (logs - centre).filled(0)
    residuals = np.log(measured[fitted]) - centre

    terms, noise_distances = weights[fitted] * residuals**2, noise**2 @ weights[fitted]
    as_far = noise_distances + LEAST_SPREAD**2 * weights[fitted].sum() >= terms.sum()
    typical, scores, shares = np.full((3, *measured.shape), np.nan)
    typical[fitted] = np.exp(centre)
    scores[fitted] = residuals / spread
    shares[fitted] = terms / (terms.sum() or 1)
    return FitCheck(
        tail_probability=float((as_far.sum() + 1) / (len(as_far) + 1)),
        distance=float(terms.sum()),
        noise_distance=float(np.median(noise_distances)),
        typical=typical,
        scores=scores,
        shares=shares,
    )


def fit_record(
    problem: Problem, prediction: Prediction | None, check: FitCheck | None
) -> dict[str, object] | None:
    """The check as plain values, for JSON."""
    if prediction is None or check is None:
        return None
    return {
        "fits": check.fits,
        "tail_probability": check.tail_probability,
        "distance": check.distance,
        "noise_distance": check.noise_distance,
        "best_fit": dict(zip(problem.names, prediction.best_fit.tolist(), strict=True)),
    }


def describe_fit(experiment: Experiment, check: FitCheck) -> str:
    """The verdict on the fit, in plain words."""
    evidence = (
        f"at the best fit found, the data lie at distance {check.distance:.3g}, and sampling noise "
        f"alone gives about {check.noise_distance:.3g} (tail probability "
        f"{check.tail_probability:.2g})."
    )
    if not experiment.n_is_known:
        evidence += " The sample size is unknown, so that noise is an assumption."
    if check.fits:
        return f"The model fits the data: {evidence}"
    worst = int(np.nanargmax(check.shares))
    statistic, typical = experiment.statistics[worst], check.typical[worst]
    return (
        f"The model does not fit: the misfit is more than sampling noise explains; {evidence} "
        f"The {statistic} is furthest out: {statistic.measured:.3g}, against the model's "
        f"{typical:.3g}. The model lacks something, or the measurements have errors beyond "
        "sampling noise."
    )
