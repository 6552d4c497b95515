"""Simulate a model's moments, or its cells.

Reading and preparing a small model take far longer than simulating it. So the last few simulators
are kept, and one serves again when the arguments and the content of every file are the same.
"""

import math
import os
import pickle
import time
from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfabc_hpc.api.simulated import Simulated
from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.arguments import whole_number
from mfabc_hpc.common.first_key import first_key
from mfabc_hpc.common.limits import MAX_ENSEMBLE_CELLS, MAX_ROWS, MAX_TABLE_CELLS
from mfabc_hpc.common.streams import Purpose
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.data.experiment import Point
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.data.statistics import DEFAULT_STATISTICS
from mfabc_hpc.engines.batch import KEY
from mfabc_hpc.engines.codegen.machine import target_cpu
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.errors import InputError, MfabcError, override
from mfabc_hpc.inference.steadiness import check_values_settle
from mfabc_hpc.readers.files import FilesRead, watching_files
from mfabc_hpc.readers.run_file.simulation import values_by_name
from mfabc_hpc.runtime.mpi.compiling import compile_once
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.launch import join_world
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.progress import Reporter

# MERGED: A model that is ready to simulate at given times, as often as is asked.


MAX_POINTS = 1_000_000


class Simulator:
    """For a problem with nothing to infer, at rising times. Every method is collective."""

    def __init__(
        self, world: Ranks, fixed: Problem, times: np.ndarray, n: int, cells: bool
    ) -> None:
        _check(fixed, times, n)
        if cells:
            _check_cells(fixed, len(times), n)
        self._world, self._fixed, self._keeps_cells = world, fixed, cells
        names, conditions = tuple(fixed.experiment.observables), fixed.experiment.conditions
        places = product(conditions, times, names)
        points = (Point(time, name, n, condition.name) for condition, time, name in places)
        experiment = fixed.experiment.at(points, DEFAULT_STATISTICS)
        if fixed.network.steady_state:
            world.first(lambda: check_values_settle(replace(fixed, experiment=experiment)))
        planned = *plan(fixed.network, (), experiment), fixed.settings.max_events
        make = partial(SharedEnsembles, world, *planned, capacity=1, keeps_cells=cells)
        self._shared = compile_once(world, make)
        self._keys = self._shared.batch.proposals.view(np.int64)[:, KEY]
        self._shape = *[len(conditions)] * experiment.has_conditions, len(times), len(names)
        moments = self._shared.batch.statistics[0].reshape(*self._shape, -1)
        self._mean, self._variance = np.moveaxis(moments, -1, 0)
        self._times, self._names, self._n = times, names, n
        self._conditions = tuple(each.name for each in conditions if each.name)
        self._labels = {t: tuple(c.labels[t] for c in conditions) for t in conditions[0].labels}
        self._notes = *fixed.notes, *experiment.uncovered_inputs(fixed.network.start_time)
        # The number of values that one simulation measures, which its memory grows with.
        self.size = math.prod(self._shape) * n * experiment.cells_per_sample

    def simulate(self, seed: int | None) -> Simulated:
        """The result shares no array with this, nor with any other result."""
        world, shared, experiment = self._world, self._shared, self._fixed.experiment
        self._keys[0] = first_key(self._fixed.seed if seed is None else seed, Purpose.SIMULATE)
        before = shared.events
        with doing("simulating", lambda: (shared.events - before) * world.size, "events"):
            shared.lead(lambda: shared.evaluate(1))
        self._check_outcome(int(shared.batch.outcome[0]))
        cells = None
        if self._keeps_cells:
            samples = shared.gather_cells().reshape(*self._shape, self._n, -1).mean(-1)
            cells = samples.swapaxes(-1, -2)
        return Simulated(
            self._times.copy(),
            self._names,
            mean=self._mean.copy(),
            variance=self._variance.copy(),
            n=self._n,
            events=sum(world.gather(shared.events - before)),
            notes=self._notes,
            conditions=self._conditions,
            labels=dict(self._labels),
            cells=cells,
            is_tracked=experiment.design == "tracked",
        )

    def _check_outcome(self, outcome: int) -> None:
        source, max_events = self._fixed.source, self._fixed.settings.max_events
        if outcome in (Outcome.FAULTY, Outcome.PRIOR_REJECTED):
            fault = self._world.first(lambda: self._shared.explain_fault(0))
            raise InputError(f"{source}: {fault}")
        if outcome == Outcome.RAN_AWAY:
            bounding = ", or as many attempts to bound a rate that varies with time"
            raise MfabcError(
                f"{source}: a trajectory took more than {max_events:,} events"
                f"{bounding * bool(self._shared.model.varying_rates)}. If the model is "
                f"meant to, raise the limit: {override('sampler.max_events', 100 * max_events)}"
            )


def _check(model: Problem, times: np.ndarray, n: int) -> None:
    start, experiment = model.network.start_time, model.experiment
    if len(times) == 0 or not all(map(math.isfinite, times[[0, -1]])):
        raise InputError("times: give at least one time, and only finite ones")
    if times[0] < start:
        raise InputError(f"times: {times[0]:g} is before the model starts, at {start:g}")
    if len(times) * len(experiment.observables) * len(experiment.conditions) > MAX_POINTS:
        raise InputError(f"times: the table would have more than {MAX_POINTS:,} rows")
    if n < 2:
        raise InputError(f"n: a variance needs at least 2 samples, not {n}")
    if n * experiment.cells_per_sample > MAX_ENSEMBLE_CELLS:
        raise InputError(f"n: {n:,} samples would take more than {MAX_ENSEMBLE_CELLS:,} cells")


def _check_cells(model: Problem, times: int, n: int) -> None:
    experiment = model.experiment
    rows = len(experiment.conditions) * times * n
    values = rows * len(experiment.observables) * experiment.cells_per_sample
    if rows > MAX_ROWS or values > MAX_TABLE_CELLS:
        raise InputError(
            f"cells: the table would have {rows:,} rows, from {values:,} values; the limits are "
            f"{MAX_ROWS:,} and {MAX_TABLE_CELLS:,}. Lower n, or give fewer times"
        )


__all__ = ["Simulated", "simulate"]

_MOST_KEPT, _LARGEST_KEPT = 8, 1_000_000
_BRIEF_SECONDS = 0.05  # a simulation that took less needs no thread to show its progress


@dataclass
class _Prepared:
    model: object  # held, so that no other object takes the identity that is in the key
    files: FilesRead
    simulator: Simulator
    seconds: float = 0.0  # of its last simulation


_kept: dict[Hashable, _Prepared] = {}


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
    """Simulate `n` samples of a problem, a run file or an SBML file.

    `parameters` gives values by name. An inferred parameter that it leaves out takes its
    `reference`, and must have one. With `cells`, each sample's values are kept too.
    Under MPI every rank calls this, simulates a share, and gets the whole result.
    """
    world, values, cells = join_world(), values_by_name(parameters), bool(cells)
    times, n, seed = _as_times(times), whole_number("n", n), _as_seed(seed)
    key = _key(model, overrides, values, times.tobytes(), n, cells) if world.size == 1 else None
    # While in use it is out of the store, so neither a failure nor another thread can spoil it.
    prepared = _kept.pop(key, None)
    if prepared and not prepared.files.are_unchanged():
        prepared = None
    is_brief = prepared is not None and prepared.seconds < _BRIEF_SECONDS
    with nullcontext() if quiet or is_brief else Reporter(world.rank == 0):
        if prepared is None:
            with watching_files() as files:
                fixed = world.first(lambda: _read(model, overrides, values))
            prepared = _Prepared(model, files, Simulator(world, fixed, np.unique(times), n, cells))
        began = time.monotonic()
        simulated = prepared.simulator.simulate(seed)
        prepared.seconds = time.monotonic() - began
    if key and prepared.simulator.size <= _LARGEST_KEPT:
        _kept[key] = prepared
        for oldest in list(_kept)[:-_MOST_KEPT]:
            _kept.pop(oldest, None)
    return simulated


@doing("reading the model")
def _read(model: Any, overrides: Overrides, values: Mapping[str, float]) -> Problem:
    from mfabc_hpc.readers.run_file.simulation import load_model

    return load_model(model, overrides, values)


def _key(model: Any, overrides: Overrides, values: object, *rest: Hashable) -> Hashable | None:
    """None where the arguments cannot be recorded exactly."""
    try:
        changes = None if overrides == () and not values else pickle.dumps((overrides, values))
        name = id(model) if isinstance(model, Problem) else (os.getcwd(), os.fspath(model))  # noqa: PTH109
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError, OSError):
        return None
    return name, changes, target_cpu(), *rest


def _as_times(times: Any) -> np.ndarray:
    try:
        if (given := np.asarray(times)).dtype.kind not in "mMc":
            return given.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"times: must be numbers in the model's unit, not {quoted(times)}")


def _as_seed(seed: object) -> int | None:
    if seed is None:
        return None
    if (number := whole_number("seed", seed)) < 0:
        raise InputError(f"seed: {number} is negative")
    return number
