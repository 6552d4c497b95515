"""The exact log-likelihood of every cell, with a bound on the error of its truncation."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.master_equation.condition import ConditionLikelihood
from mfabc_hpc.engines.master_equation.observation import largest_near
from mfabc_hpc.engines.master_equation.outcomes import Outcomes, Probabilities, outcomes_by_batch
from mfabc_hpc.engines.master_equation.support import (
    KNOTS,
    MASTER_EQUATION,
    STEPS,
    Resolution,
    Unsuitable,
    count_range,
)
from mfabc_hpc.model.distributions import breaches
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import with_rounding_removed
from mfabc_hpc.model.priors import quantile
from mfabc_hpc.model.steady_state import with_past

__all__ = ["CellLikelihood", "Evaluation", "Unsuitable"]

_MOST_SECONDS = 5.0  # that one row, or one trial in refining, is estimated to take
_MOSTLY_LOST = 0.5  # with this much lost, no one range can show by itself that it is too short
_CHEAP, _LEAP = 2e-5, 5  # a far mode is looked for up to this cost, by this many levels at a time
_MOST_LEVELS = 40
_SMALLEST_SHARE = 1e-15  # of its computed value, that a probability is taken to have
_BINS = 600  # of an intensity's predicted distribution
_SAMPLED_CELLS = 32  # whose measured values stand for all, in a predicted distribution


@dataclass(frozen=True)
class Evaluation:
    """The probabilities of some batches' outcomes, at each row of parameter values."""

    batches: list[Probabilities]
    weights: list[np.ndarray]

    @property
    def log_probabilities(self) -> list[np.ndarray]:
        """For each batch, as (row, outcome). They are −∞ only where the model is not defined."""
        return [each.logs for each in self.batches]

    @property
    def lost(self) -> np.ndarray:
        """The mass that was truncated or folded, as (row, batch)."""
        return np.column_stack([each.lost for each in self.batches])

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._total(self.log_probabilities)

    @property
    def error(self) -> np.ndarray:
        """A bound on what truncation and rounding do to each row's log-likelihood."""
        return self.error_beside(0.0)

    def distance(self, other: "Evaluation", background: float) -> float:
        """The most that the two log-likelihoods differ in any row, or would by chance.

        The cells' differences may happen to cancel, so the root of their squares counts too.
        """
        with np.errstate(all="ignore"):
            pairs = zip(self.log_probabilities, other.log_probabilities, strict=True)
            shifts = [_beside(a, background) - _beside(b, background) for a, b in pairs]
            sizes = np.abs(self._total(shifts)), np.sqrt(self._total([each**2 for each in shifts]))
        return float(np.max(np.nan_to_num(sizes, nan=math.inf)))

    def error_beside(self, background: float) -> np.ndarray:
        """The bound where `background` is added to each outcome's probability."""
        with np.errstate(all="ignore"):
            shares = [np.exp(each.logs - _beside(each.logs, background)) for each in self.batches]
            slack = [each.slack * own for each, own in zip(self.batches, shares, strict=True)]
            return self._total([_log_error(np.nan_to_num(each)) for each in slack])

    def _total(self, terms: list[np.ndarray]) -> np.ndarray:
        sums = [
            (own * weights).sum(axis=1) for own, weights in zip(terms, self.weights, strict=True)
        ]
        return sum(sums[1:], sums[0])


def _log_error(slack: np.ndarray) -> np.ndarray:
    """How far the logarithm of a number may be off, which may be off by this share either way."""
    return np.log(np.maximum(slack, 1)) - np.log1p(-np.minimum(slack, 1 - _SMALLEST_SHARE))


def _beside(logs: np.ndarray, background: float) -> np.ndarray:
    return np.logaddexp(logs, math.log(background)) if background else logs


class CellLikelihood:
    """The likelihood of a problem's cells, at one fixed resolution.

    So it is smooth in the parameters, and no row's result depends on the rows beside it. At first
    it is sized by the data alone. `refined` gives one that is accurate at given parameters.

    Attributes:
        batches: The cells that were handled together.
        outcomes: What was measured in each batch.
        is_count: For each observable, whether it has probabilities, and not a density.
        cost: About how many seconds one row takes, by an estimate from the problem alone.
        description: How it is solved, in words.
        remaining_error: What `refined` could not remove from the log-likelihood.

    Raises:
        Unsuitable: If the master equation cannot describe the problem, or cannot afford it.
    """

    def __init__(self, problem: Problem, resolution: Resolution | None = None) -> None:
        self._problem, self.resolution = problem, dict(resolution or {})
        experiment = problem.experiment
        network = with_past(with_rounding_removed(problem.network), experiment.conditions)
        model = self._model = Model(network, problem.names, experiment.observables)
        if obstacle := MASTER_EQUATION.obstacle(model):
            raise Unsuitable(obstacle)
        by_batch = outcomes_by_batch(problem)
        self.batches, self.outcomes = list(by_batch), list(by_batch.values())
        self.observables = tuple(experiment.observables)
        typical = {each.name: quantile(each, np.full((1, 1), 0.5)) for each in problem.parameters}
        self._predicted: dict[tuple, tuple[np.ndarray, float, Outcomes]] = {}
        self._conditions: dict[str, ConditionLikelihood] = {}
        for condition in experiment.conditions:
            if own := [each for b, each in by_batch.items() if b.condition == condition.name]:
                with np.errstate(all="ignore"):
                    found = ConditionLikelihood(model, condition, own, typical, self.resolution)
                self._conditions[condition.name] = found
        costliest = max(self._conditions.values(), key=lambda each: each.cost)
        self.is_count = dict(zip(self.observables, costliest.is_discrete, strict=True))
        self.cost = sum(each.cost for each in self._conditions.values())
        self.description, self.remaining_error = costliest.description, math.inf
        if self.cost > _MOST_SECONDS:
            raise Unsuitable(
                f"a problem that needs {self.description}, at about {self.cost:,.0f} s for each "
                "of thousands of evaluations"
            )

    def evaluate(
        self,
        values: ArrayLike,
        batches: Sequence[int] | None = None,
        gains: ArrayLike | None = None,
    ) -> Evaluation:
        """The probabilities of the outcomes.

        Args:
            values: The inferred parameters, as (row, parameter).
            batches: The places of the batches that are wanted, by default all.
            gains: What multiplies each intensity, as (row, observable). Counts have no gain.
        """
        places = range(len(self.batches)) if batches is None else batches
        found: dict[int, Probabilities] = {}
        for name in dict.fromkeys(self.batches[place].condition for place in places):
            own = [place for place in places if self.batches[place].condition == name]
            solved = self._solve(name, values, gains, [self.outcomes[place] for place in own])
            found.update(zip(own, solved, strict=True))
        return Evaluation([found[p] for p in places], [self.outcomes[p].weights for p in places])

    def _solve(
        self, condition: str, values: ArrayLike, gains: ArrayLike | None, batches: list[Outcomes]
    ) -> list[Probabilities]:
        rows = np.atleast_2d(np.asarray(values, float))
        columns = {name: rows[:, [place]] for place, name in enumerate(self._problem.names)}
        factors = np.broadcast_to(
            1.0 if gains is None else gains, (len(rows), len(self.observables))
        )
        with np.errstate(all="ignore"):
            return self._conditions[condition].probabilities(columns, factors, batches)

    def fault(self, values: Sequence[float]) -> str | None:
        """Why the model is not defined at one row of parameters, if it is not."""
        if np.isfinite(self.evaluate(values).log_likelihood[0]):
            return None
        named = dict(zip(self._problem.names, values, strict=True))
        causes = (
            cause
            for condition in self._problem.experiment.conditions
            for cause in breaches(self._model.under(condition).requirements, named, {})
        )
        other = "a rate or a measurement is not defined, or the counts are too large"
        return self._model.with_values(next(causes, other), named)

    def refined(
        self, values: ArrayLike, tolerance: float = 0.02, background: float = 0.0
    ) -> "CellLikelihood":
        """A likelihood that is accurate at these rows of parameters, as far as can be afforded.

        Each part of the solution is refined for as long as that changes the log-likelihood or
        lowers the bound on its error. `background` is as in `Evaluation.error_beside`.
        """
        rows, known = np.atleast_2d(np.asarray(values, float)), {self._key: self.evaluate(values)}
        if not (is_valid := np.isfinite(known[self._key].log_likelihood)).all():
            return self.refined(rows[is_valid], tolerance, background) if is_valid.any() else self

        def solved(each: CellLikelihood) -> Evaluation:
            if each._key not in known:
                known[each._key] = each.evaluate(rows)
            return known[each._key]

        best = self._with_room(solved, background)
        changes: dict[str, float] = {}
        while True:
            bound, needed = solved(best).error_beside(background), []
            for part in best._parts:
                if (trial := best._grown([part], len(rows))) is None:
                    changes.setdefault(part, math.inf)  # or else it is what it was a level before
                    continue
                changes[part] = solved(best).distance(solved(trial), background)
                gain = (bound - solved(trial).error_beside(background)).max()
                if max(changes[part], gain) > tolerance / (1 + len(best._parts)):
                    needed.append(part)
            best.remaining_error = float(bound.max()) + sum(changes.get(p, 0) for p in best._parts)
            if best.remaining_error <= tolerance or not needed:
                return best
            best = best._grown(needed, len(rows)) or best._grown(needed[:1], len(rows)) or best

    def _with_room(
        self, solved: Callable[["CellLikelihood"], Evaluation], background: float
    ) -> "CellLikelihood":
        """With all ranges widened together, for as long as they leave out most of the cells.

        A steady state may have a mode far beyond them, of which their edges show nothing. So much
        wider ones are tried too, where that is cheap.
        """
        best, rows = self, len(solved(self).lost)
        while solved(best).lost.max() > _MOSTLY_LOST and (wider := best._grown(best._ranges, rows)):
            best = wider
        if best._model.network.steady_state and not best._model.is_linear:
            widest = best
            while widest.cost < _CHEAP and (wider := widest._grown(widest._ranges, rows, _LEAP)):
                widest = wider
                if solved(best).distance(solved(widest), background) > 1:
                    best = widest
        return best

    @property
    def _key(self) -> frozenset[tuple[str, int]]:
        return frozenset(self.resolution.items())

    @property
    def _ranges(self) -> list[str]:
        return [part for part in self._parts if part not in (STEPS, KNOTS)]

    @property
    def _parts(self) -> list[str]:
        return list(dict.fromkeys(p for each in self._conditions.values() for p in each.parts))

    def _grown(self, parts: Sequence[str], rows: int, by: int = 1) -> "CellLikelihood | None":
        """A finer likelihood in these parts, unless it cannot be afforded for so many rows."""
        levels = {part: self.resolution.get(part, 0) + by for part in parts}
        if not levels or max(levels.values()) > _MOST_LEVELS:
            return None
        try:
            finer = CellLikelihood(self._problem, self.resolution | levels)
        except Unsuitable:
            return None
        return finer if finer.cost * rows <= _MOST_SECONDS else None

    def distribution(
        self, values: ArrayLike, batch: int, observable: str, time: float | None = None,
        gains: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """One observable's predicted distribution in a batch, at one row of parameters or many.

        Tracked cells need the `time`. It is averaged over the cells' measured values.

        Returns:
            Rising values, which reach beyond the data, and the probability of each. An intensity
            has the middles of narrow bins. What lies beyond is left out.
        """
        key = batch, observable, time
        if key not in self._predicted:
            self._predicted[key] = self._every_outcome(*key)
        support, width, outcomes = self._predicted[key]
        (found,) = self._solve(self.batches[batch].condition, values, gains, [outcomes])
        chances = np.exp(found.logs).reshape(*np.shape(values)[:-1], -1, len(support))
        return support, width * chances.mean(axis=-2)

    def _every_outcome(
        self, batch: int, observable: str, time: float | None
    ) -> tuple[np.ndarray, float, Outcomes]:
        """An observable's values, the width of each, and those as the outcomes of typical cells."""
        outcomes, place = self.outcomes[batch], self.observables.index(observable)
        pairs = zip(self.outcomes, self.batches, strict=True)
        same = [own for own, each in pairs if each.condition == self.batches[batch].condition]
        measured = np.hstack([own.values[:, :, place].ravel() for own in same])
        support, width = _support(measured[~np.isnan(measured)], self.is_count[observable])
        cells = _typical_cells(outcomes)
        wanted = np.full((len(cells) * len(support), 1, len(self.observables)), np.nan)
        wanted[:, 0, place], ones = np.tile(support, len(cells)), np.ones(len(wanted))
        columns = {name: own[cells].repeat(len(support)) for name, own in outcomes.columns.items()}
        times = outcomes.times[:1] if time is None else np.array([time])
        return support, width, Outcomes(times, wanted, ones, ones, columns)


def _support(measured: np.ndarray, is_count: bool) -> tuple[np.ndarray, float]:
    """Values that reach beyond those that were measured, and the width that each stands for."""
    if is_count and (measured % 1 > 0).any():
        return np.unique(measured), 1.0
    top = largest_near(measured, np.ones(len(measured))) if len(measured) else 0.0
    lowest = measured.min(initial=0)
    if is_count:
        return np.arange(lowest, count_range(top, 0)), 1.0
    width = 1.5 * (top - lowest or 1.0) / _BINS
    return (
        math.floor(lowest / width) + np.arange(-_BINS // 6, 5 * _BINS // 6) + 0.5
    ) * width, width


def _typical_cells(outcomes: Outcomes) -> np.ndarray:
    """Outcomes whose measured values stand for those of all the cells."""
    if not outcomes.columns:
        return np.zeros(1, int)
    order = np.lexsort(list(outcomes.columns.values()))
    shares = np.cumsum(outcomes.weights[order]) / outcomes.weights.sum()
    return order[shares.searchsorted((np.arange(_SAMPLED_CELLS) + 0.5) / _SAMPLED_CELLS)]
