"""From a run file or Python values to a `Problem`."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

from mfabc_hpc.common.wording import closest, quoted, suggestion
from mfabc_hpc.data.batch_effects import fits_replicates
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.problem import Origin, Overrides, Problem, Settings
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import run_file as notes
from mfabc_hpc.findings.tables import OF_POOLED_REPLICATES
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.readers.files import watching_files
from mfabc_hpc.readers.python_values import plain
from mfabc_hpc.readers.run_file.conditions import vary_parameters, with_settings
from mfabc_hpc.readers.run_file.derived import resolve_derived
from mfabc_hpc.readers.run_file.model import StatedModel, read_model
from mfabc_hpc.readers.run_file.overrides import apply_overrides, has_any
from mfabc_hpc.readers.run_file.resolution import Resolution
from mfabc_hpc.readers.run_file.sources import (
    GivenProblem,
    ProblemOrPath,
    from_file,
    from_origin,
    model_text,
    naming,
)
from mfabc_hpc.readers.schema import validate
from mfabc_hpc.readers.tables.experiment import read_experiment
from mfabc_hpc.readers.tables.inputs import with_inputs
from mfabc_hpc.readers.tables.measured_values import with_measured_ranges

DEFAULT_SEED = 1


def load_problem(path: ProblemOrPath, overrides: Overrides = ()) -> Problem:
    """Read a run file and its data, or change a `Problem` into a new one."""
    if not isinstance(path, Problem):
        given = from_file(path, may_be_sbml=False)
    elif not has_any(overrides):
        return path
    elif path.origin is None:
        return _with_settings_changed(path, overrides)
    else:
        given = from_origin(path.origin, path.source)
    given.override(overrides)
    return _build_problem(given)


def make_problem(
    *,
    model: Mapping[str, Any],
    parameters: Mapping[str, Any],
    data: Any,
    sampler: Mapping[str, Any] | None = None,
    seed: int = DEFAULT_SEED,
    cells: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    conditions: Mapping[str, Any] | None = None,
    derived: Mapping[str, Any] | None = None,
) -> Problem:
    """State a problem by a run file's tables, as dictionaries."""
    data = {"file": data} if isinstance(data, str | os.PathLike) else data
    tables = {"model": model, "parameters": parameters, "cells": cells, "inputs": inputs}
    tables |= {"conditions": conditions, "derived": derived, "data": data, "sampler": sampler}
    source = "make_problem"
    return _build_problem(GivenProblem(plain(tables | {"seed": seed}, source), source))


def _build_problem(given: GivenProblem) -> Problem:
    first_findings = tuple(given.findings)
    with naming(given.source), watching_files() as files:
        tables, model, resolution, derived = resolve(given)
        if not model.inferred:
            raise InputError(
                "parameters: none is inferred; give one a prior, as in "
                'k = { prior = "uniform", lower = 0, upper = 1 }'
            )
        if "data" not in tables:
            raise InputError("data: is missing; name a table of measurements in data.file")
        of_sbml, network = dict(files), resolution.network
        observables, inferred = resolution.observables, model.inferred.values()
        experiment = read_experiment(
            tables, observables, network, model.conditions, inferred, given.folder, given.findings
        )
        experiment = replace(
            experiment, conditions=with_settings(experiment.conditions, resolution)
        )
        with watching_files() as of_inputs:
            experiment = with_inputs(experiment, network, tables, given.folder, given.findings)
        given.refuse_edits(files)
        given.findings += experiment.uncovered_inputs(network.start_time)
        problem = Problem(
            with_measured_ranges(network, experiment),
            tuple(model.inferred.values()),
            experiment,
            Settings(**tables.get("sampler", {})),
            tables.get("seed", DEFAULT_SEED),
            given.source,
            tuple(given.findings),
            model_text(tables, given.folder, of_sbml | of_inputs),
            derived,
        )
        _check_settings(problem)
    if fits_replicates(problem):
        kept = (each for each in problem.findings if each.code not in OF_POOLED_REPLICATES)
        problem = replace(problem, findings=tuple(kept))
    if _is_design_assumed(tables, problem):
        problem = problem.with_findings([notes.design_assumed("data.design")])
    origin = Origin(given.tables, given.folder, Path.cwd(), files, first_findings)
    object.__setattr__(problem, "origin", origin)
    return problem


def _is_design_assumed(tables: Mapping[str, Any], problem: Problem) -> bool:
    """A method that allows for a discrepancy also correlates the times of tracked samples."""
    has_course = len({point.time for point in problem.experiment.points}) > 1
    matters = has_course and "discrepancy" in problem.method.settings
    return matters and "design" not in tables["data"]


def _with_settings_changed(problem: Problem, overrides: Overrides) -> Problem:
    """A stored problem has lost its data's table, so only what needs no reading can change."""
    defaults = asdict(Settings())
    changed = {k: v for k, v in asdict(problem.settings).items() if v != defaults[k]}
    tables: dict[str, Any] = {"seed": problem.seed, "sampler": changed}
    with naming(problem.source):
        apply_overrides(tables, overrides)
        for key in sorted(tables.keys() - {"seed", "sampler"}):
            raise InputError(
                f"overrides: {quoted(key)} cannot be changed in the problem of a stored run, but "
                "only seed and sampler; begin from the run file, or from make_problem"
            )
        tables = validate(tables | {"model": {}})
        settings = Settings(**tables.get("sampler", {}))
        problem = replace(problem, settings=settings, seed=tables.get("seed", DEFAULT_SEED))
        _check_settings(problem)
    return problem


def _check_settings(problem: Problem) -> None:
    """The checks of `[sampler]` that involve several keys, or the data."""
    settings = problem.settings
    if settings.burn_in >= 1 and settings.burn_in % 1:
        raise InputError(
            "sampler.burn_in: must be a share below 1 or a whole number of steps, "
            f"not {settings.burn_in:g}"
        )
    if problem.method.has_chains:
        _check_that_draws_remain(settings)
    if problem.method.needs_n and not problem.experiment.n_is_known:
        raise InputError(
            f"sampler.method: the {settings.method} needs the number of samples; "
            "add a column n to the table, or set data.n"
        )
    if not distance_of(problem).weights.any():
        kinds = {each.kind for each in problem.experiment.statistics if each.measured is not None}
        if not kinds:
            raise InputError("data.statistics: the table gives none of these")
        keys = " and ".join(sorted(f"sampler.{STATISTICS[kind].weight}" for kind in kinds))
        raise InputError(f"{keys}: with a weight of 0, the data hold nothing to fit")


def _check_that_draws_remain(settings: Settings) -> None:
    remaining = settings.steps - settings.burn_in_steps
    if remaining < 1:
        raise InputError(
            f"sampler.burn_in: {settings.burn_in_steps:,} steps of burn-in leave none of the "
            f"{settings.steps:,}; sampler.steps includes the burn-in"
        )
    if settings.thin > remaining:
        raise InputError(
            f"sampler.thin: keeping one step in {settings.thin:,} leaves none of the "
            f"{remaining:,} after burn-in"
        )


class Resolved(NamedTuple):
    """Validated tables, the model that they state, and what that comes to."""

    tables: dict[str, Any]
    model: StatedModel
    resolution: Resolution
    derived: dict[str, Formula]


def resolve(given: GivenProblem, needed: Collection[str] = ()) -> Resolved:
    """Check the tables, and resolve their model, which must know each name that is `needed`."""
    tables = validate(given.tables)
    model = read_model(tables, given.folder, given.findings)
    vary_parameters(model, tables)
    resolution = Resolution(model)
    derived, used_by_derived = resolve_derived(model, given.findings)
    unused = [name for name in resolution.unused_names() if name not in used_by_derived]
    _note_unused(given, model, unused, needed)
    return Resolved(tables, model, resolution, derived)


def _note_unused(
    given: GivenProblem, model: StatedModel, unused: Sequence[str], needed: Collection[str]
) -> None:
    of_sbml = model.constants.keys() | model.state.keys()
    others = sorted((of_sbml | model.formulas.keys() | model.inferred.keys()) - set(unused))
    for name in unused:
        if name in model.network.extrinsic_noise:
            given.findings.append(notes.unused_cell_value(name))
            continue
        # A misspelt override would otherwise leave the value that it was meant to replace.
        is_new = name not in of_sbml and name not in model.varied
        overrides = is_new and (model.is_sbml or name in given.added)
        if overrides and (meant := closest(name, others)):
            raise InputError(f"parameters.{name}: nothing uses it; did you mean {quoted(meant)}?")
        if overrides and name in needed:
            raise InputError(f"parameters.{name}: nothing uses it{suggestion(name, others)}")
        given.findings.append(notes.unused_parameter(name, name in model.inferred))
