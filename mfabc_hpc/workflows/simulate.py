"""Simulate a model's moments."""

import csv
import io
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mfabc_hpc.activity import doing
from mfabc_hpc.engine.batch import KEY
from mfabc_hpc.engine.schedule import plan
from mfabc_hpc.errors import InputError, MfabcError
from mfabc_hpc.parallel.launch import join_world
from mfabc_hpc.parallel.shared_ensembles import SharedEnsembles
from mfabc_hpc.problem.experiment import Point
from mfabc_hpc.problem.limits import MAX_ENSEMBLE_CELLS
from mfabc_hpc.problem.outcomes import Outcome
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.problem.streams import Purpose, draw_keys, generator
from mfabc_hpc.statistics.kinds import DEFAULT_KINDS
from mfabc_hpc.storage.files import make_folder, write_atomically, writing
from mfabc_hpc.workflows.compiling import compile_once

MAX_POINTS = 1_000_000


@dataclass(frozen=True)
class Simulated:
    """The moments of `n` samples. `mean` and `variance` have the shape (time, observable)."""

    times: np.ndarray
    observables: tuple[str, ...]
    mean: np.ndarray
    variance: np.ndarray
    n: int
    events: int
    notes: tuple[str, ...]

    def to_csv(self) -> str:
        """A data table that a run file can use."""
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["time", "observable", "mean", "variance", "n"])
        for time, means, variances in zip(self.times, self.mean, self.variance, strict=True):
            for name, mean, variance in zip(self.observables, means, variances, strict=True):
                # The apostrophe keeps a spreadsheet from running the name as a formula.
                cell = "'" + name if name.startswith(tuple("=+-@")) else name
                table.writerow([f"{time:.15g}", cell, f"{mean:.15g}", f"{variance:.15g}", self.n])
        return text.getvalue()


def simulate(
    model: Problem | Path | str,
    times: ArrayLike,
    n: int,
    seed: int | None = None,
    overrides: Sequence[str] = (),
) -> Simulated:
    """Simulate `n` samples of a run file at its reference values, or of an SBML file.

    Under MPI every rank calls this, simulates a share, and gets the whole result.
    """
    world = join_world()
    fixed = world.first(lambda: _read(model, overrides))
    seed = fixed.seed if seed is None else seed
    sorted_times = np.unique(np.asarray(times, float))
    _check(fixed, sorted_times, n, seed)
    names = tuple(fixed.experiment.observables)
    points = (Point(time, name, n) for time in sorted_times for name in names)
    planned = plan(fixed.network, (), fixed.experiment.at(points, DEFAULT_KINDS))
    max_events = fixed.settings.max_events
    shared = compile_once(world, lambda: SharedEnsembles(world, *planned, max_events, capacity=1))

    batch = shared.batch
    batch.proposals.view(np.int64)[:, KEY] = draw_keys(generator(seed, Purpose.SIMULATE), 1)
    with doing("simulating", lambda: shared.events * world.size, "events"):
        shared.lead(lambda: shared.evaluate(1))
    if batch.outcome[0] in (Outcome.FAULTY, Outcome.PRIOR_REJECTED):
        raise InputError(f"{fixed.source}: {world.first(lambda: shared.explain_fault(0))}")
    if batch.outcome[0] == Outcome.RAN_AWAY:
        raise MfabcError(
            f"{fixed.source}: a trajectory took more than {max_events:,} events. If the model is "
            f"meant to, raise the limit: --set sampler.max_events={100 * max_events}"
        )
    by_kind = batch.statistics[0].reshape(len(sorted_times), len(names), -1).transpose(2, 0, 1)
    events = sum(world.gather(shared.events))
    return Simulated(sorted_times, names, by_kind[0], by_kind[1], n, events, fixed.notes)


def write_table(simulated: Simulated, path: Path) -> None:
    make_folder(path.parent)
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        with writing(path):
            path.write_text(simulated.to_csv(), encoding="utf-8")
    else:
        write_atomically(path.resolve(), simulated.to_csv().encode())


@doing("reading the model")
def _read(path: Problem | Path | str, overrides: Sequence[str]) -> Problem:
    from mfabc_hpc.reading.problems import load_model

    if isinstance(path, Problem) and not path.parameters:
        return path
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"simulate takes the path of a run file or an SBML file, not a {type(path).__name__}."
        )
    return load_model(Path(path), overrides)


def _check(model: Problem, times: np.ndarray, n: int, seed: int) -> None:
    start = model.network.start_time
    if len(times) == 0 or not all(map(math.isfinite, times[[0, -1]])):
        raise InputError("times: give at least one time, and only finite ones")
    if times[0] < start:
        raise InputError(f"times: {times[0]:g} is before the model starts, at {start:g}")
    if len(times) * len(model.experiment.observables) > MAX_POINTS:
        raise InputError(f"times: the table would have more than {MAX_POINTS:,} rows")
    if n < 2:
        raise InputError(f"n: a variance needs at least 2 samples, not {n}")
    if n * model.experiment.cells_per_sample > MAX_ENSEMBLE_CELLS:
        raise InputError(f"n: {n:,} samples would take more than {MAX_ENSEMBLE_CELLS:,} cells")
    if seed < 0:
        raise InputError(f"seed: {seed} is negative")
