"""Experiments simulated from a posterior, for `reduce`. This runs in one process."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfabc_hpc.common.streams import Purpose, draw_keys, generator
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.errors import MfabcError
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.preparation import open_target, simulating
from mfabc_hpc.inference.samplers.best_fit import least_loss_search
from mfabc_hpc.inference.samplers.search import OutOfReach
from mfabc_hpc.inference.target import Target
from mfabc_hpc.results.bands import fitted_bands
from mfabc_hpc.results.best_fit import Judge, SearchBox
from mfabc_hpc.results.discrepancy import Discrepancy
from mfabc_hpc.results.fit_wording import describe_gross_misfit
from mfabc_hpc.results.predictive import expected_statistics
from mfabc_hpc.results.predictive_check import PredictiveCheck
from mfabc_hpc.results.recycling import Recycler
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.phase import finish
from mfabc_hpc.runtime.storage.draws import Draws

# MERGED: A finished run's warning of a gross misfit. It draws from a stream of its own.


_MOST_READ, _DRAWS = 20_000, 200


def misfit_warnings(run: Draws) -> list[str]:
    with open_target(Ranks(), run.problem) as target, simulating("checking the fit", target):
        return _warnings(target, run) if target.objective.checks_by_experiments else []


def search_box(coordinates: Coordinates) -> SearchBox:
    axes = coordinates.axes
    return SearchBox(axes["lower"], axes["upper"], coordinates.is_integer, coordinates.prior_widths)


def simulate_at(target: Target, random: np.random.Generator, positions: np.ndarray) -> np.ndarray:
    """For a team's leader."""
    values = target.coordinates.values(positions)
    return target.compiled.experiments(values, draw_keys(random, len(values)))


def _warnings(target: Target, run: Draws) -> list[str]:
    problem = target.problem
    random = generator(problem.seed, Purpose.PREDICT, 3)
    draws = np.column_stack([own.ravel() for own in run.posterior(_MOST_READ).values()])
    if not len(draws):
        return []
    weights = run.weights(_MOST_READ)
    chances = None if weights is None else weights.ravel() / weights.sum()
    positions = target.coordinates.of_values(random.choice(draws, _DRAWS, p=chances).astype(float))
    simulate, box = partial(simulate_at, target, random), search_box(target.coordinates)
    try:
        misfit = Judge(problem, simulate, box, positions).gross_misfit()
    except (MfabcError, np.linalg.LinAlgError) as error:  # which must not cost a finished run
        return [f"The fit was not checked: {error}"]
    return [describe_gross_misfit(problem.experiment, *misfit)] if misfit else []


_TRAJECTORIES = 30
_GRID_TIMES = 40
_MOST_ROUNDS = 40
_MOST_VALUES = 10_000_000  # in the replicates of the best fit


def simulate_fit(
    problem: Problem,
    epsilon: float | None,
    draws: np.ndarray,
    discrepancies: Sequence[Discrepancy] = (),
) -> PredictiveCheck:
    """`draws` is (draw, parameter), equally weighted. `epsilon` is the run's, if it has one.

    A discrepancy, as a size for each kind, is added to the experiments that test the fit. The
    bands of the fit's own figure hold `discrepancies`, which also have an uncertainty.
    """
    stated = problem.settings.discrepancy if "discrepancy" in problem.method.settings else None
    sds: dict[str, Any] = stated if isinstance(stated, dict) else {}
    settings = replace(problem.settings, method="abc-mcmc", mean_first=True, early_stopping=True)
    as_abc, random = replace(problem, settings=settings), generator(problem.seed, Purpose.PREDICT)
    with open_target(Ranks(), as_abc) as target, simulating("testing the fit", target):
        positions = random.permutation(target.coordinates.of_values(np.asarray(draws, float)))
        simulate = Recycler(problem, sds, random, partial(simulate_at, target, random))
        replicates = simulate(positions[: 300 if target.is_costly else 1000])
        count = min(
            600 if target.is_costly else 2000, max(200, _MOST_VALUES // replicates.shape[1])
        )
        judge = Judge(problem, simulate, search_box(target.coordinates), positions)
        position, check, misses_best_fit = judge.judge(
            replicates, count, partial(_search_the_prior, target)
        )
    fine = replace(as_abc, experiment=_on_fine_grid(problem))
    trajectories, accepted = _trajectories(as_abc, fine, epsilon, positions, random)
    best_fit = target.coordinates.values(position)
    expected, bands = expected_statistics(fine, best_fit[None])[0], None
    with suppress(MfabcError):  # the verdict tells of experiments that fail
        bands = fitted_bands(problem, random.permutation(draws), discrepancies)
    return PredictiveCheck(
        fine.experiment,
        trajectories,
        accepted,
        replicates,
        best_fit,
        check,
        misses_best_fit,
        expected,
        bands,
    )


def _search_the_prior(target: Target) -> np.ndarray:
    """The position of the least distance that a short annealing finds, afresh."""
    search = least_loss_search(target)
    search.budget = 200 if target.is_costly else 2000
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
    positions: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """Fine experiments that lie within ε, or else the closest that were found."""
    if epsilon is None or problem.experiment.design == "tracked":
        return _closest(fine, epsilon, positions, random)[1:]
    # Each time has cells of its own, so only the measured times need to be tried many times over.
    chosen, measured, is_accepted = _closest(problem, epsilon, positions, random)
    with open_target(Ranks(), fine) as target, simulating("simulating trajectories", target):
        simulated = target.statistics(chosen, draw_keys(random, len(chosen)))
    places = {each: index for index, each in enumerate(fine.experiment.statistics)}
    simulated[:, [places[each] for each in problem.experiment.statistics]] = measured
    return simulated, is_accepted


def _closest(
    problem: Problem, epsilon: float | None, positions: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Positions, their experiments, and whether those lie within ε."""
    tried, found, distances = [], [], np.zeros(0)
    limit = math.inf if epsilon is None else epsilon
    with open_target(Ranks(), problem) as target, simulating("simulating trajectories", target):
        for number in range(_MOST_ROUNDS):
            size = _TRAJECTORIES if epsilon is None else min(target.chunk, 128 * 2**number)
            sample = random.choice(positions, size)
            simulated = target.statistics(sample, draw_keys(random, len(sample)))
            own = distance_of(problem).terms(simulated).sum(axis=1)
            kept = np.argsort(np.maximum(own, limit), kind="stable")[:_TRAJECTORIES]
            tried.append(sample[kept])
            found.append(simulated[kept])
            distances = np.append(distances, own[kept])
            if (distances <= limit).sum() >= _TRAJECTORIES:
                break
    within = min(int((distances <= limit).sum()), _TRAJECTORIES)
    kept = np.argsort(np.maximum(distances, limit), kind="stable")[: within or _TRAJECTORIES]
    is_accepted = epsilon is not None and within > 0
    return np.concatenate(tried)[kept], np.concatenate(found)[kept], is_accepted
