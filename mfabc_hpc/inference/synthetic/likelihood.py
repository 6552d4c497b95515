"""The synthetic likelihood (Wood, Nature 466:1102, 2010): a normal density of the statistics.

Its mean and covariance come from an emulator, which the sampler fits to ensembles that are
simulated here. The error model adds to that covariance: each effect moves the statistics as the
rate or the gain that it multiplies does.
"""

import copy
import math
from dataclasses import replace
from typing import Self

import numpy as np

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.data.batch_effects import Level, error_model
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.batch import KEY, PARAMETERS, keep_all
from mfabc_hpc.engines.moments.support import moment_obstacle
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.feasibility import check_feasible, validity_test
from mfabc_hpc.inference.objective import CompiledObjective, Simulator
from mfabc_hpc.inference.synthetic.batches import BatchStatistics
from mfabc_hpc.inference.synthetic.moments import MomentApproximation
from mfabc_hpc.inference.synthetic.normals import Correlations, Discrepancy, Normals
from mfabc_hpc.inference.synthetic.scale import scale_of
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks

_CELLS_AT_ONCE = 200_000  # that are sorted together: enough to hide Python's share of the time
# In a rate's logarithm: those of a mean, and of a variance, which is 1 for Poisson counts and 2 for
# a gain. A statistic's own slope may differ from these by about the last number.
_TYPICAL_SLOPES, _UNTYPICAL = (1.0, 1.5), 0.4
_LARGEST_TYPICAL = 0.5


class Synthetic(CompiledObjective):
    """The data, the simulator and the error model, from which an emulator makes a likelihood.

    Attributes:
        measured: The fitted statistics, on the `scale`.
        moments: The moment equations, where they may be used and describe any statistic.
        rates: The places of the parameters that vary between batches or replicates.
        replicates: The number of each statistic's replicate.
    """

    simulates = True

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        super().__init__(problem, simulator)
        self.errors, self.batches = error_model(problem), BatchStatistics(problem)
        self.model, schedule = plan(problem.network, problem.names, self.batches.experiment)
        check_feasible(problem, self.model)
        max_events, self._is_valid = problem.settings.max_events, validity_test(self.model)
        self.engine = simulator(self.model, schedule, max_events, keep_all)
        if self.batches.samples:  # sorting needs all of a sample's cells on one rank
            self.engine = SharedEnsembles(
                Ranks(), self.model, schedule, max_events, capacity=1, keeps_cells=True
            )
        moved = dict.fromkeys((each.kind, each.name) for each in self.errors.effects)
        self.rates = [problem.names.index(name) for kind, name in moved if kind == "rate"]
        self._gains = [name for kind, name in moved if kind == "gain"]
        self._measure(np.full((len(self.batches.samples), 2), math.inf))
        labels = [self.batches.batches[place].replicate for place in self.scale.fitted]
        self.replicates = np.unique(labels, return_inverse=True)[1]
        self.moments = None
        if problem.settings.mean_first and not moment_obstacle(self.model, with_variances=False):
            places: np.ndarray | slice = slice(None)
            if self.replicates.any() and not problem.network.measured_values:
                experiment, places = self.batches.without_repeats()
                schedule = plan(problem.network, problem.names, experiment)[1]
            moments = MomentApproximation(
                self.model, schedule, self.batches, self.scale.kinds, places
            )
            self.moments = moments if moments.covers.any() else None

    def within(self, fences: np.ndarray) -> Self:
        """The same, for the data's cells that lie within these fences."""
        other = copy.copy(self)
        other._measure(fences)
        return other

    def allows(self, values: np.ndarray) -> np.ndarray:
        """Which rows of parameter values the model is defined at."""
        conditions = np.unique(self.engine.schedule.conditions, axis=0)
        return np.all([self._is_valid(values, given) for given in conditions], axis=0)

    def statistics(self, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Whole experiments as (row, statistic), with the extremes of any samples after them."""
        if not self.batches.samples:
            return super().statistics(values, keys)
        step = max(1, _CELLS_AT_ONCE // int(self.engine.schedule.samples["n"].sum()))
        firsts = range(0, max(1, len(values)), step)
        return np.concatenate(
            [self._from_cells(values[i:][:step], keys[i:][:step]) for i in firsts]
        )

    def expected(self, values: np.ndarray) -> np.ndarray:
        """What the moment equations give an emulator, which may be no columns at all."""
        if self.moments is None or self.moments.is_slow:
            return np.zeros((len(values), 0))
        return self.moments.expected(values, self.scale, with_quantiles=True)

    def discrepancy(self, sizes: np.ndarray, sensitivities: np.ndarray) -> Discrepancy:
        """What effects of these sizes add to the covariance.

        `sensitivities` are the statistics' slopes in the log of each of the `rates`, as
        (statistic, rate, row).
        """
        gains = np.repeat(self._gain_slopes[..., None], len(sizes), axis=2)
        slopes = np.concatenate([sensitivities, gains], axis=1)

        def loadings(level: Level) -> np.ndarray:
            own = sizes[:, self.errors.at_level(level)].T
            return slopes[:, : len(own)] * own

        own_sd = self._own_sd(sizes).T
        return Discrepancy(own_sd, loadings("batches"), loadings("replicates"), self.replicates)

    def rough_log_likelihood(self, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """By the moment equations alone, to find the region. With no discrepancy it is −χ²/2.

        With no slopes at hand, all the effects are taken to act as one typical rate in each batch.
        Were that guess shared by a replicate's batches, or large, it could explain any offset.
        """
        if not self.moments:
            return np.zeros(len(values))
        covers = self.moments.covers
        expected = self.moments.expected(values, self.scale, with_quantiles=False)[:, covers]
        measured, sd = self.measured[covers], self.moments.sd(self.scale)[covers]
        if not self.errors.effects:
            found = -(np.square(expected - measured) / np.square(sd)).sum(axis=1) / 2
            return np.where(np.isnan(found), -math.inf, found)
        slopes = np.where(self.scale.kinds[covers] == "mean", *_TYPICAL_SLOPES)[:, None, None]
        moving = [*self.errors.at_level("batches"), *self.errors.at_level("replicates")]
        size = np.linalg.norm(sizes[:, moving], axis=1).clip(max=_LARGEST_TYPICAL)
        own_sd, loadings = np.hypot(self._own_sd(sizes).T[covers], _UNTYPICAL * size), slopes * size
        added = Discrepancy(own_sd, loadings, loadings[:, :0], self.replicates[covers])
        ends = np.unique([0, *(covers[: block.stop].sum() for block in self.scale.blocks)]).tolist()
        independent = Correlations(np.eye(len(sd)), tuple(map(slice, ends, ends[1:])))
        normals = Normals(expected, np.tile(sd, (len(values), 1)), independent, added)
        found = normals.log_density(measured) + np.log(sd * math.sqrt(2 * math.pi)).sum()
        return np.where(np.isnan(found), -math.inf, found)

    def _own_sd(self, sizes: np.ndarray) -> np.ndarray:
        """That of each statistic's independent error, as (row, statistic)."""
        return self.errors.error_sizes(sizes, self.scale.kinds) * self._error_slopes

    def _measure(self, fences: np.ndarray) -> None:
        self.fences, self.data = fences, self.batches.measure(fences)
        experiment, quantile_sd = self.data.experiment, self.data.quantile_sd
        scale = self.scale = scale_of(replace(self.problem, experiment=experiment), quantile_sd)
        self.measured = scale.of(experiment.measured)
        self.log_jacobian = np.log(scale.slope(self.measured)).sum()
        # A histogram's error is stated for its shares, whose sampling sd on their scale is 1/√n.
        slopes = np.ones(len(experiment.statistics))
        for place, sd in quantile_sd.items():
            slopes[place] = sd * math.sqrt(experiment.statistics[place].point.n)
        self._error_slopes = slopes[scale.fitted] * scale.slope(self.measured)
        powers = [self.batches.gain_powers(name)[scale.fitted] for name in self._gains]
        self._gain_slopes = (np.reshape(powers, (-1, len(scale.fitted))) * np.tanh(self.measured)).T
        if added := experiment.added_errors:
            sds = self._error_slopes * [added.get(kind, 0.0) for kind in scale.kinds]
            random = generator(self.problem.seed, Purpose.CALIBRATION)
            self.measured = self.measured + sds * random.standard_normal(len(sds))

    def _from_cells(self, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
        engine, batch = self.engine, self.engine.batch
        assert isinstance(engine, SharedEnsembles)
        statistics = np.empty((len(values), batch.statistics.shape[1]))
        cells = np.zeros((len(engine.schedule.samples), len(values), engine.cells))
        is_whole = np.zeros(len(values), bool)
        for row in range(len(values)):
            batch.proposals[0, PARAMETERS:] = values[row]
            batch.proposals.view(np.int64)[0, KEY] = keys[row]
            engine.evaluate(1)
            if batch.outcome[0] == Outcome.FAULTY:
                raise self.fault(0)
            if batch.outcome[0] == Outcome.ACCEPTED:
                own = engine.gather_cells()
                is_whole[row], statistics[row] = True, batch.statistics[0]
                cells[:, row, : own.shape[1]] = own
        sources = [min(sample.places.values()) for sample in self.batches.samples]
        numbers = engine.schedule.sources[sources, 0] // 2
        samples = [cells[number, :, : engine.schedule.samples["n"][number]] for number in numbers]
        return np.where(is_whole[:, None], self.batches.complete(statistics, samples), math.nan)
