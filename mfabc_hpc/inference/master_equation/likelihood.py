"""The likelihood of every cell, with each batch at rates of its own, and a share of wrong cells.

An offset moves one parameter or one gain. It is a logarithm, except for a parameter that may be
negative, which it moves in widths of its prior.
"""

import copy
import math
from typing import Self

import numpy as np

from mfabc_hpc.data.batch_effects import error_model
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.master_equation.likelihood import CellLikelihood, Unsuitable
from mfabc_hpc.engines.master_equation.outcomes import Outcomes
from mfabc_hpc.errors import InputError
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.master_equation import quadratics as quadratic
from mfabc_hpc.inference.objective import LogLikelihood, Simulator

_STEP = 2e-6  # of an offset, for slopes: small beside the sd that a million cells leave


class EveryCell(LogLikelihood):
    """Arrays of offsets are (offset, row, batch).

    Attributes:
        solver: The master equation, at one resolution.
        moved: What each offset moves, as an effect's kind and name. The parameters come first.
        wrong_share: The chance that a cell comes from the broad distribution, and not the model.
        dispersion: How many cells count as one, where the model misses their distributions.
    """

    solves_steady_state = True

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        super().__init__(problem, simulator)
        try:
            self.solver, self.errors = CellLikelihood(problem), error_model(problem)
        except Unsuitable as refusal:
            raise InputError(f"{problem.source}: sampler.method: {refusal}.") from None
        self.batches, self.wrong_share, self.dispersion = self.solver.batches, 0.0, 1.0
        self.coordinates = Coordinates(problem.parameters)
        self._is_signed = np.array([each.lower < 0 for each in problem.parameters])
        gains = dict.fromkeys(each.name for each in self.errors.effects if each.kind == "gain")
        self._gains = [self.solver.observables.index(name) for name in gains]
        self.moved = [("rate", name) for name in problem.names] + [("gain", n) for n in gains]
        is_count = np.array([self.solver.is_count[name] for name in self.solver.observables])
        self.log_broad = [_log_broad(each, is_count) for each in self.solver.outcomes]

    def changed(self, solver: CellLikelihood, wrong_share: float, dispersion: float) -> Self:
        """The same, with these attributes."""
        other = copy.copy(self)
        other.solver, other.wrong_share, other.dispersion = solver, wrong_share, dispersion
        return other

    def log_likelihood(self, values: np.ndarray) -> np.ndarray:
        return self.by_batch(values).sum(axis=1)

    def by_batch(self, values: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """The log-likelihoods as (row, batch)."""
        pairs = zip(self._terms(values, offsets), self.solver.outcomes, strict=True)
        return np.column_stack([terms @ each.weights for terms, each in pairs]) / self.dispersion

    def expand(self, values: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """Each batch's quadratic about these offsets, as (…, row, batch)."""
        size, count = len(self.moved), len(values)
        steps = np.tile(_STEP * np.eye(size, size + 1, 1), count)
        repeated = np.repeat(values, size + 1, axis=0)
        if offsets is None and not self._gains:  # all the batches can then share one solution
            every = self._terms(self.moved_by(repeated, steps)[0], None)
        else:
            offsets = np.zeros((size, count, len(self.batches))) if offsets is None else offsets
            every = self._terms(repeated, np.repeat(offsets, size + 1, axis=1) + steps[..., None])
        found = []
        for terms, outcomes in zip(every, self.solver.outcomes, strict=True):
            terms = terms.reshape(count, size + 1, -1)
            with np.errstate(invalid="ignore"):
                scores = (terms[:, 1:] - terms[:, :1]) / _STEP
            scores[~np.isfinite(scores)] = 0
            found.append(quadratic.from_scores(terms[:, 0], scores, outcomes.weights, _STEP))
        return np.stack(found, axis=-1) / self.dispersion

    def log_probabilities(self, values: np.ndarray, offsets: np.ndarray | None) -> list[np.ndarray]:
        """By the model alone: for each batch, an array of (row, distinct cell)."""
        if offsets is None:
            return self.solver.evaluate(values).log_probabilities
        found = []
        for batch in range(len(self.batches)):
            own, gains = self.moved_by(values, offsets[..., batch])
            found += self.solver.evaluate(own, [batch], gains).log_probabilities
        return found

    def moved_by(
        self, values: np.ndarray, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The values, and any gains as (row, observable), for offsets of (offset, row)."""
        own, of_gains = offsets[: values.shape[1]].T, offsets[values.shape[1] :].T
        shifted = values + own * self.coordinates.prior_widths
        moved = np.where(self._is_signed, shifted, values * np.exp(own))
        moved = np.where(self.coordinates.is_integer, values, moved)
        if not self._gains:
            return moved, None
        gains = np.ones((len(values), len(self.solver.observables)))
        gains[:, self._gains] = np.exp(of_gains)
        return moved, gains

    def offsets_between(self, origin: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What would move one row of values to each of these, as (offset, row)."""
        logs = np.log(np.maximum(values, 1e-300) / np.maximum(origin, 1e-300))
        own = np.where(self._is_signed, (values - origin) / self.coordinates.prior_widths, logs)
        return np.pad(own.T, ((0, len(self._gains)), (0, 0)))

    def units(self, positions: np.ndarray) -> np.ndarray:
        """How far a unit offset moves each coordinate, at first."""
        coordinates = self.coordinates
        units = np.where(self._is_signed, coordinates.prior_widths, np.maximum(positions, 1e-150))
        return np.where(coordinates.is_log | coordinates.is_integer, 1.0, units)

    def with_wrong_cells(self, logs: np.ndarray, batch: int, share: float) -> np.ndarray:
        """The log probabilities of a batch's cells, where this share of all cells is wrong."""
        if not share:
            return logs
        mixed = np.logaddexp(logs + math.log1p(-share), self.log_broad[batch] + math.log(share))
        return np.where(np.isfinite(logs).any(axis=-1, keepdims=True), mixed, -math.inf)

    def _terms(self, values: np.ndarray, offsets: np.ndarray | None) -> list[np.ndarray]:
        every = enumerate(self.log_probabilities(values, offsets))
        return [self.with_wrong_cells(logs, batch, self.wrong_share) for batch, logs in every]


def _log_broad(outcomes: Outcomes, is_count: np.ndarray) -> np.ndarray:
    """The law of a wrong cell: each value is Lomax, with a tail so long that it has no mean.

    Only the data give its scale, so it is the same for every model of them.
    """
    sizes, is_known = np.nan_to_num(abs(outcomes.values)), ~np.isnan(outcomes.values)
    totals, counts = (np.tensordot(outcomes.weights, each, 1) for each in (sizes, is_known))
    scales = totals / np.maximum(counts, 1) + np.where(is_count, 1, 1e-100)
    # A count takes the mass up to the next one, and an intensity may have either sign.
    further = np.where(is_count, scales + sizes + 1, 2 * (scales + sizes))
    return np.where(is_known, np.log(scales / (scales + sizes) / further), 0).sum(axis=(1, 2))
