"""How wide a posterior is, beside its prior."""

import numpy as np

from mfabc_hpc.problem.priors import quantile
from mfabc_hpc.problem.statement import Parameter

ENDS = np.array([0.05, 0.95])


def width(values: np.ndarray) -> float:
    """Of the central 90% interval."""
    return float(np.ptp(np.quantile(values, ENDS)))


def relative_width(parameter: Parameter, draws: np.ndarray) -> float:
    """The 90% interval over the prior's, in logarithms where the prior is on a positive scale."""
    ends = np.array([np.quantile(draws, ENDS), quantile(parameter, ENDS)])
    if parameter.prior not in ("uniform", "integer", "normal"):
        ends = np.log(np.maximum(ends, 1e-300))
    posterior, prior = np.ptp(ends, axis=1)
    return float(posterior / prior) if prior else 1.0
