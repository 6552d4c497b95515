"""Data sets simulated from a problem's own design and priors, in the form of its table."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from mfabc_hpc.data.batch_effects import error_model
from mfabc_hpc.data.cells import Cells, Snapshot
from mfabc_hpc.data.experiment import Point, Statistic
from mfabc_hpc.data.measured_values import MeasuredValues
from mfabc_hpc.data.pooling import statistics_of
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.results.draws import Sample
from mfabc_hpc.results.predictive import ExperimentSimulator, NotSimulated, replicate_sizes

_MOST_DRAWS = 100_000  # from the prior, in search of one at which the model is defined


class MockData:
    """Makes data sets of simulated cells, under the problem's own error model, on one rank."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._coordinates = problem, Coordinates(problem.parameters)
        self._errors = error_model(problem)
        self._simulator = ExperimentSimulator(problem, self._errors, replicate_sizes(problem))
        self._simulator.compile_for_cells()
        experiment = problem.experiment
        self._stated = {name for each in experiment.snapshots for name in each.moments}
        self._missing = {
            _label(point): {each.kind for each in own}
            - {each.kind for each in own if each.measured is not None}
            for point, own in experiment.by_point.items()
        }

    def draw(self, random: np.random.Generator) -> tuple[list[float], Problem | str]:
        """True parameters, with the problem that has their data, or the reason why none has."""
        for _ in range(_MOST_DRAWS):  # where the model is undefined, the prior has no weight
            truth = self._coordinates.values(self._coordinates.draw(random, 1))
            draw = Sample(truth, self._errors.draw_sizes(random, 1), self._errors)
            try:
                samples = self._simulator.simulate_cells(draw, random)
            except NotSimulated as failure:
                if failure.outcome == Outcome.PRIOR_REJECTED:
                    continue
                if failure.outcome == Outcome.RAN_AWAY:
                    return truth[0].tolist(), "simulating the data ran past sampler.max_events"
                return truth[0].tolist(), f"the data could not be simulated: {failure}"
            snapshots = tuple(self._snapshot(*place, own) for place, own in samples.items())
            return truth[0].tolist(), self._problem_of(snapshots, draw.sizes[0], random)
        return truth[0].tolist(), "the model is undefined at every draw from the priors"

    def _snapshot(
        self, condition: str, replicate: str, time: float, samples: Mapping[str, np.ndarray]
    ) -> Snapshot:
        """The samples as a snapshot, with only moments where the user's table has no cells."""
        n = max(map(len, samples.values()))
        values = {
            name: np.pad(own, (0, n - len(own)), constant_values=math.nan)
            for name, own in samples.items()
        }
        is_tracked = self._problem.experiment.design == "tracked"
        cells = Cells(values, np.ones(n), np.arange(1, n + 1), np.arange(n) if is_tracked else None)
        if titles := list(self._problem.network.measured_values.values()):
            measured = MeasuredValues(self._problem.experiment.of_replicate(replicate), titles)
            columns = measured.donors(condition, time).first(n)
            cells = replace(cells, columns=dict(zip(titles, columns, strict=True)))
        moments = {name: cells.moments(name) for name in values if name in self._stated}
        kept = {name: own for name, own in values.items() if name not in moments}
        return Snapshot(
            condition, replicate, time, replace(cells, values=kept) if kept else None, moments
        )

    def _problem_of(
        self, snapshots: tuple[Snapshot, ...], sizes: np.ndarray, random: np.random.Generator
    ) -> Problem | str:
        effects = zip(self._errors.effects, sizes.tolist(), strict=True)
        experiment = replace(
            self._problem.experiment,
            statistics=tuple(self._statistics(snapshots)),
            snapshots=snapshots,
            added_errors={effect.name: size for effect, size in effects if effect.kind == "error"},
        )
        if not np.isfinite(experiment.measured).any():
            return "the simulated data had nothing to fit"
        return replace(
            self._problem,
            parameters=tuple(replace(each, start=None) for each in self._problem.parameters),
            experiment=experiment,
            seed=int(random.integers(2**48)),
            findings=(),
        )

    def _statistics(self, snapshots: tuple[Snapshot, ...]) -> Iterator[Statistic]:
        """The data set's statistics, with its own edges and scales, and the gaps of the user's."""
        like = self._problem.experiment
        measured = defaultdict(list)
        for each in statistics_of(snapshots, like.kinds, like.traits, like.cells_per_sample):
            measured[_label(each.point)].append(each)
        for point, own in like.by_point.items():
            # A point at which all cells hold 0 may be left out of the fit, but keeps its place.
            blanks = [Statistic(point, each.kind) for each in own if each.edge is None]
            for each in measured.get(_label(point), blanks):
                if each.kind not in self._missing[_label(point)]:
                    yield each
                elif each.edge is None:
                    yield Statistic(each.point, each.kind)


def _label(point: Point) -> tuple[str, float, str]:
    return point.condition, point.time, point.subject
