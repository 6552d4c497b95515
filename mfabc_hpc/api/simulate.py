"""Simulate a model at given values: its moments, or its cells."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from mfabc_hpc.api.simulated import Simulated
from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.arguments import whole_number
from mfabc_hpc.common.limits import MAX_ENSEMBLE_CELLS, MAX_ROWS, MAX_TABLE_CELLS
from mfabc_hpc.common.streams import Purpose, draw_keys, generator
from mfabc_hpc.data.experiment import Point, checked_times
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.data.statistics import DEFAULT_STATISTICS
from mfabc_hpc.engines.batch import KEY, PARAMETERS
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import Schedule, plan
from mfabc_hpc.errors import InputError, MfabcError, override
from mfabc_hpc.findings.model import values_from_table
from mfabc_hpc.inference.steadiness import check_values_settle, stimulus_findings
from mfabc_hpc.model.literals import with_numbers_as_parameters
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.stationary_law import with_drawn_start
from mfabc_hpc.readers.run_file.simulation import load_model, values_by_name
from mfabc_hpc.runtime.mpi.compiling import compile_once
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.launch import join_world
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.progress import Reporter

MAX_POINTS = 1_000_000


def simulate(
    model: Problem | str | os.PathLike[str],
    times: ArrayLike,
    n: int,
    seed: int | None = None,
    overrides: Overrides = (),
    *,
    parameters: Mapping[str, float] | None = None,
    cells: bool = False,
    quiet: bool = False,
) -> Simulated:
    """Simulate a model exactly, under each of its conditions, and measure it at the given times.

    The model is compiled with its numbers left open, so another call with other `parameters`, times
    or `n` compiles nothing. Under MPI every rank calls this, simulates some of the cells, and gets
    the whole result, which does not depend on the number of ranks.

    Args:
        model: A problem, or the path of a run file or of an SBML file. Its `data.observe`,
            `data.design` and `data.cells_per_sample` say what is measured, and how.
        times: When to measure, in the model's unit. They are sorted, and those that are equal but
            for rounding count once.
        n: The number of samples at each time, at least 2. Where `[cells]` names a column, they take
            the values of the table's cells, as docs/experiments.md describes.
        seed: Fixes the result. By default it is the model's own `seed`.
        overrides: Changes to the run file, such as `{"data.design": "snapshot"}` or
            `["data.design=snapshot"]`.
        parameters: Values by name, of parameters or of initial counts. An inferred parameter that
            is left out takes its `reference`, and must have one.
        cells: Whether to keep the value of every sample, as well as the moments.
        quiet: Whether to show no progress.

    Returns:
        The mean and the variance of each observable at each time, and the cells if asked for.

    Raises:
        InputError: If an argument or a file is not valid, if the model is undefined at these
            values, or if it has no steady state to start from.
        MfabcError: If a cell takes more than `sampler.max_events` events.
    """
    world, values = join_world(), values_by_name(parameters)
    n, seed = whole_number("n", n), _as_seed(seed)
    with nullcontext() if quiet else Reporter(world.rank == 0):
        with doing("reading the model"):
            problem = world.first(lambda: load_model(model, overrides, values))
        times = checked_times(times, problem.network.start_time)
        _check(problem, times, n)
        if cells:
            _check_cells(problem, len(times), n)
        problem = _measured_at(problem, times, n)
        engine = _simulate(world, problem, problem.seed if seed is None else seed, bool(cells))
    return _result(problem, engine, times, n, bool(cells))


def _measured_at(problem: Problem, times: np.ndarray, n: int) -> Problem:
    experiment = problem.experiment
    places = product(experiment.conditions, times, experiment.observables)
    points = (Point(time, name, n, condition.name) for condition, time, name in places)
    return replace(problem, experiment=experiment.at(points, DEFAULT_STATISTICS))


def _simulate(world: Ranks, problem: Problem, seed: int, keeps_cells: bool) -> SharedEnsembles:
    """Simulate the one ensemble, and return the engine that holds it. It is collective."""
    stated, schedule = plan(problem.network, (), problem.experiment, has_gaps=False)
    stated = with_drawn_start(stated, schedule.conditions) or stated
    model, values = with_numbers_as_parameters(stated)
    if model.network.steady_state:
        world.first(lambda: check_values_settle(problem, model, schedule, values))
    make = partial(SharedEnsembles, world, model, schedule, problem.settings.max_events)
    engine = compile_once(world, partial(make, capacity=1, keeps_cells=keeps_cells))

    key = draw_keys(generator(seed, Purpose.SIMULATE), 1)[0]
    engine.batch.proposals[0, PARAMETERS:] = values
    engine.batch.proposals.view(np.int64)[0, KEY] = key
    with doing("simulating", lambda: engine.events * world.size, "events"):
        engine.lead(lambda: engine.evaluate(1))

    outcome = engine.batch.outcome[0]
    if outcome in (Outcome.FAULTY, Outcome.PRIOR_REJECTED):
        fault = world.first(lambda: _explain_fault(problem, stated, schedule, key))
        raise InputError(f"{problem.source}: {fault}")
    if outcome == Outcome.RAN_AWAY:
        raise _runaway_error(problem, stated)
    return engine


def _explain_fault(problem: Problem, stated: Model, schedule: Schedule, key: int) -> str:
    """Why the model is undefined. It has its own numbers here, so all the names are the user's."""
    engine = SharedEnsembles(Ranks(), stated, schedule, problem.settings.max_events, capacity=1)
    engine.batch.proposals.view(np.int64)[0, KEY] = key
    return engine.explain_fault(0)


def _runaway_error(problem: Problem, model: Model) -> MfabcError:
    max_events = problem.settings.max_events
    cost = f"{max_events:,} events"
    if model.varying_rates:
        cost += ", or as many attempts to bound a rate that varies with time"
    return MfabcError(
        f"{problem.source}: a trajectory took more than {cost}. If the model is meant to, raise "
        f"the limit: {override('sampler.max_events', 100 * max_events)}"
    )


def _result(
    problem: Problem, engine: SharedEnsembles, times: np.ndarray, n: int, has_cells: bool
) -> Simulated:
    """Gather what the engine measured. It is collective."""
    experiment, conditions = problem.experiment, problem.experiment.conditions
    shape: tuple[int, ...] = len(times), len(experiment.observables)
    if experiment.has_conditions:
        shape = len(conditions), *shape
    moments = engine.batch.statistics[0].reshape(*shape, -1)
    cells, measured = None, list(problem.network.measured_values)
    if has_cells:
        cells = engine.gather_cells().reshape(*shape, n, -1).mean(-1).swapaxes(-1, -2)
    return Simulated(
        times,
        tuple(experiment.observables),
        mean=moments[..., 0].copy(),
        variance=moments[..., 1].copy(),
        n=n,
        events=sum(engine.team.gather(engine.events)),
        findings=(
            *problem.findings,
            *experiment.uncovered_inputs(problem.network.start_time),
            *stimulus_findings(problem),
            *([values_from_table("", measured)] if measured else []),
        ),
        conditions=tuple(each.name for each in conditions if each.name),
        labels={
            title: tuple(c.labels[title] for c in conditions) for title in conditions[0].labels
        },
        cells=cells,
        is_tracked=experiment.design == "tracked",
    )


def _check(problem: Problem, times: np.ndarray, n: int) -> None:
    experiment = problem.experiment
    if len(times) * len(experiment.observables) * len(experiment.conditions) > MAX_POINTS:
        raise InputError(f"times: the table would have more than {MAX_POINTS:,} rows")
    if n < 2:
        raise InputError(f"n: a variance needs at least 2 samples, not {n}")
    if n * experiment.cells_per_sample > MAX_ENSEMBLE_CELLS:
        raise InputError(f"n: {n:,} samples would take more than {MAX_ENSEMBLE_CELLS:,} cells")


def _check_cells(problem: Problem, times: int, n: int) -> None:
    experiment = problem.experiment
    rows = len(experiment.conditions) * times * n
    values = rows * len(experiment.observables) * experiment.cells_per_sample
    if rows > MAX_ROWS or values > MAX_TABLE_CELLS:
        raise InputError(
            f"cells: the table would have {rows:,} rows, from {values:,} values; the limits are "
            f"{MAX_ROWS:,} and {MAX_TABLE_CELLS:,}. Lower n, or give fewer times"
        )


def _as_seed(seed: object) -> int | None:
    if seed is None:
        return None
    if (number := whole_number("seed", seed)) < 0:
        raise InputError(f"seed: {number} is negative")
    return number
