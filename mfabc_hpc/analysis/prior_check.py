"""Warnings of a posterior that its prior has shaped more than the data have."""

from __future__ import annotations

import math

import numpy as np

from mfabc_hpc.problem.priors import cumulative, quantile
from mfabc_hpc.problem.statement import Parameter

LEAST_CHANGE = 0.1  # the largest gap between the prior's and the posterior's cumulatives
MOST_AT_BOUND = 0.03  # a normal posterior cut off two sd from its centre comes just under this


def is_logarithmic(parameter: Parameter) -> bool:
    return parameter.prior in ("log-uniform", "log-normal")


def prior_warnings(parameter: Parameter, draws: np.ndarray) -> list[str]:
    """`draws` are equally weighted."""
    if parameter.lower == parameter.upper:
        return []
    ordered = np.sort(draws, axis=None).astype(float)
    probes = quantile(parameter, np.linspace(0.01, 0.99, 99))
    posterior = np.searchsorted(ordered, probes, side="right") / len(ordered)
    if np.abs(posterior - cumulative(parameter, probes)).max() < LEAST_CHANGE:
        return [
            f"The posterior of {parameter.name} only repeats its prior: these data say little "
            "about it. Lower ε, measure more, or fix its value."
        ]

    bounds = {"lower": parameter.lower, "upper": parameter.upper}
    return [
        f"The posterior of {parameter.name} presses on its prior's {side} bound, {bound:g}. "
        "If values beyond it are possible, widen the prior."
        for side, bound in bounds.items()
        if _share_near(bound, ordered, is_logarithmic(parameter)) > MOST_AT_BOUND
    ]


def _share_near(bound: float, draws: np.ndarray, logarithmic: bool) -> float:
    """The share of draws within a tenth of their 90% interval of the bound."""
    if logarithmic:
        bound, draws = math.log(bound) if bound > 0 else -math.inf, np.log(draws)
    low, high = np.quantile(draws, [0.05, 0.95])
    return float(np.mean(np.abs(draws - bound) <= (high - low) / 10))
