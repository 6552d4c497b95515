"""Data sets simulated from a problem's own design, and measured as a table of them would be."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mfabc_hpc.common.streams import draw_keys
from mfabc_hpc.data.experiment import Point, Statistic
from mfabc_hpc.data.measurement import Measurement, Range, X, Y, range_of
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.engines.batch import KEY, PARAMETERS
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.synthetic.likelihood import Synthetic
from mfabc_hpc.inference.target import Target
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.model.priors import quantile
from mfabc_hpc.results.discrepancy import with_errors
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks

Samples = Mapping[Point, Mapping[Formula, np.ndarray]]  # by the symbols `X` and `Y`
_MOST_DRAWS = 100_000


class MockData:
    """Making it sends no message, and it simulates on one rank."""

    def __init__(self, target: Target) -> None:
        self._target, self._problem = target, target.problem
        problem, experiment = target.problem, target.problem.experiment
        # Kept cells need one sample size throughout. Each point then takes the first of them.
        self._n = max(point.n for point in experiment.by_point)
        places = dict.fromkeys(
            _place(point, name) for point in experiment.by_point for name in _names(point).values()
        )
        self._row_of = {place: row for row, place in enumerate(places)}
        points = (Point(time, name, self._n, condition) for condition, time, name in places)
        planned = plan(problem.network, problem.names, experiment.at(points, ["mean"]))
        self._engine = SharedEnsembles(
            Ranks(), *planned, problem.settings.max_events, capacity=1, keeps_cells=True
        )

    def draw(self, random: np.random.Generator) -> tuple[list[float], Problem | str]:
        """True parameters, with the problem that has their data, or the reason why none has."""
        coordinates, batch = self._target.coordinates, self._engine.batch
        for _ in range(_MOST_DRAWS):  # where the model is undefined, the prior has no weight
            truth = coordinates.values(coordinates.draw(random, 1))[0].tolist()
            batch.proposals[0, PARAMETERS:] = truth
            batch.proposals.view(np.int64)[:, KEY] = draw_keys(random, 1)
            self._engine.evaluate(1)
            if batch.outcome[0] != Outcome.PRIOR_REJECTED:
                break
        if batch.outcome[0] == Outcome.RAN_AWAY:
            return truth, "simulating the data ran past sampler.max_events"
        if batch.outcome[0] != Outcome.ACCEPTED:
            return truth, f"the data could not be simulated: {self._engine.explain_fault(0)}"
        return truth, self._problem_of(self._samples(), random)

    def _samples(self) -> Samples:
        values = self._engine.gather_cells().reshape(len(self._row_of), self._n, -1).mean(axis=-1)
        return {
            point: {
                symbol: values[self._row_of[_place(point, name)], : point.n]
                for symbol, name in _names(point).items()
            }
            for point in self._problem.experiment.by_point
        }

    def _problem_of(self, samples: Samples, random: np.random.Generator) -> Problem | str:
        statistics = tuple(_measured(self._problem, samples))
        problem = replace(
            self._problem,
            parameters=tuple(replace(each, start=None) for each in self._problem.parameters),
            experiment=replace(self._problem.experiment, statistics=statistics),
            seed=int(random.integers(2**48)),
            findings=(),
        )
        if not np.isfinite(problem.experiment.measured).any():
            return "the simulated data had nothing to fit"
        experiment = problem.experiment
        values = with_errors(problem, self._discrepancies(random), random, experiment.measured)
        statistics = tuple(
            replace(each, measured=value) if each.measured else each
            for each, value in zip(statistics, values.tolist(), strict=True)
        )
        return replace(problem, experiment=replace(experiment, statistics=statistics))

    def _discrepancies(self, random: np.random.Generator) -> dict[str, float]:
        """By kind of statistic. One that is to be inferred is drawn from its prior."""
        objective = self._target.objective
        if not isinstance(objective, Synthetic):
            return {}
        drawn = {p.name: float(quantile(p, random.random(1))[0]) for p in objective.discrepancies}
        return objective.fixed_discrepancies | drawn


def _names(point: Point) -> dict[Formula, str]:
    return {X: point.observable, Y: point.partner} if point.partner else {X: point.observable}


def _place(point: Point, name: str) -> tuple[str, float, str]:
    return point.condition, point.time, name


def _measured(problem: Problem, samples: Samples) -> Iterator[Statistic]:
    """What the user's table lacks is missing here too. Edges and scales are this data set's own."""
    experiment, ranges = problem.experiment, _ranges(problem, samples)
    fits_zeros = experiment.traits.fits_zeros or any(r.can_be_negative for r in ranges.values())
    # A point at which the user's cells were all alike has no histogram, but other cells give one.
    series = {(each.point.subject, each.kind) for each in experiment.statistics}
    for point, own in experiment.by_point.items():
        known = {symbol: ranges[name] for symbol, name in _names(point).items()}
        measurement = Measurement(point, known, cells=samples[point], weights=np.ones(point.n))
        missing = {each.kind for each in own} - {e.kind for e in own if e.measured is not None}
        for name in (name for name in STATISTICS if (point.subject, name) in series):
            for each in STATISTICS[name].measure(name, measurement):
                if name not in missing and (fits_zeros or each.measured):
                    yield each
                elif each.edge is None:
                    yield Statistic(point, name)


def _ranges(problem: Problem, samples: Samples) -> dict[str, Range]:
    traits = problem.experiment.traits
    by_name: dict[str, dict[object, np.ndarray]] = defaultdict(dict)
    for point, own in samples.items():
        for symbol, name in _names(point).items():
            by_name[name].setdefault(_place(point, name), own[symbol])
    ranges = {}
    for name, places in by_name.items():
        moments = [(float(each.mean()), float(each.var(ddof=1))) for each in places.values()]
        least = min(map(np.min, places.values())) if traits.fits_zeros else min(moments)[0]
        is_signed, cells_each = (
            name in traits.negative or least < 0,
            problem.experiment.cells_per_sample,
        )
        ranges[name] = range_of(moments, bool(is_signed), name in traits.whole, cells_each)
    return ranges
