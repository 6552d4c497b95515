"""From the distribution of some counts to the probability of what was measured of them."""

import math
from collections.abc import Mapping, Sequence, Set
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.engines.master_equation.outcomes import Outcomes
from mfabc_hpc.engines.master_equation.support import Unsuitable
from mfabc_hpc.engines.master_equation.timeline import Values, evaluate
from mfabc_hpc.model.algebra import is_whole
from mfabc_hpc.model.distributions import Distribution, Family
from mfabc_hpc.model.formula import ONE, Call, Formula, Symbol, call
from mfabc_hpc.model.model import Model

# Counts that are tried in looking for the one behind a measured value.
_TRIED_COUNTS = np.geomspace(1, 1e9, 200)
_LARGEST_GUESS = 100  # of that count, where it depends on a parameter and so is hardly known
# A count is far from the rest if it is above the first, and this many times the next below it.
_NEVER_FAR, _FAR_RATIO = 256, 10
_MOST_FAR_CELLS = 0.01
_LEAST_EXPONENT = -350.0


class Count(NamedTuple):
    """The sum of some species, in which each molecule is counted with the chance `efficiency`."""

    species: tuple[str, ...]
    efficiency: Formula = ONE


class Rounding(NamedTuple):
    """The errors in a solver's distribution, beside the lack of the mass beyond its ranges."""

    noise: np.ndarray | None  # in each probability, if a small one has fewer digits than a large
    folded: float  # the share of that mass which it may have added to the others


class Observation:
    """The observables, as functions of a few `counts` whose joint distribution a solver gives.

    If the solver `can_thin`, then imperfect counting is left to it.
    """

    def __init__(self, model: Model, can_thin: bool) -> None:
        self._model, self._can_thin = model, can_thin
        self.counts: dict[str, Count] = {}
        self._laws = [self._law(name, formula) for name, formula in model.observables.items()]
        self.is_discrete = [not isinstance(law, Distribution) or law.is_whole for law in self._laws]
        self._others = {name for law in self._laws for name in law.symbols} - self.counts.keys()
        self.is_fixed = all(self.is_discrete) and self._others <= {*model.network.measured_values}
        self.is_thinned = any(count.efficiency != ONE for count in self.counts.values())
        self.seconds_each = 5e-10 if self.is_fixed else 1e-8  # of the numbers that `size` counts
        self._kept: dict[object, tuple[Outcomes, Any]] = {}

    def _law(self, name: str, formula: Formula) -> Formula | Distribution:
        model, network = self._model, self._model.network
        if isinstance(formula, Symbol) and formula.name in model.observation_noise:
            noise = model.observation_noise[formula.name]
            species, chance = self._summed(noise.arguments[0]), noise.arguments[-1]
            is_shared = chance.symbols.isdisjoint({*model.state_names, *network.measured_values})
            if self._can_thin and noise.family is Family.BINOMIAL and species and is_shared:
                self.counts[formula.name] = Count(species, chance)
                return formula
            return Distribution(noise.name, tuple(map(self._in_counts, noise.arguments)))
        if not formula.symbols <= {*network.species, *network.measured_values}:
            raise Unsuitable(
                f"the observable {quoted(name)}, which depends on more than the counts and has no "
                f"noise of measurement (give data.observe.{name} a distribution)"
            )
        return self._in_counts(formula)

    def _summed(self, formula: Formula) -> tuple[str, ...]:
        """The species, if the formula is a plain sum of them."""
        match formula:
            case Symbol(name) if name in self._model.network.species:
                return (name,)
            case Call("+", (left, right)) if self._summed(left) and self._summed(right):
                return tuple(sorted(self._summed(left) + self._summed(right)))
        return ()

    def _in_counts(self, formula: Formula) -> Formula:
        if species := self._summed(formula):
            self.counts[name := " + ".join(species)] = Count(species)
            return Symbol(name)
        if isinstance(formula, Call):
            return call(formula.operation, *map(self._in_counts, formula.arguments))
        return formula

    def check(self, batches: Sequence[Outcomes]) -> None:
        """Refuse measured values that no counts can give."""
        for place, (name, law) in enumerate(zip(self._model.observables, self._laws, strict=True)):
            is_noisy = isinstance(law, Distribution)
            if law.is_whole if is_noisy else is_whole(law, self.counts.keys()):  # type: ignore
                for outcomes in batches:
                    for outcome, time in np.argwhere(outcomes.values[:, :, place] % 1 > 0):
                        raise Unsuitable(
                            f"the value {outcomes.values[outcome, time, place]:g} of "
                            f"{quoted(name)}, which is not a whole count (for an intensity, give "
                            f"data.observe.{name} a distribution)"
                        )

    def largest_counts(
        self, batches: Sequence[Outcomes], typical: Values, with_far_cells: bool
    ) -> dict[str, float]:
        """About the largest that each count was in the measured cells, at `typical` values."""
        largest = dict.fromkeys(self.counts, 0.0)
        for place, law in enumerate(self._laws):
            mean = law.mean if isinstance(law, Distribution) else law
            for name in mean.symbols & self.counts.keys():
                found = [self._behind(mean, name, each, place, typical) for each in batches]
                counts = np.concatenate(found)
                weights = np.concatenate([each.weights for each in batches])
                top = counts.max() if with_far_cells else largest_near(counts, weights)
                if not mean.symbols.isdisjoint(self._model.parameters):
                    top = min(top, _LARGEST_GUESS)
                largest[name] = max(largest[name], float(top))
        return largest

    def _behind(
        self, mean: Formula, name: str, outcomes: Outcomes, place: int, typical: Values
    ) -> np.ndarray:
        """The count at which the mean would reach each outcome's highest value."""
        highest = np.nan_to_num(outcomes.values[:, :, place]).max(axis=1)
        if mean == Symbol(name):
            return highest
        values = {**typical, **{key: each[:, None] for key, each in outcomes.columns.items()}}
        values |= dict.fromkeys(self.counts, 0.0) | {name: _TRIED_COUNTS}
        return _TRIED_COUNTS[np.argmax(evaluate(mean, values) >= highest[:, None], axis=1)]

    def size(self, outcomes: Outcomes, sizes: Mapping[str, int]) -> int:
        """How many numbers `probabilities` works on, for one row."""
        plain = {law.name for law in self._laws if isinstance(law, Symbol)}
        return len(outcomes.weights) * math.prod(
            n for name, n in sizes.items() if name not in plain
        )

    def probabilities(
        self, joint: np.ndarray, rounding: Rounding, names: Sequence[str], outcomes: Outcomes,
        values: Values, gains: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
        """Each outcome's probability, its rounding, and its error for each unit of mass lost.

        `joint` has an axis for the rows, and then one for each of the counts in `names`.
        """
        measured = outcomes.values[:, 0]
        found, noise = np.zeros((2, len(joint), len(measured)))
        exposure = np.ones(found.shape)
        wanted = [(found, joint)] + (
            [] if rounding.noise is None else [(noise, rounding.noise[None])]
        )
        for chosen, plain, noisy, index in self._patterns(outcomes, names, joint.shape[1:]):
            read = {name for place in noisy for name in self._laws[place].symbols}
            rest = [name for name in names if name in read and name not in plain]
            kept = [1 + names.index(name) for name in (*plain, *rest)]
            unread = tuple(axis for axis in range(1, joint.ndim) if axis not in kept)
            shape = [joint.shape[axis] for axis in kept[len(plain) :]]
            if noisy:
                counts = dict(zip(rest, map(np.ravel, np.indices(shape)), strict=True))
                counts |= {name: measured[chosen, place, None] for name, place in plain.items()}
                chances, highest = self.emission(outcomes, chosen, 0, noisy, counts, values, gains)
                exposure[:, chosen] = highest
            elif not unread and rounding.folded:
                exposure[:, chosen] = rounding.folded
            for result, source in wanted:
                own = source.sum(axis=unread, keepdims=True) if unread else source
                own = own.transpose(0, *kept, *unread).reshape(len(own), -1, math.prod(shape))
                own = own.take(index, axis=1) if plain else own
                result[:, chosen] = np.vecdot(own, chances) if noisy else own[:, :, 0]
        return found, noise, exposure

    def _patterns(
        self, outcomes: Outcomes, names: Sequence[str], shape: Sequence[int]
    ) -> list[tuple[np.ndarray, dict[str, int], list[int], np.ndarray]]:
        """The outcomes, grouped by which observables they have.

        With each group come the observables that are plain counts, the others, and each outcome's
        place among the plain counts. An outcome that lies beyond those is left out.
        """
        key = id(outcomes), *shape
        if key not in self._kept:
            measured, patterns = outcomes.values[:, 0], []
            has = ~np.isnan(measured)
            for pattern in np.unique(has, axis=0):
                places, plain = np.flatnonzero(pattern).tolist(), {}
                for place in places:
                    if isinstance(law := self._laws[place], Symbol) and law.name in names:
                        plain[law.name] = place
                sizes = [shape[names.index(name)] for name in plain]
                counts = measured[:, [*plain.values()]]
                is_inside = ((counts >= 0) & (counts < sizes)).all(axis=1)
                chosen = np.flatnonzero((has == pattern).all(axis=1) & is_inside)
                index = np.ravel_multi_index(tuple(counts[chosen].astype(int).T), sizes)
                noisy = [place for place in places if place not in plain.values()]
                patterns.append((chosen, plain, noisy, np.asarray(index)))
            self._kept[key] = outcomes, patterns
        return self._kept[key][1]

    def emission(
        self, outcomes: Outcomes, chosen: np.ndarray, time: int, places: Sequence[int],
        counts: Mapping[str, np.ndarray], values: Values, gains: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """The chance of some outcomes' values at one time, as (row, outcome, state), and its peak.

        `counts` has each count in each state, and `places` says which observables to take.
        """
        key = id(outcomes), time, *places, *(each.tobytes() for each in (chosen, *counts.values()))
        if key in self._kept:
            return self._kept[key][1]
        known = _for_states(values, self._others) | dict(counts)
        known |= {name: column[chosen, None] for name, column in outcomes.columns.items()}
        each = []
        for place in places:
            measured, law = outcomes.values[chosen, time, place, None], self._laws[place]
            if not isinstance(law, Distribution):
                own = np.isclose(evaluate(law, known), measured, rtol=1e-9, atol=0) * 1.0
            elif law.is_whole:
                own = density(law.family, np.nan_to_num(measured), *_arguments(law, known))
            else:
                gain = gains[:, place, None, None]
                own = density(law.family, measured / gain, *_arguments(law, known))
                own /= gain
            each.append(np.where(np.isnan(measured), 1.0, own) if np.isnan(measured).any() else own)
        chances = reduce(np.multiply, each)
        chances = chances if chances.ndim == 3 else chances[None]
        result = chances, chances.max(axis=2)
        if self.is_fixed:
            self._kept[key] = outcomes, result
        return result


def _arguments(law: Distribution, values: Values) -> list[np.ndarray]:
    return [evaluate(argument, values) for argument in law.arguments]


def _for_states(values: Values, names: Set[str]) -> dict[str, Any]:
    """Those of these values that are given as (row, 1), with one more axis."""
    own = {name: values[name] for name in names & values.keys()}
    return {name: each[..., None] if np.ndim(each) else each for name, each in own.items()}


def largest_near(counts: np.ndarray, weights: np.ndarray) -> float:
    """The largest count, but for a few cells far above the rest, which are likely miscounts."""
    order = np.argsort(counts)
    counts, above = counts[order], 1 - np.cumsum(weights[order]) / weights.sum()
    is_gap = counts[1:] > np.maximum(_NEVER_FAR, _FAR_RATIO * counts[:-1])
    return counts[np.argmax(np.append(is_gap & (above[:-1] <= _MOST_FAR_CELLS), True))]


def density(family: Family, x: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
    """A distribution's density or probability at `x`. One with no spread gives its value 1."""
    first, last = arguments[0], arguments[-1]
    if family is Family.NORMAL:
        # The exponential is slow where it would underflow.
        exponent = np.maximum((x - first) ** 2 * (-0.5 / last**2), _LEAST_EXPONENT)
        found = np.exp(exponent, out=exponent) * (1 / (last * math.sqrt(2 * math.pi)))
        return found if np.all(last > 0) else np.where(last > 0, found, x == first)
    if family is Family.UNIFORM:
        return np.where(last > first, ((first <= x) & (x <= last)) / (last - first), x == first)
    if family is Family.POISSON:
        return np.exp(_times_log(x, first) - first - _log_factorial(x))
    if family is Family.BINOMIAL:
        missed = np.rint(first) - x
        ways = _log_factorial(np.rint(first).clip(0)) - _log_factorial(x) - _log_factorial(missed)
        found = np.exp(ways + _times_log(x, last) + _times_log(missed.clip(0), 1 - last))
        return np.where((last >= 0) & (last <= 1), found, np.nan)
    if family is Family.LOG_NORMAL:
        variance = np.log1p(last**2)
        deviation = np.log(x / first) + variance / 2
        found = np.exp(-(deviation**2) / (2 * variance)) / (x * np.sqrt(2 * math.pi * variance))
    else:
        from scipy.special import gammaln

        shape = 1 / last**2
        found = np.exp(shape * (np.log(shape * x / first) - x / first) - gammaln(shape)) / x
    return np.where(first * last > 0, np.where(x > 0, found, 0.0), x == first)


def _times_log(count: np.ndarray, chance: np.ndarray) -> np.ndarray:
    return np.where(count > 0, count * np.log(chance), 0.0)


def _log_factorial(counts: np.ndarray) -> np.ndarray:
    """Infinite for a negative count. A table spares the time that scipy takes to import."""
    distinct, places = np.unique(counts, return_inverse=True)
    table = [math.lgamma(count + 1) if count >= 0 else math.inf for count in distinct.tolist()]
    return np.take(table, places).reshape(np.shape(counts))
