"""The priors' distribution functions. scipy is imported only for the priors that need it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

PriorKind = Literal[
    "uniform", "log-uniform", "integer", "normal", "log-normal", "gamma", "exponential"
]


@dataclass(frozen=True)
class Parameter:
    """An inferred parameter. The bounds are linear, may be infinite, and truncate the prior.

    `shape` holds (mean, sd) for a normal prior, the same of the logarithm for a log-normal,
    (shape, scale) for a gamma, (scale,) for an exponential, and nothing for the others.
    """

    name: str
    prior: PriorKind
    lower: float
    upper: float
    shape: tuple[float, ...] = ()
    start: float | None = None
    reference: float | None = None


SHAPE_KEYS = {
    "uniform": (),
    "log-uniform": (),
    "integer": (),
    "normal": ("mean", "sd"),
    "log-normal": ("mu", "sigma"),
    "gamma": ("shape", "scale"),
    "exponential": ("scale",),
}


def cumulative(parameter: Parameter, x: np.ndarray) -> np.ndarray:
    """The prior's mass at or below `x`."""
    if parameter.prior == "integer":
        values = parameter.upper - parameter.lower + 1
        return np.clip((np.floor(x) - parameter.lower + 1) / values, 0, 1)
    forward, _ = _untruncated(parameter)
    with np.errstate(divide="ignore"):
        lower, upper = forward(parameter.lower), forward(parameter.upper)
        return (forward(np.clip(x, parameter.lower, parameter.upper)) - lower) / (upper - lower)


def quantile(parameter: Parameter, u: np.ndarray) -> np.ndarray:
    """The value below which the prior has the mass `u`."""
    if parameter.prior == "integer":
        values = parameter.upper - parameter.lower + 1
        return np.minimum(parameter.lower + np.floor(u * values), parameter.upper)
    forward, inverse = _untruncated(parameter)
    with np.errstate(divide="ignore"):
        lower, upper = forward(parameter.lower), forward(parameter.upper)
        return np.clip(inverse(lower + u * (upper - lower)), parameter.lower, parameter.upper)


def _untruncated(parameter: Parameter) -> tuple[Any, Any]:
    """A function that is linear in the prior's mass, and its inverse.

    Where the bounds lie in the upper tail it counts from above, since 1 − mass would round away.
    """
    if parameter.prior == "uniform":
        return np.asarray, np.asarray
    if parameter.prior == "log-uniform":
        return np.log, np.exp
    if parameter.prior == "exponential":
        scale, lower = parameter.shape[0], parameter.lower
        return lambda x: np.expm1((lower - x) / scale), lambda p: lower - scale * np.log1p(p)

    from scipy import special

    if parameter.prior == "gamma":
        shape, scale = parameter.shape
        if parameter.lower > shape * scale:
            mass, inverse = special.gammaincc, special.gammainccinv
        else:
            mass, inverse = special.gammainc, special.gammaincinv
        return lambda x: mass(shape, x / scale), lambda p: scale * inverse(shape, p)

    mean, sd = parameter.shape
    is_logarithmic = parameter.prior == "log-normal"
    to_normal, from_normal = (np.log, np.exp) if is_logarithmic else (np.asarray, np.asarray)
    with np.errstate(divide="ignore"):
        signed_sd = -sd if to_normal(parameter.lower) > mean else sd
    return (
        lambda x: special.ndtr((to_normal(x) - mean) / signed_sd),
        lambda p: from_normal(mean + signed_sd * special.ndtri(p)),
    )
