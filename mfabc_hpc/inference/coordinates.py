"""The coordinates that samplers move in, and the prior's density there.

A parameter whose prior is stated on a positive scale moves in its logarithm. An integer has a real
coordinate that is rounded for the model, so it moves together with the others.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mfabc_hpc.engines.codegen.native import compiled
from mfabc_hpc.model.priors import Parameter, quantile

# The log density is slope·u − precision·(u − centre)²/2 − rate·eᵘ, between the bounds.
AXIS = np.dtype(
    [("lower", "f8"), ("upper", "f8"), ("slope", "f8"), ("precision", "f8"), ("centre", "f8"),
     ("rate", "f8"), ("is_log", "i8"), ("is_integer", "i8")]
)  # fmt: skip
_LARGEST_LOG = 700.0


class Coordinates:
    """Turns positions into values and back, and gives the prior. The last axis is the parameter."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.parameters = tuple(parameters)
        self.axes = np.array([_axis(parameter) for parameter in parameters], AXIS)
        self.is_log, self.is_integer = self.axes["is_log"] > 0, self.axes["is_integer"] > 0
        low, high = self.quantiles(np.repeat([[0.16], [0.84]], len(parameters), axis=1))
        self.prior_widths = (high - low) / 2
        # Of a proposal: never singular, and wide enough to reach the next integer at times.
        self.least_sd = np.maximum(1e-7 * self.prior_widths, 0.1 * self.is_integer)

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.quantiles(random.random((len(self.parameters), count)).T)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        positions = np.empty_like(shares)
        for index, (parameter, axis) in enumerate(zip(self.parameters, self.axes, strict=True)):
            lower, upper, share = axis["lower"], axis["upper"], shares[..., index]
            if parameter.shape:
                values = quantile(parameter, share)
                position = np.log(np.maximum(values, 1e-300)) if axis["is_log"] else values
            else:
                position = lower + share * (upper - lower)
            positions[..., index] = np.clip(position, lower, upper)
        return positions

    def of_values(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            positions = np.where(self.is_log, np.log(values), values)
        return np.clip(positions, self.axes["lower"], self.axes["upper"])

    def values(self, positions: np.ndarray) -> np.ndarray:
        values = positions.copy()
        with np.errstate(over="ignore"):
            values[..., self.is_log] = np.exp(positions[..., self.is_log])
        values[..., self.is_integer] = np.rint(positions[..., self.is_integer])
        return values

    def contains(self, positions: np.ndarray) -> np.ndarray:
        return np.all((positions >= self.axes["lower"]) & (positions <= self.axes["upper"]), -1)

    def log_prior(self, positions: np.ndarray) -> np.ndarray:
        """Up to a constant, for positions within the bounds."""
        axes = self.axes
        linear = axes["slope"] * positions - axes["rate"] * self.values(positions)
        return (linear - axes["precision"] * (positions - axes["centre"]) ** 2 / 2).sum(axis=-1)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """The prior as a proper density of rows of positions, with −∞ outside the bounds."""
        found, inside = np.full(len(positions), -math.inf), self.contains(positions)
        found[inside] = self.log_prior(positions[inside]) + self.log_normaliser
        return found

    @cached_property
    def log_normaliser(self) -> float:
        """What makes `log_prior` a density: the slope of the quantiles gives it at the median."""
        low, middle, high = self.quantiles(
            np.repeat([[0.4999], [0.5], [0.5001]], len(self.axes), 1)
        )
        return float(np.log(0.0002 / (high - low)).sum() - self.log_prior(middle))

    def rounded(self, positions: np.ndarray) -> np.ndarray:
        return np.where(self.is_integer, np.rint(positions), positions)

    def describe(self, position: np.ndarray) -> str:
        pairs = zip(self.parameters, self.values(position), strict=True)
        return ", ".join(f"{parameter.name} = {value:.4g}" for parameter, value in pairs)


def _axis(parameter: Parameter) -> tuple[float, ...]:
    lower, upper, prior = parameter.lower, parameter.upper, parameter.prior
    slope = precision = centre = rate = 0.0
    if prior in ("normal", "log-normal"):
        centre, precision = parameter.shape[0], parameter.shape[1] ** -2
    elif prior in ("gamma", "exponential"):
        slope, rate = parameter.shape[0] if prior == "gamma" else 1.0, 1 / parameter.shape[-1]
    is_log = prior not in ("uniform", "integer", "normal")
    if is_log:
        lower = math.log(lower) if lower > 0 else -_LARGEST_LOG
        upper = min(math.log(upper), _LARGEST_LOG)
    if prior == "integer":
        lower, upper = math.nextafter(lower - 0.5, upper), math.nextafter(upper + 0.5, lower)
    return lower, upper, slope, precision, centre, rate, is_log, prior == "integer"


@compiled
def locate(axes: np.ndarray, position: np.ndarray, values: np.ndarray) -> float:
    """`Coordinates.values` and `log_prior` for one position, with −∞ outside the bounds."""
    log_prior = 0.0
    for index in range(len(axes)):
        axis, u = axes[index], position[index]
        if not axis.lower <= u <= axis.upper:
            return -math.inf
        values[index] = math.exp(u) if axis.is_log else np.rint(u) if axis.is_integer else u
        log_prior += axis.slope * u - axis.rate * values[index]
        log_prior -= axis.precision * (u - axis.centre) ** 2 / 2
    return log_prior
