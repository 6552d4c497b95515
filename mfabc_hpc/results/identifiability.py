"""What the data cannot tell, judged from the draws of any method.

The data may fix a combination of parameters, and leave the parameters themselves free. A set of
parameters has a narrowest direction, in their logarithms for a product of powers, and as they are
for a sum. That direction only suggests a combination, whose own draws must then be narrow. The
priors are independent, so only the data can make it far narrower than each of its terms.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from mfabc_hpc.common.rounding import interval_text, rounded
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.results import ridge, separate_modes
from mfabc_hpc.model.priors import Parameter, quantile

ENDS = np.array([0.05, 0.95])
FEWEST_DISTINCT_DRAWS = 100  # a few points always lie near some line
# A parameter is loose where its 90% interval is this share of the prior's, or spans this factor.
LOOSE_WIDTH, LOOSE_FACTOR = 0.35, 5.0
_SMALLEST_MODE = 0.05  # as a share of the draws
_MOST_TERMS, _LARGEST_WEIGHT = 4, 3
_MOST_SETS = 5000  # of one size
_NARROW = 0.25  # the greatest width of a fixed combination, over that of its narrowest term
_COST_OF_ROUNDING = 1.3  # the factor by which whole weights may widen the narrowest direction


@dataclass(frozen=True)
class Quantity:
    """A parameter or a combination, with its 90% interval."""

    formula: str
    low: float
    high: float
    median: float

    def __str__(self) -> str:
        return f"{self.formula} ({self.interval})"

    @property
    def interval(self) -> str:
        return interval_text(*rounded(self.low, self.high))


@dataclass(frozen=True)
class Ridge:
    """Parameters that can change together, so long as the `fixed` combinations do not."""

    parameters: list[Quantity]
    fixed: list[Quantity]
    free: list[Quantity]

    def finding(self) -> Finding:
        names = [each.formula for each in self.parameters]
        fixed = {each.formula: each.interval for each in self.fixed}
        loose = [str(each) for each in (*self.parameters, *self.free)]
        return ridge(", ".join(names), names, fixed, loose)


@dataclass(frozen=True)
class Modes:
    """A parameter whose draws lie on both sides of a wide gap."""

    below: Quantity
    above: Quantity
    share_below: float

    def finding(self) -> Finding:
        ranges = self.below.interval, self.above.interval
        return separate_modes(self.below.formula, *ranges, share_below=self.share_below)


@dataclass(frozen=True)
class Identifiability:
    """What the data leave open. `loose` parameters are poorly determined, and on no ridge."""

    ridges: Sequence[Ridge] = ()
    modes: Sequence[Modes] = ()
    loose: Sequence[Quantity] = ()

    def findings(self) -> list[Finding]:
        return [*map(Ridge.finding, self.ridges), *map(Modes.finding, self.modes)]


def identify(parameters: Sequence[Parameter], draws: np.ndarray) -> Identifiability:
    """Find ridges, modes and loose parameters in equally weighted (draw, parameter) values."""
    if len(np.unique(draws, axis=0)) < FEWEST_DISTINCT_DRAWS:
        return Identifiability()
    names = [parameter.name for parameter in parameters]
    varying = [index for index, own in enumerate(draws.T) if width(own) > 0]
    modes = {i: found for i in varying if (found := _modes(parameters[i], draws[:, i]))}
    whole = [index for index in varying if index not in modes]
    loose = {index for index in whole if _is_loose(parameters[index], draws[:, index])}
    fixed = fixed_combinations(draws, whole, loose)

    def alone(indices: set[int]) -> list[Quantity]:
        return [_quantity(names[index], draws[:, index]) for index in sorted(indices)]

    def combined(own: Sequence[Combination]) -> list[Quantity]:
        return [_quantity(each.formula(names), each.values(draws)) for each in own]

    ridges = [
        Ridge(alone(_members(own)), combined(own), combined(free_products(own, draws)))
        for own in _linked(fixed)
        if len(own) < len(_members(own))
    ]
    return Identifiability(ridges, list(modes.values()), alone(loose - _members(fixed)))


def width(values: np.ndarray) -> float:
    """The width of the central 90% interval."""
    return float(np.ptp(np.quantile(values, ENDS)))


def relative_width(parameter: Parameter, draws: np.ndarray) -> float:
    """The 90% interval over the prior's, in logarithms where the prior is on a positive scale."""
    ends = np.array([np.quantile(draws, ENDS), quantile(parameter, ENDS)])
    if parameter.prior not in ("uniform", "integer", "normal"):
        ends = np.log(np.maximum(ends, 1e-300))
    posterior, prior = np.ptp(ends, axis=1)
    return float(posterior / prior) if prior else 1.0


def _quantity(formula: str, values: np.ndarray) -> Quantity:
    return Quantity(formula, *np.quantile(values, [*ENDS, 0.5]).tolist())


def _is_loose(parameter: Parameter, draws: np.ndarray) -> bool:
    low, high = np.quantile(draws, ENDS)
    return relative_width(parameter, draws) > LOOSE_WIDTH or high > LOOSE_FACTOR * low > 0


def _modes(parameter: Parameter, draws: np.ndarray) -> Modes | None:
    """The two sides of a gap that holds only a few strays, and is wider than one of them."""
    ordered = np.sort(draws)
    scaled = np.log(ordered) if ordered[0] > 0 else ordered
    edge, strays = int(_SMALLEST_MODE * len(draws)), max(1, len(draws) // 200)
    first = edge + int(np.argmax((scaled[strays:] - scaled[:-strays])[edge:-edge]))
    last = first + strays
    below, above, gap = slice(first + 1), slice(last, None), scaled[last] - scaled[first]
    widths = width(scaled[below]), width(scaled[above])
    is_step = parameter.prior == "integer" and ordered[last] - ordered[first] <= 1
    if is_step or gap <= max(min(widths), max(widths) / 3):
        return None
    sides = (_quantity(parameter.name, ordered[side]) for side in (below, above))
    return Modes(next(sides), next(sides), (first + last) / 2 / len(draws))


def _members(combinations: Sequence[Combination]) -> set[int]:
    return set().union(*(each.members for each in combinations))


def _linked(combinations: Sequence[Combination]) -> list[list[Combination]]:
    """Divide combinations into groups that share no parameter."""
    groups: list[list[Combination]] = []
    for each in combinations:
        touched = [group for group in groups if _members(group) & each.members]
        groups = [group for group in groups if group not in touched]
        groups.append([*(other for group in touched for other in group), each])
    return groups


@dataclass(frozen=True)
class Combination:
    """A product of powers of the parameters, or else a sum of their multiples."""

    weights: tuple[float, ...]  # one for each parameter
    is_sum: bool = False

    @property
    def members(self) -> set[int]:
        return set(np.flatnonzero(self.weights).tolist())

    def terms(self, draws: np.ndarray) -> np.ndarray:
        """Its terms as (draw, member). Those of a product are logarithms."""
        own = sorted(self.members)
        return (draws[:, own] if self.is_sum else np.log(draws[:, own])) * np.take(
            self.weights, own
        )

    def values(self, draws: np.ndarray) -> np.ndarray:
        total = self.terms(draws).sum(axis=1)
        return total if self.is_sum else np.exp(np.minimum(total, 700))

    def narrowness(self, draws: np.ndarray) -> float:
        terms = self.terms(draws)
        least = min(map(width, terms.T))
        return width(terms.sum(axis=1)) / least if least else math.inf

    def formula(self, names: Sequence[str]) -> str:
        form = "{size:g}*{name}" if self.is_sum else "{name}^{size:g}"
        above, below = (
            [
                name if size == 1 else form.format(name=name, size=size)
                for name, weight in zip(names, self.weights, strict=True)
                if (size := sign * weight) > 0
            ]
            for sign in (1, -1)
        )
        if self.is_sum:
            return " - ".join([" + ".join(above), *below])
        divisor = f"({'*'.join(below)})" if len(below) > 1 else "".join(below)
        return "*".join(above) + (f"/{divisor}" if below else "")


def fixed_combinations(
    draws: np.ndarray, among: Sequence[int], loose: set[int]
) -> list[Combination]:
    """The independent combinations that the data fix, the simplest first.

    Each has a `loose` parameter, and all its members are `among` those given.
    """
    found: list[Combination] = []
    spaces = [_Directions(draws, among, is_sum) for is_sum in (False, True)]
    tied = sorted({index for space in spaces for index in space.tied})
    for size in range(2, _MOST_TERMS + 1):
        if math.comb(len(tied), size) > _MOST_SETS:
            break
        for own in map(set, combinations(tied, size)):
            if own & loose and not any(each.members <= own for each in found):
                best = _best([each for space in spaces for each in space.suggest(own)], draws)
                if best and _is_independent(best, found):
                    found.append(best)
    return found


def free_products(fixed: Sequence[Combination], draws: np.ndarray) -> list[Combination]:
    """Simple products of the same parameters that run across all the `fixed` combinations."""
    members = sorted(_members(fixed))
    if len(members) > _MOST_TERMS + 1 or draws[:, members].min() <= 0:
        return []
    found: list[Combination] = []
    across = np.array([each.weights for each in fixed])
    choices = product((1, -1, 0, 2, -2), repeat=len(members))
    for powers in sorted(choices, key=lambda each: sum(map(abs, each)))[1:]:
        weights = np.zeros(draws.shape[1])
        weights[members] = powers
        candidate = _combination(weights, is_sum=False)
        is_across = not np.any(across @ weights)
        if is_across and _is_independent(candidate, found) and candidate.narrowness(draws) >= 1:
            found.append(candidate)
    return found


class _Directions:
    """The covariance of the parameters, or of the logarithms of those that are positive."""

    def __init__(self, draws: np.ndarray, among: Sequence[int], is_sum: bool) -> None:
        usable = [index for index in among if is_sum or draws[:, index].min() > 0]
        self._is_sum, self._usable = is_sum, set(usable)
        self._covariance = np.eye(draws.shape[1])
        if len(usable) > 1:
            own = draws[:, usable] if is_sum else np.log(draws[:, usable])
            self._covariance[np.ix_(usable, usable)] = np.cov(own.T)
        self._sd = np.sqrt(np.diag(self._covariance))
        self._correlation = self._covariance / np.outer(self._sd, self._sd)
        inflation = np.diag(np.linalg.inv(self._correlation + 1e-9 * np.eye(len(self._sd))))
        self.tied = np.flatnonzero(inflation > 0.25 / _NARROW**2).tolist()

    def suggest(self, members: set[int]) -> Iterator[Combination]:
        """The narrowest direction, in whole numbers if they do as well. A sum has no others."""
        if not members <= self._usable:
            return
        own = sorted(members)
        variances, axes = np.linalg.eigh(self._correlation[np.ix_(own, own)])
        if np.abs(axes[:, 0]).min() ** 2 * (2 * _NARROW) ** 2 <= max(variances[0], 1e-12):
            return
        weights = np.zeros(len(self._sd))
        weights[own] = axes[:, 0] / self._sd[own]
        weights /= np.abs(weights).max()
        for largest in range(1, _LARGEST_WEIGHT + 1):
            whole = np.rint(largest * weights)
            variance = whole @ self._covariance @ whole / np.square(whole * self._sd).sum()
            if whole[own].all() and variance <= _COST_OF_ROUNDING**2 * variances[0] + 1e-12:
                yield _combination(whole, self._is_sum)
                return
        if not self._is_sum and weights.round(2)[own].all():
            yield _combination(weights.round(2), is_sum=False)


def _combination(weights: np.ndarray, is_sum: bool) -> Combination:
    """The combination with these weights, or their negatives, so that the first is positive."""
    return Combination(tuple((weights * np.sign(weights[weights != 0][0])).tolist()), is_sum)


def _best(candidates: Sequence[Combination], draws: np.ndarray) -> Combination | None:
    """The simplest of the narrow candidates.

    Where a/b is 1, a − b is narrow too. So a sum must be clearly narrower than a whole power.
    """

    def cost(each: Combination) -> float:
        is_whole = all(map(float.is_integer, each.weights))
        return each.narrowness(draws) * (2 if each.is_sum else 1 if is_whole else 3)

    narrow = (each for each in candidates if each.narrowness(draws) < _NARROW)
    return min(narrow, key=cost, default=None)


def _is_independent(candidate: Combination, others: Sequence[Combination]) -> bool:
    rows = np.array([each.weights for each in (*others, candidate)])
    return bool(np.linalg.matrix_rank(rows, tol=0.05) == len(rows))
