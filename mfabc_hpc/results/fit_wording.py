"""What is said of a fit, by `reduce` and by `run`."""

import numpy as np

from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.results.goodness_of_fit import FitTest, percent_off

GROSS_MISFIT = "The model is far from these data"  # how a run's warning begins
_NOTABLE = 3.0  # standard errors
_SMALL_PERCENT = 10.0


def describe_fit(experiment: Experiment, check: FitTest, has_discrepancy: bool = False) -> str:
    evidence = f"at the best fit found (tail probability {check.tail_probability:.2g})."
    evidence += _caveat(experiment)
    if has_discrepancy and check.fits:
        return (
            "The model fits the data to within its discrepancy: that and sampling noise explain "
            f"the misfit {evidence} So judge the model by the size of the discrepancy."
        )
    if has_discrepancy:
        return (
            "The model does not fit, even with its discrepancy: the misfit is more than that and "
            f"sampling noise explain, {evidence} "
            + _furthest(experiment, check.typical, check.scores)
        )
    if check.fits:
        largest = np.nanmax(np.abs(check.scores))
        return (
            f"The model fits the data: sampling noise explains the misfit {evidence} The furthest "
            f"statistic is {largest:.1f} standard errors off."
        )
    return (
        f"The model does not fit: the misfit is more than sampling noise explains, {evidence} "
        f"{_furthest(experiment, check.typical, check.scores)} {_meaning(experiment, check)}"
    )


def describe_gross_misfit(experiment: Experiment, typical: np.ndarray, scores: np.ndarray) -> str:
    return (
        f"{GROSS_MISFIT}, even at the best fit of a short search, so the posterior may mislead. "
        f"{_furthest(experiment, typical, scores)}{_caveat(experiment)} "
        "`mfabc reduce` tests the fit in full."
    )


def _caveat(experiment: Experiment) -> str:
    return "" if experiment.n_is_known else " The sample size is unknown, so the noise is assumed."


def _furthest(experiment: Experiment, typical: np.ndarray, scores: np.ndarray) -> str:
    worst = int(np.nanargmax(np.abs(scores)))
    statistic, percent = experiment.statistics[worst], percent_off(experiment.measured, typical)
    size = f" and {_percent(percent[worst])}" if abs(percent[worst]) < 1000 else ""
    return (
        f"The {statistic} is furthest out: {statistic.measured:.4g}, against the model's "
        f"{typical[worst]:.4g}, which is {abs(scores[worst]):,.1f} standard errors{size} off."
    )


def _meaning(experiment: Experiment, check: FitTest) -> str:
    is_notable = np.abs(check.scores) > _NOTABLE
    cause = "The model lacks something, or the measurements have errors beyond sampling noise."
    if not is_notable.any():
        advice = ' If each time has cells of its own, set data.design = "snapshot".'
        advice *= experiment.design == "tracked"
        return f"No one statistic is far off, but their pattern is unlikely. {cause}{advice}"
    largest = np.abs(percent_off(experiment.measured, check.typical)[is_notable]).max()
    if largest < _SMALL_PERCENT:
        return (
            f"The misfit is small: no statistic that is over {_NOTABLE:g} standard errors off is "
            f"off by more than {_percent(largest)}. Judge whether that matters for your purpose."
        )
    return cause


def _percent(value: float) -> str:
    return f"{abs(value):.0f}%" if abs(value) >= 10 else f"{abs(value):.2g}%"
