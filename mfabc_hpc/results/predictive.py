"""The one path from draws to simulated experiments, whatever method made the draws.

Each batch is simulated at its own rates, by the error model of `data/batch_effects.py`. Replicates
are then pooled as a table's are, and each statistic gets its independent error. The engines are
imported where they are used, so that reading results needs no compiler.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.streams import draw_keys
from mfabc_hpc.data.batch_effects import Batch, ErrorModel, batch_of, fits_replicates
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.experiment import Experiment, Point, Statistic
from mfabc_hpc.data.measurement import Measurement, X, Y, range_of, sample_variance
from mfabc_hpc.data.pooling import remeasured
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.model.formula import Formula, Symbol, call
from mfabc_hpc.results.draws import Sample
from mfabc_hpc.results.goodness_of_fit import quantiles_of
from mfabc_hpc.runtime.mpi.ranks import Ranks

if TYPE_CHECKING:
    from mfabc_hpc.engines.batch import Engine
    from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles

T = TypeVar("T")
ReplicateSizes = Mapping[Point, Mapping[str, int]]  # the samples that each replicate gives a point

CHUNK = 16  # draws at a time: few, so that an interrupt or a budget is soon noticed
MOST_FAILED = 0.1  # failures are rarely at random, so with more there is no band
_MOST_SPECIES = 50  # for the equations of the variances, whose number grows as the square


class NotSimulated(Exception):
    """A draw's cells could not be simulated, with this outcome and for the reason given."""

    def __init__(self, outcome: Outcome, cause: str) -> None:
        super().__init__(cause)
        self.outcome = outcome


def replicate_sizes(problem: Problem) -> ReplicateSizes:
    """How each point's samples divide among its replicates, where the fit tells those apart."""
    if not fits_replicates(problem):
        return {}
    experiment, sizes = problem.experiment, defaultdict[Point, dict[str, int]](dict)
    unmeasured = [Statistic(point, "mean") for point in experiment.by_point]
    for name in dict.fromkeys(each.replicate for each in experiment.snapshots):
        own = (each for each in experiment.snapshots if each.replicate == name)
        for pooled, alone in zip(unmeasured, remeasured(unmeasured, own), strict=True):
            if alone.point.n:
                sizes[pooled.point][name] = alone.point.n
    return dict(sizes)


@dataclass
class _Part:
    """The statistics that are simulated at one set of rates, each with this part's own n."""

    batch: Batch
    places: np.ndarray  # among those of the whole experiment, rising
    statistics: list[Statistic]
    engine: SharedEnsembles | None = None

    @property
    def sizes(self) -> np.ndarray:
        """The n of each statistic."""
        return np.array([each.point.n for each in self.statistics])

    @property
    def samples(self) -> dict[tuple[str, float, str], int]:
        """How many are measured, by condition, time and observable."""
        sizes: dict[tuple[str, float, str], int] = {}
        for point in (each.point for each in self.statistics):
            for name in filter(None, (point.observable, point.partner)):
                key = point.condition, point.time, name
                sizes[key] = max(point.n, sizes.get(key, 0))
        return sizes


class ExperimentSimulator:
    """Simulates a problem's experiment, as statistics or as cells. Use each one for one of those.

    Args:
        problem: Its experiment says what to measure, and need hold no data.
        errors: What varies beyond sampling noise. By default nothing does.
        replicates: The points that pool replicates. Any other is one batch of one replicate.

    Attributes:
        cause: Why a draw could not be simulated, once one could not.
        failed: After a simulation for bands, the share of the draws that failed at each statistic.
    """

    def __init__(
        self,
        problem: Problem,
        errors: ErrorModel | None = None,
        replicates: ReplicateSizes | None = None,
    ) -> None:
        self.problem, self.cause, self.failed = problem, "", np.zeros(0)
        self._errors = errors or ErrorModel((), problem.names, (), ())
        self._replicates, self._earlier_events, self._team = replicates or {}, 0, Ranks()
        self._is_split = bool(replicates) or any(e.kind != "error" for e in self._errors.effects)
        self._gained = list(dict.fromkeys(e.name for e in self._errors.effects if e.kind == "gain"))
        self._parts = list(self._divide())

    @property
    def events(self) -> int:
        """How many this rank has simulated."""
        return self._earlier_events + sum(each.engine.events for each in self._parts if each.engine)

    def activity(self, name: str) -> AbstractContextManager[None]:
        """Shows the progress of what is simulated within it."""
        return doing(name, lambda: self.events, "events")

    def simulate(
        self, draws: Sample, random: np.random.Generator, *, for_bands: bool = False
    ) -> np.ndarray:
        """One experiment for each draw, as (draw, statistic). NaN marks what failed.

        `for_bands` is for one condition, where only each statistic's own law matters. Times are
        then given up once too many draws have failed for a band, since a runaway is costly.
        """
        count = len(self.problem.experiment.statistics)
        found = np.full((len(draws), count), math.nan)
        failures, tried, wanted = np.zeros(count), np.zeros(count), count
        for first in range(0, len(draws), step := CHUNK * self._team.size):
            rows = slice(first, first + step)
            found[rows] = self._statistics(draws[rows], random)
            if for_bands:
                failures[:wanted] += np.isnan(found[rows, :wanted]).sum(axis=0)
                tried[:wanted] += len(found[rows])
                # The margin is three sds of the count of failures at the most.
                is_lost = failures > MOST_FAILED * tried + 1.5 * np.sqrt(tried)
                if is_lost[:wanted].any():
                    wanted = int(is_lost.argmax())
                    self._stop_before(wanted)
        self.failed = failures / np.maximum(tried, 1)
        if not self._errors.at_level("statistics"):
            return found
        kinds = [each.kind for each in self.problem.experiment.statistics]
        sds = self._errors.error_sizes(draws.sizes, kinds) * self._shrinkage_by_pooling
        return with_independent_errors(self.problem, found, sds, random, for_bands=for_bands)

    def compile_for_cells(self) -> None:
        """Prepare for `simulate_cells`. It sends no message."""
        for part in self._parts:
            # Kept cells need one sample size throughout. Each point then takes the first of them.
            n = max(part.samples.values())
            means = [Statistic(Point(t, name, n, under), "mean") for under, t, name in part.samples]
            part.engine = self._make_engine(means, part.batch, keeps_cells=True)

    def simulate_cells(
        self, draw: Sample, random: np.random.Generator
    ) -> dict[tuple[str, str, float], dict[str, np.ndarray]]:
        """The samples of each observable at one draw, by condition, replicate and time.

        Raises:
            NotSimulated: The model is undefined at the draw, or its cells ran away.
        """
        found = defaultdict[tuple[str, str, float], dict[str, np.ndarray]](dict)
        for part, values in zip(self._parts, self._rates_of_parts(draw, random), strict=True):
            assert part.engine, "compile_for_cells comes first"
            sizes = part.samples
            _evaluate(part.engine, values, draw_keys(random, 1))
            if (outcome := Outcome(part.engine.batch.outcome[0])) != Outcome.ACCEPTED:
                is_fault = outcome == Outcome.FAULTY
                raise NotSimulated(outcome, part.engine.explain_fault(0) if is_fault else "")
            cells = part.engine.gather_cells().reshape(len(sizes), max(sizes.values()), -1)
            samples = cells.mean(axis=-1)
            for ((under, time, name), size), own in zip(sizes.items(), samples, strict=True):
                found[under, part.batch.replicate, time][name] = own[:size]
        return dict(found)

    def lead(self, team: Ranks, work: Callable[[], T]) -> T | None:
        """Collective. Rank 0 does `work`, and the others share its simulations until it returns.

        They can serve one engine only, so they just wait where batches are simulated apart.
        """
        from mfabc_hpc.runtime.mpi.compiling import compile_once

        if self._is_split:
            return team.first(work)
        self._team, (part,) = team, self._parts
        part.engine = compile_once(team, lambda: self._make_engine(part.statistics, part.batch))
        return part.engine.lead(work)

    def _divide(self) -> Iterator[_Part]:
        experiment = self.problem.experiment
        parts: dict[Batch, dict[int, Statistic]] = defaultdict(dict)
        for place, each in enumerate(experiment.statistics):
            point = each.point
            for replicate, n in self._replicates.get(point, {"": point.n}).items():
                batch = Batch("", "", None)
                if self._is_split:
                    batch = batch_of(experiment, point.condition, replicate, point.time)
                parts[batch][place] = replace(each, point=replace(point, n=n))
        for batch, own in parts.items():
            yield _Part(batch, np.array(list(own)), list(own.values()))

    def _rates_of_parts(self, draws: Sample, random: np.random.Generator) -> list[np.ndarray]:
        """Each part's own parameters and then its observables' gains, as (draw, value)."""
        if not self._is_split:
            return [draws.values]
        batches = [part.batch for part in self._parts]
        factors, gains = self._errors.draw_factors(draws.sizes, batches, random)
        gained = [self._errors.observables.index(name) for name in self._gained]
        lower, upper = np.array([(each.lower, each.upper) for each in self.problem.parameters]).T
        found = []
        for number, batch in enumerate(batches):
            own = draws.values * factors[:, number]
            # A factor can take a probability above 1, or a burst below 1.
            is_undefined = ~self._is_defined(own, batch.condition)
            is_undefined &= self._is_defined(draws.values, batch.condition)
            own[is_undefined] = own[is_undefined].clip(lower, upper)
            found.append(np.hstack([own, gains[:, number, gained]]))
        return found

    @cached_property
    def _is_defined(self) -> Callable[[np.ndarray, str], np.ndarray]:
        """Says at which (draw, parameter) values the model is defined, under a condition."""
        from mfabc_hpc.engines.schedule import plan
        from mfabc_hpc.inference.feasibility import validity_test

        problem = self.problem
        model, schedule = plan(problem.network, problem.names, problem.experiment)
        names = (each.name for each in problem.experiment.conditions)
        given, is_valid = dict(zip(names, schedule.conditions, strict=True)), validity_test(model)
        return lambda values, condition: is_valid(values, given[condition]).astype(bool)

    def _statistics(self, draws: Sample, random: np.random.Generator) -> np.ndarray:
        """The experiments before their independent errors, with each point's replicates pooled."""
        statistics = self.problem.experiment.statistics
        simulated = []
        for part, values in zip(self._parts, self._rates_of_parts(draws, random), strict=True):
            if part.statistics:
                simulated.append((part, self._simulate_part(part, values, random)))
        if self._replicates:
            return _pooled(statistics, len(draws), simulated)
        found = np.full((len(draws), len(statistics)), math.nan)
        for part, own in simulated:
            found[:, part.places] = own
        return found

    def _simulate_part(
        self, part: _Part, values: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        if part.engine is None:
            wanted = _with_means(part.statistics) if self._replicates else part.statistics
            part.engine = self._make_engine(wanted, part.batch)
        engine, keys, found = part.engine, draw_keys(random, len(values)), []
        for first in range(0, len(values), capacity := len(engine.batch.loss)):
            found.append(_evaluate(engine, values[first:][:capacity], keys[first:][:capacity]))
            failed = np.flatnonzero(engine.batch.outcome[: len(found[-1])] != Outcome.ACCEPTED)
            if len(failed) and not self.cause:
                self.cause = self._explain(engine, failed[0])
        return np.vstack(found)

    @cached_property
    def _shrinkage_by_pooling(self) -> np.ndarray:
        """Each replicate has its own independent error, so that of their pool is smaller."""
        points = (each.point for each in self.problem.experiment.statistics)
        sizes = [list(self._replicates.get(point, {"": 1}).values()) for point in points]
        return np.array([math.hypot(*own) / sum(own) for own in sizes])

    def _stop_before(self, place: int) -> None:
        self._earlier_events = self.events
        for part in self._parts:
            kept = int(np.searchsorted(part.places, place))
            part.places, part.statistics = part.places[:kept], part.statistics[:kept]
            part.engine = None

    def _make_engine(
        self, statistics: list[Statistic], batch: Batch, keeps_cells: bool = False
    ) -> SharedEnsembles:
        from mfabc_hpc.engines.gillespie.ensembles import batch_capacity
        from mfabc_hpc.engines.schedule import plan
        from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles

        problem, team = self.problem, self._team
        experiment = problem.experiment.of_replicate(batch.replicate)
        # A gain is a further parameter, under a name that no user can give to anything else.
        gains = {name: f"(gain {number})" for number, name in enumerate(self._gained)}
        observables = experiment.observables | {
            name: call("*", Symbol(gain), experiment.observables[name])
            for name, gain in gains.items()
        }
        experiment = replace(experiment, observables=observables, statistics=tuple(statistics))
        names = *problem.names, *gains.values()
        planned = plan(problem.network, names, experiment, has_gaps=not keeps_cells)
        capacity = 1 if keeps_cells else min(CHUNK * team.size, batch_capacity(*planned, team.size))
        return SharedEnsembles(
            team, *planned, problem.settings.max_events, capacity=capacity, keeps_cells=keeps_cells
        )

    def _explain(self, engine: Engine, row: int) -> str:
        if engine.batch.outcome[row] != Outcome.RAN_AWAY:
            return engine.explain_fault(row)
        most = self.problem.settings.max_events
        cause = f"a cell took more than {most:,} events from one time to the next"
        if self.problem.network.steady_state:
            cause += ", or the cells had no steady state"
        return cause


def _with_means(statistics: list[Statistic]) -> list[Statistic]:
    """Each statistic, followed by the two means that are needed to pool a second moment."""
    found = []
    for each in statistics:
        point = replace(each.point, partner="")
        partner = replace(point, observable=each.point.partner or point.observable)
        found += [each, Statistic(point, "mean"), Statistic(partner, "mean")]
    return found


def _pooled(
    statistics: tuple[Statistic, ...], draws: int, simulated: list[tuple[_Part, np.ndarray]]
) -> np.ndarray:
    """What the replicates' samples give together, from each one's statistics `_with_means`.

    Second moments follow the law of total variance. Other kinds are averages over the samples.
    """
    is_second = np.array([each.kind in ("variance", "covariance") for each in statistics])
    n, sums = np.zeros(len(statistics)), np.zeros((3, draws, len(statistics)))
    parts = [(part.places, part.sizes, own.reshape(draws, -1, 3)) for part, own in simulated]
    for places, sizes, own in parts:
        n[places] += sizes
        sums[:, :, places] += sizes * np.moveaxis(own, 2, 0)
    n[n == 0] = math.nan
    average, x, y = sums / n
    squares = np.zeros_like(average)
    for places, sizes, own in parts:
        between = (own[..., 1] - x[:, places]) * (own[..., 2] - y[:, places])
        squares[:, places] += (sizes - 1) * own[..., 0] + sizes * between
    return np.where(is_second, squares / (n - 1), average)


def with_independent_errors(
    problem: Problem,
    simulated: np.ndarray,
    sds: np.ndarray,
    random: np.random.Generator,
    *,
    for_bands: bool,
) -> np.ndarray:
    """Add a normal error to each (draw, statistic) value but a zero, on the statistic's own scale.

    For bands, one normal number serves a whole experiment. No statistic's own law changes, and the
    bands are smooth.
    """
    from scipy.special import ndtri

    if for_bands:
        problem = replace(problem, experiment=_with_scales(problem.experiment, simulated))
        normals = ndtri((random.permutation(len(sds)) + 0.5) / len(sds))[:, None]  # evenly spread
    else:
        normals = random.standard_normal(simulated.shape)
    distance = distance_of(problem)
    moved = distance.unscaled(distance.scaled(simulated) + sds * normals)
    return np.where((simulated == 0) | (sds == 0), simulated, moved)


def _with_scales(experiment: Experiment, simulated: np.ndarray) -> Experiment:
    """What was not measured takes the scale that a table of the typical values would give it."""
    statistics, traits = experiment.statistics, experiment.traits
    is_negative = (np.fmin.reduce(simulated) < 0).tolist()
    typical: dict[str, dict[float, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
    for each, median in zip(statistics, quantiles_of(simulated, [0.5])[0].tolist(), strict=True):
        typical[each.point.subject][each.point.time][each.kind] = median
    ranges = {
        name: range_of(
            [(own["mean"], own["variance"]) for own in typical[name].values()],
            name in traits.negative,
            name in traits.whole,
            experiment.cells_per_sample,
        )
        for name in experiment.observables
    }

    def scaled(statistic: Statistic, is_negative: bool) -> Statistic:
        if statistic.measured is not None and not (is_negative and statistic.scale == "log"):
            return statistic
        point, kind = statistic.point, STATISTICS[statistic.kind]
        names: dict[Formula, str] = {X: point.observable, Y: point.partner or point.observable}
        measurement = Measurement(
            point,
            {symbol: ranges[name] for symbol, name in names.items()},
            {
                sample_variance(s): typical[n][point.time].get("variance", math.nan)
                for s, n in names.items()
            },
        )
        scale = "signed" if is_negative else kind.scale(measurement)
        unit = kind.unit(measurement) if scale == "signed" else 1.0
        return replace(statistic, scale=scale, unit=unit)

    return replace(experiment, statistics=tuple(map(scaled, statistics, is_negative)))


def _evaluate(engine: Engine, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For one batch of either engine: the statistics, with NaN from where a draw failed."""
    from mfabc_hpc.engines.batch import KEY, PARAMETERS

    batch, count = engine.batch, len(values)
    batch.proposals[:count, PARAMETERS:], batch.statistics[:count] = values, math.nan
    batch.proposals.view(np.int64)[:count, KEY] = keys
    engine.evaluate(count)
    found, firsts = batch.statistics[:count].copy(), engine.schedule.stages["first_statistic"]
    for row in np.flatnonzero(batch.outcome[:count] != Outcome.ACCEPTED):
        # The last stage that wrote anything is the one that failed.
        last = np.flatnonzero(~np.isnan(found[row])).max(initial=0)
        found[row, firsts[firsts <= last].max() :] = math.nan
    return found


def cells_in(experiment: Experiment) -> int:
    """How many cells are measured, where one that is tracked counts at each time."""
    sizes: dict[tuple[str, float], int] = defaultdict(int)
    for point in experiment.by_point:
        sizes[point.condition, point.time] = max(point.n, sizes[point.condition, point.time])
    return sum(sizes.values()) * experiment.cells_per_sample


def expected_statistics(problem: Problem, values: np.ndarray) -> np.ndarray:
    """The statistics with no noise, as (draw, statistic). NaN marks what is not known exactly."""
    from mfabc_hpc.engines.batch import keep_all
    from mfabc_hpc.engines.moments.population import moment_engine
    from mfabc_hpc.engines.moments.support import moments_are_exact
    from mfabc_hpc.engines.schedule import plan

    experiment = problem.experiment
    expected = np.full((len(values), len(experiment.statistics)), math.nan)
    is_given = [STATISTICS[each.kind].follows_from_moments for each in experiment.statistics]
    if not any(is_given) or len(problem.network.species) > _MOST_SPECIES:
        return expected
    given = tuple(experiment.statistics[index] for index in np.flatnonzero(is_given))
    model, schedule = plan(problem.network, problem.names, replace(experiment, statistics=given))
    if moments_are_exact(model, True):
        engine = moment_engine(model, schedule, keep_all, with_variances=True)
        for first in range(0, len(values), len(engine.batch.loss)):
            rows = slice(first, first + len(engine.batch.loss))
            expected[rows, is_given] = _evaluate(engine, values[rows], np.zeros(1, np.int64))
    return expected
