"""Predictive bands: where the statistics of a new experiment would lie, by posterior or by prior.

Each condition is a problem of its own, whose experiment is planned like the fitted one.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import median_low

import numpy as np

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.streams import PredictiveStream, Purpose, generator
from mfabc_hpc.common.tolerance import are_equal, times_without_rounding
from mfabc_hpc.common.wording import joined, quoted
from mfabc_hpc.data.batch_effects import ErrorModel, Level
from mfabc_hpc.data.experiment import Experiment, Point, Statistic
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import DEFAULT_STATISTICS, STATISTICS
from mfabc_hpc.errors import InputError, MfabcError
from mfabc_hpc.findings import Finding, warnings_of
from mfabc_hpc.findings.results import draws_not_simulated
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.results.draws import Sample
from mfabc_hpc.results.goodness_of_fit import quantiles_of
from mfabc_hpc.results.predictive import (
    CHUNK,
    MOST_FAILED,
    ExperimentSimulator,
    ReplicateSizes,
    expected_statistics,
    replicate_sizes,
)

Subject = tuple[str, str]  # an observable, and its partner or ""

BAND_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
FIT_DRAWS, _FIT_TIMES = 400, 40  # enough for a figure

# The priors' bands are a quick look, within a bounded amount of simulation.
_FEWEST_DRAWS, _MOST_DRAWS = 48, 400
_TIMES, _MOST_SAMPLES = 20, 100
_EVENTS = 300_000_000  # after which no more draws are begun
_CELL_EVENTS, _FEWEST_EVENTS = 200_000, 2_000  # for a cell in all, and from one time to the next
_NOTABLE = 0.05  # the share of lost draws that could be all of those beyond a band


@dataclass(frozen=True, eq=False)
class PredictiveBands:
    """Where each statistic of a new experiment would lie, by one simulation for each draw.

    `notes` say what a band holds, and `findings` why it may mislead. `caveat` is the shortest form
    of those, for a figure.
    """

    statistics: tuple[Statistic, ...]
    quantiles: np.ndarray  # (level, statistic), at BAND_LEVELS, or NaN
    failed: np.ndarray  # (statistic,): the share of the draws that could not be simulated so far
    draws: int
    notes: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    caveat: str = ""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The sentences of the findings."""
        return warnings_of(self.findings)


def fitted_bands(problem: Problem, draws: Sample) -> PredictiveBands:
    """The posterior's bands through the times that were measured, finely enough to draw."""
    planned = over_fine_times(problem, _FIT_TIMES)
    return posterior_bands(planned, draws[:FIT_DRAWS], replicate_sizes(problem), problem.seed)


def posterior_bands(
    planned: Sequence[Problem], draws: Sample, replicates: ReplicateSizes, seed: int
) -> PredictiveBands:
    """The posterior's bands for these conditions, whose points pool as the fitted `replicates` do.

    Every condition takes the same streams, so its bands do not depend on which others there are.

    Raises:
        MfabcError: Too many draws failed for any band.
    """
    bands, failed, findings, most_pooled = [], [], [], 1
    for problem in planned:
        pooled = _pooled_alike(problem.experiment, replicates)
        most_pooled = max(most_pooled, *map(len, pooled.values()), 1)
        simulator = ExperimentSimulator(problem, draws.errors, pooled)
        with simulator.activity("simulating from the posterior"):
            random = generator(seed, Purpose.PREDICT, PredictiveStream.POSTERIOR_BANDS)
            simulated = simulator.simulate(draws, random, for_bands=True)
        simulated[:, simulator.failed > MOST_FAILED] = math.nan
        bands.append(quantiles_of(simulated, BAND_LEVELS))
        failed.append(simulator.failed)
        if simulator.failed.any():
            findings.append(_failures(simulator))
    if np.isnan(np.hstack(bands)).all():
        raise MfabcError(f"Nothing can be predicted. {findings[0].message}")
    caveat = ""
    if findings:
        caveat = "Some draws could not be simulated, so bands may mislead or be missing."
    for problem in planned:
        findings += problem.experiment.uncovered_inputs(problem.network.start_time)
    return PredictiveBands(
        tuple(each for problem in planned for each in problem.experiment.statistics),
        np.hstack(bands),
        np.concatenate(failed),
        len(draws),
        (_contents(planned, draws.errors, most_pooled),),
        tuple(dict.fromkeys(findings)),
        caveat,
    )


def _pooled_alike(planned: Experiment, fitted: ReplicateSizes) -> ReplicateSizes:
    """A planned point has the n of a fitted one, and pools replicates as the nearest such does."""
    by_size = defaultdict(list)
    for point in fitted:
        by_size[point.n].append(point)

    def nearest(point: Point) -> Point:
        return min(
            by_size[point.n],
            key=lambda other: (
                other.subject != point.subject,
                other.condition != point.condition,
                abs(other.time - point.time),
            ),
        )

    return {point: fitted[nearest(point)] for point in planned.by_point if point.n in by_size}


def _failures(simulator: ExperimentSimulator) -> Finding:
    points = [each.point for each in simulator.problem.experiment.statistics]
    condition, failed = points[0].condition, simulator.failed
    has_no_band = bool(failed.max() > MOST_FAILED)
    first = points[np.argmax(failed > (MOST_FAILED if has_no_band else 0))]
    under = f" under {quoted(condition)}" if condition else ""
    return draws_not_simulated(
        condition, under, simulator.cause, has_no_band, share=failed.max(), time=first.time
    )


def _contents(planned: Sequence[Problem], errors: ErrorModel | None, most_pooled: int) -> str:
    """What a band holds, in words."""
    sizes = [each.point.n for problem in planned for each in problem.experiment.statistics]
    count = " to ".join(f"{n:,}" for n in sorted({min(sizes), max(sizes)}))
    each = planned[0].experiment.cells_per_sample
    samples = "cells" if each == 1 else f"samples of {each:,} cells each"
    parts = ["the uncertainty of the parameters", f"the sampling noise of {count} {samples}"]
    where = "A band shows where a new measurement would lie"
    if errors is None:
        return f"{where}. It holds {joined(parts)}. It assumes that the model is right."
    levels: dict[Level, str] = {"batches": "dishes", "replicates": "replicates"}
    if between := [words for level, words in levels.items() if errors.at_level(level)]:
        parts.append(f"the variation between {joined(between)}")
    if kinds := [f"{effect.name}s" for effect in errors.effects if effect.kind == "error"]:
        parts.append(f"the run's discrepancy in the {joined(kinds)}")
    if most_pooled > 1:
        where += f", if it pools up to {most_pooled} replicates as the data do"
    elif between:
        where += ", if it comes from one dish"
    return f"{where}. It holds {joined(parts)}."


def planned_experiment(
    fitted: Experiment, condition: Condition, times: np.ndarray | None, n: int | None = None
) -> Experiment:
    """An experiment under one condition, with the fitted kinds and every mean and variance.

    A point has `n` samples, or as many as were measured nearest in time. Histograms stay at their
    own points, since their edges suit no others. Cells are tracked whatever the fitted design: that
    leaves the law of each statistic as it is, and simulates each span of time only once.
    """
    is_fitted = any(condition is each for each in fitted.conditions)
    measured: dict[Subject, dict[float, tuple[Statistic, ...]]] = defaultdict(dict)
    sizes: dict[Subject, list[int]] = defaultdict(list)
    for point, own in fitted.by_point.items():
        sizes[point.observable, point.partner].append(point.n)
        if is_fitted and point.condition == condition.name:
            measured[point.observable, point.partner][point.time] = own
    known = sorted({time for own in measured.values() for time in own})
    every = sorted({point.time for point in fitted.by_point})
    wanted = (known or every) if times is None else _snapped(times, np.array(every))

    def statistics_at(time: float, subject: Subject, kinds: list[str]) -> Iterator[Statistic]:
        own = measured[subject]
        if own:
            size = own[min(own, key=lambda other: abs(other - time))][0].point.n
        else:
            size = median_low(sizes[subject] or [point.n for point in fitted.by_point])
        point = Point(time, subject[0], n or size, condition.name, subject[1])
        there = own.get(time, ())
        by_kind = {each.kind: each for each in there}
        for kind in kinds:
            yield replace(by_kind[kind], point=point) if kind in by_kind else Statistic(point, kind)
        yield from (replace(each, point=point) for each in there if each.edge is not None)

    series = _kinds_by_subject(fitted).items()
    statistics = (s for time in wanted for each in series for s in statistics_at(time, *each))
    return replace(fitted, statistics=tuple(statistics), design="tracked", conditions=(condition,))


def over_fine_times(problem: Problem, count: int) -> list[Problem]:
    """A problem for each fitted condition, at its measured times and about `count` more."""
    fitted, planned = problem.experiment, []
    points = list(fitted.by_point)
    for condition in fitted.conditions:
        if not (own := [point.time for point in points if point.condition == condition.name]):
            continue
        first = max(problem.network.start_time, min(0.0, own[0]))
        # A control that was measured only at the start is followed for as long as the others.
        last = own[-1] if own[-1] > first else max(point.time for point in points)
        times = np.append(np.linspace(first, last, count), own)
        planned.append(replace(problem, experiment=planned_experiment(fitted, condition, times)))
    return planned


def _kinds_by_subject(fitted: Experiment) -> dict[Subject, list[str]]:
    kinds = {(name, ""): list(DEFAULT_STATISTICS) for name in fitted.observables}
    for each in fitted.statistics:
        own = kinds.setdefault((each.point.observable, each.point.partner), [])
        if each.edge is None and each.kind not in own:
            own.append(each.kind)
    return kinds


def _snapped(times: np.ndarray, measured: np.ndarray) -> list[float]:
    """The distinct times in order. One that is a measured time but for rounding becomes that."""
    nearest = measured[np.searchsorted((measured[1:] + measured[:-1]) / 2, times)]
    times = times_without_rounding(times)
    return np.unique(np.where(are_equal(times, nearest), nearest, times)).tolist()


def prior_bands(problem: Problem) -> PredictiveBands:
    """What the priors imply for the data.

    The draws that are too fast to simulate get their exact moments, where there are any.
    """
    from mfabc_hpc.inference.coordinates import Coordinates

    random = generator(problem.seed, Purpose.PREDICT, PredictiveStream.PRIOR_BANDS)
    coordinates = Coordinates(problem.parameters)
    values = coordinates.values(coordinates.draw(random, _MOST_DRAWS))
    planned = list(map(_made_cheap, over_fine_times(problem, _TIMES)))
    simulators = list(map(ExperimentSimulator, planned))
    found = _simulate_prior_bands(simulators, Sample.of(values), random)
    count, unsimulated = len(found[0]), _have_failed(found)
    for each, own in zip(planned, found, strict=True):
        if (rows := _have_failed([own])).any():
            exact = expected_statistics(each, values[:count][rows])
            own[rows] = np.where(np.isnan(own[rows]), exact, own[rows])
    statistics = tuple(each for own in planned for each in own.experiment.statistics)
    simulated = np.hstack(found)
    is_moment = np.array([STATISTICS[each.kind].follows_from_moments for each in statistics])
    lost = _have_failed([simulated[:, is_moment]])
    cause = next((each.cause for each in simulators if each.cause), "")
    if np.isnan(simulated).all():
        raise InputError(
            f"{problem.source}: none of {count} draws from the priors could be simulated in a "
            f"quick look: {cause}"
        )
    cells = max(each.point.n for each in statistics)
    notes = [f"The bands are of {count} draws from the priors, with up to {cells} samples each."]
    if not unsimulated.any():
        notes.append("All could be simulated.")
    else:
        notes.append(f"{unsimulated.sum()} could not be simulated in a quick look: {cause}.")
    if rescued := unsimulated.sum() - lost.sum():
        notes.append(
            f"For {rescued if lost.any() else 'those'}, the bands take exact moments instead."
        )
    # Histograms have no exact stand-in, so they lack every draw that was not simulated.
    whose, missing = ("", lost) if lost.any() or is_moment.all() else ("histograms' ", unsimulated)
    caveat = ""
    if missing.mean() > _NOTABLE:
        caveat = (
            f"The {whose}bands leave out {missing.sum()} of {count} draws, so the priors may reach "
            "further than they show."
        )
    failed = np.isnan(simulated).mean(axis=0)
    return PredictiveBands(
        statistics, quantiles_of(simulated, BAND_LEVELS), failed, count, tuple(notes), caveat=caveat
    )


def _made_cheap(planned: Problem) -> Problem:
    """The problem with fewer samples and events. Histograms stay only if nothing else is fitted."""
    experiment = planned.experiment
    has_moments = any(e.edge is None and e.measured is not None for e in experiment.statistics)
    n = max(2, _MOST_SAMPLES // math.isqrt(experiment.cells_per_sample))
    statistics = tuple(
        replace(each, point=replace(each.point, n=min(each.point.n, n)))
        for each in experiment.statistics
        if each.edge is None or not has_moments
    )
    times = {each.point.time for each in statistics}
    most = min(planned.settings.max_events, max(_FEWEST_EVENTS, _CELL_EVENTS // len(times)))
    return replace(
        planned,
        experiment=replace(experiment, statistics=statistics),
        settings=replace(planned.settings, max_events=most),
    )


def _simulate_prior_bands(
    simulators: list[ExperimentSimulator], draws: Sample, random: np.random.Generator
) -> list[np.ndarray]:
    """For each condition, the experiments of as many of the first draws as the budget allows."""

    def events() -> int:
        return sum(each.events for each in simulators)

    parts = []
    with doing("simulating from the priors", events, "events"):
        for first in range(0, len(draws), CHUNK):
            if first >= _FEWEST_DRAWS and events() > _EVENTS:
                break
            chunk = draws[first : first + CHUNK]
            parts.append([each.simulate(chunk, random) for each in simulators])
    return list(map(np.vstack, zip(*parts, strict=True)))


def _have_failed(experiments: list[np.ndarray]) -> np.ndarray:
    return np.isnan(np.hstack(experiments)).any(axis=1)
