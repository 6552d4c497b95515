"""Posterior predictive bands, and the words that say what they hold."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median_low

import numpy as np

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.streams import Purpose, draw_keys, generator
from mfabc_hpc.common.wording import joined, quoted
from mfabc_hpc.data.experiment import Experiment, Point, Statistic
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import DEFAULT_STATISTICS, STATISTICS
from mfabc_hpc.errors import InputError, MfabcError
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.results.discrepancy import Discrepancy, widened
from mfabc_hpc.results.predictive import BATCH, DrawSimulator, expected_statistics
from mfabc_hpc.results.predictive_check import PredictiveBands, bands_of

# MERGED: Experiments like the fitted one, at other times and under other conditions.


Subject = tuple[str, str]  # an observable, and its partner or ""


def planned_experiment(
    fitted: Experiment, condition: Condition, times: np.ndarray | None, n: int | None = None
) -> Experiment:
    """Of one condition. It has the fitted kinds, and every observable's mean and variance.

    A point has `n` samples, or as many as were measured nearest in time. Shares stay at their own
    points, since their edges suit no others. Cells are tracked whatever the fitted design: that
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
        point, there = (
            Point(time, subject[0], n or size, condition.name, subject[1]),
            own.get(time, ()),
        )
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
    """In order. One that differs from a measured time by rounding alone becomes that time."""
    nearest = measured[np.searchsorted((measured[1:] + measured[:-1]) / 2, times)]
    return np.unique(np.where(np.isclose(times, nearest, 1e-12, 0), nearest, times)).tolist()


MOST_FAILED = 0.1  # failures are rarely at random, so with more there is no band
FIT_DRAWS, _FIT_TIMES = 400, 40


def fitted_bands(
    problem: Problem, draws: np.ndarray, discrepancies: Sequence[Discrepancy]
) -> PredictiveBands:
    """Through the times that were measured, finely enough to draw."""
    planned = over_fine_times(problem, _FIT_TIMES)
    return posterior_bands(planned, draws[:FIT_DRAWS], discrepancies, problem.seed)


def posterior_bands(
    planned: Sequence[Problem], draws: np.ndarray, discrepancies: Sequence[Discrepancy], seed: int
) -> PredictiveBands:
    """`planned` has a problem for each condition, and `draws` are equally weighted.

    Every condition takes the same streams, so its bands do not depend on which others there are.
    """
    bands, failed, warnings = [], [], []
    for problem in planned:
        random, simulator = generator(seed, Purpose.PREDICT, 4), DrawSimulator(problem)
        simulated, lost = _simulate(simulator, draws, draw_keys(random, len(draws)))
        simulated[:, lost > MOST_FAILED] = math.nan
        bands.append(bands_of(widened(problem, discrepancies, simulated, random)))
        failed.append(lost)
        if lost.any():
            warnings.append(_failure_warning(problem, lost, simulator.cause))
    if np.isnan(np.hstack(bands)).all():
        raise MfabcError(f"Nothing can be predicted. {warnings[0]}")
    caveat = "Some draws could not be simulated, so bands may mislead or be missing." * any(
        warnings
    )
    for problem in planned:
        warnings += problem.experiment.uncovered_inputs(problem.network.start_time)
    return PredictiveBands(
        tuple(each for problem in planned for each in problem.experiment.statistics),
        np.hstack(bands),
        np.concatenate(failed),
        len(draws),
        (_contents(planned, discrepancies),),
        tuple(dict.fromkeys(warnings)),
        caveat,
    )


def _simulate(
    simulator: DrawSimulator, draws: np.ndarray, keys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The experiments, and the share of the draws that failed at each statistic.

    Times are given up once they are sure to have too many failures for a band.
    """
    parts: list[np.ndarray] = []
    failures = tried = np.zeros(1)
    is_wanted = np.ones(1, bool)
    with doing("simulating from the posterior", lambda: simulator.events, "events"):
        for first in range(0, len(draws), BATCH):
            parts.append(simulator.simulate(draws[first:][:BATCH], keys[first:][:BATCH]))
            failures = failures + is_wanted * np.isnan(parts[-1]).sum(axis=0)
            tried = tried + is_wanted * len(parts[-1])
            is_wanted = is_wanted & (failures <= MOST_FAILED * tried + 1.5 * np.sqrt(tried))
            if not is_wanted[0]:
                break
            simulator.stop_before(int(is_wanted.sum()))
    return np.vstack(parts), failures / tried


def _failure_warning(planned: Problem, failed: np.ndarray, cause: str) -> str:
    points = [each.point for each in planned.experiment.statistics]
    under = f" under {quoted(points[0].condition)}" if points[0].condition else ""
    if (lost := failed > MOST_FAILED).any():
        effect = f"From time {points[lost.argmax()].time:g} on, too many failed to give a band"
    else:
        effect = f"From time {points[(failed > 0).argmax()].time:g} on, the bands leave them out"
    return f"{failed.max():.1%} of the draws could not be simulated{under}: {cause}. {effect}."


def _contents(planned: Sequence[Problem], discrepancies: Sequence[Discrepancy]) -> str:
    experiment = planned[0].experiment
    sizes = [each.point.n for problem in planned for each in problem.experiment.statistics]
    count = " to ".join(f"{n:,}" for n in sorted({min(sizes), max(sizes)}))
    each = experiment.cells_per_sample
    samples = "cells" if each == 1 else f"samples of {each:,} cells each"
    parts = ["the uncertainty of the parameters", f"the sampling noise of {count} {samples}"]
    if discrepancies:
        kinds = joined([f"{each.kind}s" for each in discrepancies])
        parts.append(f"the run's discrepancy in the {kinds}")
    trust = "" if discrepancies else " It assumes that the model is right."
    return f"A band shows where a new measurement would lie. It holds {joined(parts)}.{trust}"


# MERGED: What the priors imply for the data, within a bounded amount of simulation.


_FEWEST_DRAWS, _MOST_DRAWS = 48, 400
_TIMES, _MOST_SAMPLES = 20, 100
_EVENTS = 300_000_000  # after which no more draws are begun
_CELL_EVENTS, _FEWEST_EVENTS = 200_000, 2_000  # for a cell in all, and from one time to the next
_NOTABLE = 0.05  # the share of lost draws that could be all of those beyond a band


def prior_bands(problem: Problem) -> PredictiveBands:
    """The draws that are too fast to simulate get their exact moments, where there are any."""
    random, coordinates = (
        generator(problem.seed, Purpose.PREDICT, 6),
        Coordinates(problem.parameters),
    )
    values = coordinates.values(coordinates.draw(random, _MOST_DRAWS))
    planned = list(map(_made_cheap, over_fine_times(problem, _TIMES)))
    simulators = list(map(DrawSimulator, planned))
    found = _simulate_prior_bands(simulators, values, draw_keys(random, _MOST_DRAWS))
    count, unsimulated = len(found[0]), _have_gaps(found)
    for each, own in zip(planned, found, strict=True):
        if (rows := _have_gaps([own])).any():
            exact = expected_statistics(each, values[:count][rows])
            own[rows] = np.where(np.isnan(own[rows]), exact, own[rows])
    statistics = tuple(each for own in planned for each in own.experiment.statistics)
    simulated = np.hstack(found)
    is_moment = np.array([STATISTICS[each.kind].follows_from_moments for each in statistics])
    lost = _have_gaps([simulated[:, is_moment]])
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
    caveat = (
        f"The {whose}bands leave out {missing.sum()} of {count} draws, so the priors may reach "
        "further than they show."
    ) * bool(missing.mean() > _NOTABLE)
    failed = np.isnan(simulated).mean(axis=0)
    return PredictiveBands(
        statistics, bands_of(simulated), failed, count, tuple(notes), caveat=caveat
    )


def _made_cheap(planned: Problem) -> Problem:
    """With fewer samples and events. Shares are kept only if nothing else was measured."""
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
    simulators: list[DrawSimulator], values: np.ndarray, keys: np.ndarray
) -> list[np.ndarray]:
    """For each condition, the experiments of as many of the first draws as the budget allows."""

    def events() -> int:
        return sum(each.events for each in simulators)

    parts = []
    with doing("simulating from the priors", events, "events"):
        for first in range(0, len(values), BATCH):
            if first >= _FEWEST_DRAWS and events() > _EVENTS:
                break
            rows = slice(first, first + BATCH)
            parts.append([each.simulate(values[rows], keys[rows]) for each in simulators])
    return list(map(np.vstack, zip(*parts, strict=True)))


def _have_gaps(experiments: list[np.ndarray]) -> np.ndarray:
    return np.isnan(np.hstack(experiments)).any(axis=1)
