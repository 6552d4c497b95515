"""The synthetic likelihood (Wood, Nature 466:1102, 2010): a normal density of the statistics.

Its mean and covariance come from an emulator, which the sampler fits to ensembles. An inferred
discrepancy adds a coordinate for each kind of statistic, and one for the errors' correlation.
"""

import math
from collections.abc import Iterator

import numpy as np

from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.feasibility import check_feasible, validity_test
from mfabc_hpc.inference.objective import CompiledObjective, Simulator
from mfabc_hpc.inference.synthetic.emulator import Emulator, Patch
from mfabc_hpc.inference.synthetic.moments import Guide, can_guide
from mfabc_hpc.inference.synthetic.normals import Errors, Normals
from mfabc_hpc.inference.synthetic.scale import scale_of
from mfabc_hpc.model.priors import Parameter

_PRIOR_DISCREPANCY = 0.25  # the mean of its exponential prior
# A day's error in scale moves a mean and its variance together, so they are not two witnesses.
_CORRELATION = Parameter("correlation", "uniform", 0.0, 1.0)


class Synthetic(CompiledObjective):
    """Arrays of `values` hold the parameters, and then the `extra_parameters`."""

    simulates = True

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        super().__init__(problem, simulator)
        self.model, schedule = plan(problem.network, problem.names, problem.experiment)
        check_feasible(problem, self.model)
        self.engine = simulator(self.model, schedule, problem.settings.max_events, keep_all)
        self.scale, self._is_valid = scale_of(problem), validity_test(self.model)
        self.measured = self.scale.of(problem.experiment.measured)
        self.guide = None
        if problem.settings.mean_first and can_guide(self.model):
            guide = Guide(self.model, schedule, self.scale)
            self.guide = guide if guide.covers.any() else None

        stated, kinds = problem.settings.discrepancy, list(dict.fromkeys(self.scale.kinds.tolist()))
        by_kind = {k: stated.get(k, 0.0) if isinstance(stated, dict) else stated for k in kinds}
        self.discrepancies = tuple(
            Parameter(kind, "exponential", 0.0, math.inf, (_PRIOR_DISCREPANCY,))
            for kind, value in by_kind.items()
            if value == "auto"
        )
        has_groups = len(set(self.scale.groups)) < len(self.measured)
        self.extra_parameters = self.discrepancies + (_CORRELATION,) * (
            len(self.discrepancies) > 1 and has_groups
        )
        self.fixed_discrepancies = {k: float(v) for k, v in by_kind.items() if v != "auto"}
        stretch, own = self.scale.stretch(self.measured), self.scale.kinds
        self._fixed = stretch * [self.fixed_discrepancies.get(kind, 0.0) for kind in own]
        self._loadings = np.array([stretch * (own == each.name) for each in self.discrepancies])

    def allows(self, values: np.ndarray) -> np.ndarray:
        """Which rows the model is defined at."""
        own, conditions = values[:, : len(self.problem.parameters)], self.engine.schedule.conditions
        return np.all([self._is_valid(own, given) for given in conditions], axis=0)

    def discrepancy(self, values: np.ndarray) -> Errors | None:
        if not (self.discrepancies or self._fixed.any()):
            return None
        sizes = values[:, len(self.problem.parameters) :][:, : len(self.discrepancies)]
        is_inferred = _CORRELATION in self.extra_parameters
        correlation = values[:, -1] if is_inferred else np.zeros(len(values))
        loadings = self._loadings.reshape(-1, len(self._fixed))
        return Errors(self._fixed + sizes @ loadings, correlation, self.scale.groups)

    def expected(self, values: np.ndarray) -> np.ndarray:
        """The guide's statistics for an emulator, of which there may be none."""
        own = values[:, : len(self.problem.parameters)]
        if self.guide is None or self.guide.is_slow:
            return np.zeros((len(own), 0))
        return self.guide.expected(own)

    def rough_log_likelihood(self, values: np.ndarray) -> np.ndarray:
        """By the guide alone, with independent errors. With no discrepancy it is −χ²/2."""
        if not self.guide:
            return np.zeros(len(values))
        misses = self.guide.expected(values[:, : len(self.problem.parameters)]) - self.measured
        least = variances = np.square(self.guide.sd) + np.square(self._fixed)
        if self.discrepancies and (errors := self.discrepancy(values)):
            variances = np.square(self.guide.sd) + np.square(errors.sd)
        terms = np.square(misses) / variances + np.log(variances / least)
        found = -terms[:, self.guide.covers].sum(axis=1) / 2
        return np.where(np.isnan(found), -math.inf, found)

    def predict(
        self, emulator: Emulator, points: np.ndarray, values: np.ndarray
    ) -> Iterator[tuple[Patch, np.ndarray, Normals, np.ndarray]]:
        """Each patch that has any of the points, with their rows, normals and leverages."""
        for patch, rows in emulator.patches(points):
            guide = self.expected(values[rows]) if patch.is_guided else None
            yield patch, rows, *patch.predict(points[rows], guide, self.discrepancy(values[rows]))

    def log_likelihood(
        self, emulator: Emulator, points: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Of the statistics on the distance's scale, so of their logarithms as a rule."""
        found = np.empty(len(points))
        with np.errstate(all="ignore"):
            for _, rows, normals, _ in self.predict(emulator, points, values):
                found[rows] = normals.log_density(self.measured)
        found += np.log(self.scale.stretch(self.measured)).sum()
        return np.where(np.isfinite(found), found, -math.inf)
