"""Whether the model fits: the verdict that `run` and `reduce` share, and what the report draws.

A method that tests its own fit has the last word. For the others, both commands make the one test
of `best_fit.py`, from the same draws and the same random numbers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np

from mfabc_hpc.common.streams import PredictiveStream, Purpose, generator
from mfabc_hpc.data.batch_effects import has_discrepancy
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.errors import MfabcError
from mfabc_hpc.findings import Finding, distrust_of
from mfabc_hpc.findings import results as found
from mfabc_hpc.results.bands import BAND_LEVELS, PredictiveBands, fitted_bands
from mfabc_hpc.results.best_fit import BestFitTest, SearchBox, TestedFit
from mfabc_hpc.results.draws import Sample, sample_of
from mfabc_hpc.results.goodness_of_fit import (
    TOO_GOOD,
    FitTest,
    check_fit,
    percent_off,
    quantiles_of,
)
from mfabc_hpc.results.predictive import (
    ExperimentSimulator,
    cells_in,
    expected_statistics,
    replicate_sizes,
)
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.storage.loading import Run

if TYPE_CHECKING:
    from mfabc_hpc.inference.fit import Posterior

FitOutcome = Literal["fits", "does not fit", "too good", "inconclusive", "not tested"]

_DRAWS = 1000
_COSTLY_CELLS = 2100  # in one experiment: with more, fewer experiments must do
_MOST_VALUES = 10_000_000  # in the replicates of the best fit
_NOTABLE = 3.0  # standard errors
_FEWEST_DEGREES = 3  # of freedom: with fewer, the search alone can make a fit look too good
# A run that simulated nothing leaves its test to `reduce` where one experiment takes more events
# than this, for a test takes a thousand or more. Measuring a cell costs about ten.
_MOST_EVENTS, _EVENTS_TO_MEASURE = 2_000_000, 10
_TRAJECTORIES, _GRID_TIMES = 30, 40  # enough for a figure
_MOST_ROUNDS = 40  # of the search for trajectories within ε


@dataclass(frozen=True)
class FitVerdict:
    """What a test of the fit found. `is_own` says that the method made it, in its run."""

    findings: tuple[Finding, ...]
    tail_probability: float | None = None
    is_own: bool = False

    @property
    def outcome(self) -> FitOutcome:
        """The verdict in a word. A very close match that raised no objection is inconclusive."""
        if found.with_codes(self.findings, found.TOO_FAR):
            return "does not fit"
        if found.with_codes(self.findings, found.TOO_GOOD):
            return "too good"
        if self.tail_probability is None:
            return "not tested"
        return "inconclusive" if self.tail_probability > TOO_GOOD else "fits"

    @classmethod
    def stored(cls, repeats: Sequence[Run]) -> Self:
        """What finished runs said of their fit. An objection by any of them counts."""
        by_cause: dict[tuple[str, str], Finding] = {}
        for run in repeats:
            for each in found.with_codes(run.findings, found.OF_MISFIT):
                by_cause.setdefault((each.code, each.subject), each)
        tests = (run.summary.get("fit") for run in repeats if run.summary)
        tails = [test["tail_probability"] for test in tests if test]
        verdict = cls(tuple(by_cause.values()), min(tails, default=None), is_own=bool(tails))
        if verdict.outcome == "fits":
            has_errors = has_discrepancy(repeats[0].problem)
            passed = found.method_fit("", has_errors, tail_probability=min(tails))
        elif verdict.outcome == "inconclusive":
            passed = found.inconclusive_fit("", tail_probability=min(tails))
        else:
            return verdict
        return replace(verdict, findings=(passed, *verdict.findings))


@dataclass(frozen=True)
class PredictiveCheck:
    """Simulated experiments, with a last axis for the statistics. NaN marks a failed one."""

    fine: Experiment  # on a grid of times that includes the measured ones
    trajectories: np.ndarray  # a few dozen of the fine experiment
    trajectories_accepted: bool  # whether they all lie within ε
    replicates: np.ndarray  # one experiment for each posterior draw
    best_fit: np.ndarray  # (parameter,): the best-fitting parameters that were found
    check: FitTest | None  # None where too many experiments at the best fit failed
    misses_best_fit: bool = False  # whether that lies outside the posterior, and fits better
    expected: np.ndarray | None = None  # of the fine experiment, where moment equations are exact
    bands: PredictiveBands | None = None  # over fine times
    cause: str = ""  # of the failures, if there were any

    @property
    def quantiles(self) -> np.ndarray:
        """The bands of the posterior's experiments, as (level, statistic) at `BAND_LEVELS`."""
        return quantiles_of(self.replicates, BAND_LEVELS)


def fit_findings(posterior: Posterior, world: Ranks) -> list[Finding]:
    """Collective. What `run` says of the fit, unless the method has tested that itself.

    One rank does the algebra, whose last digits may differ between nodes.
    """
    problem = posterior.problem
    if "fit" in posterior.summary:
        return []
    draws = world.first(lambda: sample_of([posterior.draws], _DRAWS, problem.seed))
    simulator = ExperimentSimulator(problem, draws.errors, replicate_sizes(problem))
    _, _, events = posterior.cost

    def test() -> FitVerdict:
        return verdict_of(problem, *_search_and_test(simulator, draws), simulator.cause)

    try:
        if world.first(lambda: events == 0 and _is_slow(problem, draws)):
            cause = "simulating this model would take long, so that is left to `mfabc reduce`"
            return [found.fit_not_tested("", cause)]
        with simulator.activity("testing the fit"):
            verdict, *_ = world.each(lambda: simulator.lead(world, test))
    except MfabcError as error:  # which must not cost a finished run
        return [found.fit_not_tested("", str(error))]
    assert verdict is not None
    return list(verdict.findings)


def _is_slow(problem: Problem, draws: Sample) -> bool:
    """Whether the test would take too long, by a trial of two cells at each point."""
    experiment = problem.experiment
    few = tuple(replace(each, point=replace(each.point, n=2)) for each in experiment.statistics)
    small = replace(experiment, statistics=few, cells_per_sample=1)
    simulator, tried = ExperimentSimulator(replace(problem, experiment=small)), draws[:4]
    simulator.simulate(tried, generator(problem.seed, Purpose.PREDICT, PredictiveStream.COST_TRIAL))
    each_cell = simulator.events / (len(tried) * cells_in(small)) + _EVENTS_TO_MEASURE
    return each_cell * cells_in(experiment) > _MOST_EVENTS


def check_posterior(
    repeats: Sequence[Run], epsilon: float | None
) -> tuple[FitVerdict, PredictiveCheck | None]:
    """What `reduce` says of the fit, with the experiments that it draws if there are any."""
    problem, stored = repeats[0].problem, FitVerdict.stored(repeats)
    draws = sample_of(repeats, _DRAWS, problem.seed)
    is_settled = stored.is_own and stored.outcome != "does not fit"
    try:
        simulated = simulate_fit(problem, epsilon, draws, searches=not is_settled)
    except MfabcError as error:
        failure = () if stored.is_own else (found.fit_not_tested("", str(error)),)
        return replace(stored, findings=(*failure, *stored.findings)), None
    verdict = verdict_of(
        problem, simulated.best_fit, simulated.check, simulated.misses_best_fit, simulated.cause
    )
    if simulated.check is not None and not stored.is_own:
        return verdict, simulated
    # All that can be added to a method's own test is that a better fit lies elsewhere.
    added = distrust_of(verdict.findings) if stored.is_own else verdict.findings
    return replace(stored, findings=(*added, *stored.findings)), simulated


def verdict_of(
    problem: Problem,
    best_fit: np.ndarray,
    check: FitTest | None,
    misses_best_fit: bool = False,
    cause: str = "",
) -> FitVerdict:
    """The predictive test in words. `cause` says why experiments failed, if they did."""
    if check is None:
        failure = "too many simulations at the best fit failed"
        return FitVerdict((found.fit_not_tested("", f"{failure}: {cause}" if cause else failure),))
    findings = [_finding_of(problem, check)]
    if misses_best_fit:
        values = dict(zip(problem.names, best_fit.tolist(), strict=True))
        findings.insert(0, found.misses_best_fit("", values))
    return FitVerdict(tuple(findings), check.tail_probability)


def _finding_of(problem: Problem, check: FitTest) -> Finding:
    experiment, tail = problem.experiment, check.tail_probability
    n_is_known, is_tracked = experiment.n_is_known, experiment.design == "tracked"
    worst = int(np.nanargmax(np.abs(check.z_scores)))
    if tail > TOO_GOOD and check.degrees_of_freedom < _FEWEST_DEGREES:
        count = int(np.isfinite(check.z_scores).sum())
        return found.too_few_statistics("", statistics=count, tail_probability=tail)
    if tail > TOO_GOOD:
        return found.predictive_too_good("", n_is_known, is_tracked, tail_probability=tail)
    if check.fits:
        return found.predictive_fit(
            "", n_is_known, has_discrepancy(problem), tail_probability=tail, z=check.z_scores[worst]
        )
    percent = percent_off(experiment.measured, check.typical)
    return found.predictive_misfit(
        str(experiment.statistics[worst]),
        n_is_known,
        has_discrepancy(problem),
        is_tracked,
        tail_probability=tail,
        measured=experiment.measured[worst],
        typical=check.typical[worst],
        z=check.z_scores[worst],
        percent=percent[worst],
        notable_z=_NOTABLE,
        largest_percent=np.abs(percent[np.abs(check.z_scores) > _NOTABLE]).max(initial=0),
    )


def fit_record(
    problem: Problem, verdict: FitVerdict, simulated: PredictiveCheck | None
) -> dict[str, object] | None:
    """The entry `fit` of `reduction.json`."""
    if simulated is None or (check := simulated.check) is None:
        return None
    worst = int(np.nanargmax(np.abs(check.z_scores)))
    percent = percent_off(problem.experiment.measured, check.typical)[worst]
    return {
        "fits": verdict.outcome == "fits",
        "outcome": verdict.outcome,
        "tail_probability": verdict.tail_probability,
        "distance": check.distance,
        "noise_distance": check.noise_distance,
        "best_fit": dict(zip(problem.names, simulated.best_fit.tolist(), strict=True)),
        "posterior_misses_best_fit": simulated.misses_best_fit,
        "furthest": {
            "statistic": str(problem.experiment.statistics[worst]),
            "z": float(check.z_scores[worst]),
            "percent": float(percent) if np.isfinite(percent) else None,
        },
    }


def simulate_fit(
    problem: Problem, epsilon: float | None, draws: Sample, searches: bool = True
) -> PredictiveCheck:
    """Simulate all that the report shows of the fit, in one process.

    `epsilon` is the run's, if it has one. Unless it `searches`, the posterior's most central draw
    stands for the best fit.
    """
    simulator = ExperimentSimulator(problem, draws.errors, replicate_sizes(problem))
    random = generator(problem.seed, Purpose.PREDICT, PredictiveStream.FIGURES)
    count = 300 if _is_costly(problem) else 1000
    with simulator.activity("testing the fit"):
        replicates = simulator.simulate(draws[:count], random)
        if searches:
            best_fit, check, misses_best_fit = _search_and_test(simulator, draws)
        else:
            best_fit, misses_best_fit = _central(draws.values), False
            at_centre = replace(draws, values=np.tile(best_fit, (len(draws), 1)))
            check = check_fit(problem, simulator.simulate(at_centre[:300], random))
    fine = replace(problem, experiment=_on_fine_grid(problem))
    trajectories, are_accepted = _trajectories(problem, fine, epsilon, draws.values, random)
    bands = None
    with suppress(MfabcError):  # the verdict tells of experiments that fail
        bands = fitted_bands(problem, draws)
    return PredictiveCheck(
        fine.experiment,
        trajectories,
        are_accepted,
        replicates,
        best_fit,
        check,
        misses_best_fit,
        expected_statistics(fine, best_fit[None])[0],
        bands,
        simulator.cause,
    )


def _is_costly(problem: Problem) -> bool:
    return cells_in(problem.experiment) > _COSTLY_CELLS


def _central(values: np.ndarray) -> np.ndarray:
    """The draw that lies nearest to the parameters' medians, by their ranks."""
    ranks = values.argsort(axis=0).argsort(axis=0)
    return values[np.square(ranks - len(values) / 2).sum(axis=1).argmin()]


def _search_and_test(simulator: ExperimentSimulator, draws: Sample) -> TestedFit:
    """The best fit's parameter values, and its test. Errors take their typical sizes."""
    from mfabc_hpc.inference.coordinates import Coordinates

    problem, sizes = simulator.problem, draws.sizes.mean(axis=0)
    coordinates, random = Coordinates(problem.parameters), generator(problem.seed, Purpose.PREDICT)

    def simulate(positions: np.ndarray) -> np.ndarray:
        values = coordinates.values(positions)
        at_values = Sample(values, np.tile(sizes, (len(values), 1)), draws.errors)
        return simulator.simulate(at_values, random)

    bounds = coordinates.axes["lower"], coordinates.axes["upper"]
    box = SearchBox(*bounds, coordinates.is_integer, coordinates.prior_widths)
    affordable = max(200, _MOST_VALUES // len(problem.experiment.statistics))
    count = min(600 if _is_costly(problem) else 2000, affordable)
    test = BestFitTest(problem, simulate, box, coordinates.of_values(draws.values))
    try:
        tested = test.run(count, lambda: _search_the_prior(problem))
    except np.linalg.LinAlgError as error:
        raise MfabcError(f"the search for the best fit broke down ({error})") from None
    return tested._replace(position=coordinates.values(tested.position))


def _search_the_prior(problem: Problem) -> np.ndarray:
    """The position of the least distance that a short annealing finds, afresh."""
    from mfabc_hpc.inference.distance import SimulatedDistance
    from mfabc_hpc.inference.preparation import open_target
    from mfabc_hpc.inference.samplers.pilot import least_loss_search
    from mfabc_hpc.inference.samplers.search import OutOfReach
    from mfabc_hpc.runtime.phase import finish

    with open_target(Ranks(), problem, objective=SimulatedDistance) as target:
        search = least_loss_search(target)
        search.budget = 200 if _is_costly(problem) else 2000
        with suppress(OutOfReach):
            finish(search)
    return search.state.here[search.state.reach.argmin()]


def _on_fine_grid(problem: Problem) -> Experiment:
    experiment, grids = problem.experiment, {}
    for condition in experiment.conditions:
        times = [point.time for point in experiment.points if point.condition == condition.name]
        first = max(problem.network.start_time, min(0.0, times[0]))
        grid, step = np.linspace(first, times[-1], _GRID_TIMES, retstep=True)
        # A snapshot right beside a measured one would draw a spike.
        is_apart = np.abs(grid[:, None] - np.unique(times)).min(axis=1) > step / 2
        grids[condition.name] = [first, *grid[is_apart].tolist()]
    return experiment.also_at(grids)


def _trajectories(
    problem: Problem,
    fine: Problem,
    epsilon: float | None,
    values: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """Fine experiments that lie within ε, or else the closest that were found."""
    if epsilon is None or problem.experiment.design == "tracked":
        return _closest(fine, epsilon, values, random)[1:]
    # Each time has cells of its own, so only the measured times need to be tried many times over.
    chosen, measured, are_accepted = _closest(problem, epsilon, values, random)
    simulator = ExperimentSimulator(fine)
    with simulator.activity("simulating trajectories"):
        simulated = simulator.simulate(Sample.of(chosen), random)
    places = {each: index for index, each in enumerate(fine.experiment.statistics)}
    simulated[:, [places[each] for each in problem.experiment.statistics]] = measured
    return simulated, are_accepted


def _closest(
    problem: Problem, epsilon: float | None, values: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Parameter values, their experiments, and whether those lie within ε."""
    tried, experiments, distances = [], [], np.zeros(0)
    limit, simulator = math.inf if epsilon is None else epsilon, ExperimentSimulator(problem)
    most = int(np.clip(2**21 // cells_in(problem.experiment), 16, 4096))  # in a round
    with simulator.activity("simulating trajectories"):
        for number in range(_MOST_ROUNDS):
            size = _TRAJECTORIES if epsilon is None else min(most, 128 * 2**number)
            chosen = random.choice(values, size)
            simulated = simulator.simulate(Sample.of(chosen), random)
            own = distance_of(problem).terms(simulated).sum(axis=1)
            kept = np.argsort(np.maximum(own, limit), kind="stable")[:_TRAJECTORIES]
            tried.append(chosen[kept])
            experiments.append(simulated[kept])
            distances = np.append(distances, own[kept])
            if (distances <= limit).sum() >= _TRAJECTORIES:
                break
    within = min(int((distances <= limit).sum()), _TRAJECTORIES)
    kept = np.argsort(np.maximum(distances, limit), kind="stable")[: within or _TRAJECTORIES]
    are_accepted = epsilon is not None and within > 0
    return np.concatenate(tried)[kept], np.concatenate(experiments)[kept], are_accepted
