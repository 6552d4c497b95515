"""From a run file, an SBML file or Python values to a `Problem`."""

import math
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mfabc_hpc.common.arguments import real_number
from mfabc_hpc.common.wording import closest, listed, quoted, suggestion
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.data.problem import Origin, Overrides, Problem, Settings
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.errors import InputError, spelt
from mfabc_hpc.findings import Finding, Severity
from mfabc_hpc.findings.run_file import finding_of
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.formula import Formula, Number, call, substitute
from mfabc_hpc.model.network import Network, Use, check_constant, rewrite_formulas
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.readers.files import watching_files
from mfabc_hpc.readers.python_values import plain
from mfabc_hpc.readers.run_file.conditions import vary_parameters, with_settings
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
    stated_tables,
)
from mfabc_hpc.readers.schema import validate
from mfabc_hpc.readers.tables.conditions import rows_by_condition
from mfabc_hpc.readers.tables.experiment import parse_table, read_experiment
from mfabc_hpc.readers.tables.inputs import with_inputs
from mfabc_hpc.readers.tables.statistics import read_signs
from mfabc_hpc.readers.tables.table import Remarks

# MERGED: The `[sampler]` table: the checks that involve several of its keys.


def check_settings(problem: Problem) -> None:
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


# MERGED: A model whose inferred parameters have been given values.


def values_by_name(parameters: Any) -> dict[str, float]:
    """From a dictionary, or from a pandas series."""
    if parameters is None:
        return {}
    if not hasattr(parameters, "items"):
        raise InputError(
            f'parameters: expected values by name, as in {{"k": 2.0}}, not {quoted(parameters)}'
        )
    values = {str(key): real_number(f"parameters.{key}", x) for key, x in parameters.items()}
    for name in (name for name, value in values.items() if math.isinf(value)):
        raise InputError(f"parameters.{name}: must be a finite number")
    return values


def with_values(
    network: Network,
    observables: dict[str, Formula],
    inferred: Iterable[Parameter],
    values: Mapping[str, float],
    condition_symbols: Collection[str],
) -> tuple[Network, dict[str, Formula]]:
    """Each inferred parameter takes its entry in `values`, or else its `reference`."""
    chosen = {each.name: values.get(each.name, each.reference) for each in inferred}
    numbers = {name: Number(float(value)) for name, value in chosen.items() if value is not None}
    state = {
        *network.species,
        *network.variables,
        *network.extrinsic_noise,
        *network.observation_noise,
    }
    state.update(network.inputs, condition_symbols)

    def fix(formula: Formula, use: Use, place: str) -> Formula:
        formula = substitute(formula, numbers)
        for name in sorted(formula.symbols - state):
            others = [each for each, value in chosen.items() if value is None and each != name]
            raise InputError(f"{place} needs parameters.{name}, which {_advice(name, others)}")
        is_count = use is Use.INITIAL_COUNT and not formula.symbols
        return call("round", formula) if is_count else formula

    return rewrite_formulas(*rewrite_formulas(network, observables, fix), check_constant)


def _advice(name: str, others: list[str]) -> str:
    way = spelt(command=f"--set parameters.{name}=VALUE", python=f'parameters={{"{name}": VALUE}}')
    also = f". The same holds for {listed(others)}" if others else ""
    return f"has no reference value; give it one, or use {way}{also}"


_DEFAULT_SEED = 1
SIMULATED_MAX_EVENTS = 10_000_000  # with no inference to protect, the default is higher


def load_problem(path: ProblemOrPath, overrides: Overrides = ()) -> Problem:
    """Read a run file and its data, or change a `Problem` into a new one.

    `overrides` is a dictionary such as `{"sampler.epsilon": 1}`, or a list of `sampler.epsilon=1`.
    """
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
    seed: int = _DEFAULT_SEED,
    cells: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    conditions: Mapping[str, Any] | None = None,
) -> Problem:
    """State a problem by a run file's tables, as dictionaries.

    `data` may be a pandas frame, or hold one beside its other keys: `{"table": frame, "observe":
    "X"}`. So may each of the `inputs`. `data` may also be a table's path.
    """
    data = {"file": data} if isinstance(data, str | os.PathLike) else data
    tables = {"model": model, "parameters": parameters, "cells": cells, "inputs": inputs}
    tables |= {"conditions": conditions, "data": data, "sampler": sampler}
    source = "make_problem"
    return _build_problem(GivenProblem(plain(tables | {"seed": seed}, source), source))


def load_model(
    model: ProblemOrPath, overrides: Overrides = (), values: Mapping[str, float] | None = None
) -> Problem:
    """An SBML file, a run file or a problem, with nothing to infer and no data.

    Parameters take their `values`. An inferred one that has none takes its `reference`.
    """
    values = values or {}
    if not isinstance(model, Problem):
        given = from_file(model, may_be_sbml=True)
    elif model.origin:
        given = from_origin(model.origin, model.source)
    elif not has_any(overrides) and values.keys() <= set(model.names):
        return _with_inferred_fixed(model, values)
    else:
        given = _model_of_stored(model)
    given.override(overrides)
    fixed = {k: v for k, v in values.items() if not isinstance(given.parameters.get(k), dict)}
    counts = {name: fixed.pop(name) for name in given.species if name in fixed}
    given.override({"parameters": fixed} if fixed else None)
    given.override({"model.species": counts} if counts else None)
    with naming(given.source), watching_files() as files:
        built = _build_model(given, values)
        given.refuse_edits(files)
    return built


def _build_model(given: GivenProblem, values: Mapping[str, float]) -> Problem:
    tables, model, resolution = _resolve(given, needed=values)
    stated = resolution.network, resolution.observables, model.inferred.values()
    network, observables = with_values(*stated, values, model.condition_symbols)
    data = tables.get("data", {})
    design = {key: data[key] for key in ("design", "cells_per_sample") if key in data}
    conditions = with_settings(_simulated_conditions(given, data, model), resolution)
    experiment = Experiment(observables, (), **design, conditions=conditions)
    remarks = Remarks(given.notes, given.notes)
    return Problem(
        network,
        (),
        with_inputs(experiment, network, tables, given.folder, remarks),
        Settings(max_events=tables.get("sampler", {}).get("max_events", SIMULATED_MAX_EVENTS)),
        tables.get("seed", _DEFAULT_SEED),
        given.source,
        _as_findings(given.notes),
    )


def _simulated_conditions(
    given: GivenProblem, data: dict[str, Any], model: StatedModel
) -> Sequence[Condition]:
    """The data table is read only if its columns make the conditions."""
    if "conditions" not in data:
        return model.conditions or [Condition()]
    try:
        parsed = parse_table(
            data, model.observables, model.network, False, given.folder, Remarks([], [])
        )
    except InputError as error:
        raise InputError(
            f"{error}\ndata.conditions: takes the conditions from that table"
        ) from None
    return [condition for condition, _ in rows_by_condition(parsed, data, (), given.notes)]


def _with_inferred_fixed(problem: Problem, values: Mapping[str, float]) -> Problem:
    """This needs no tables, so it serves the problem of any stored run."""
    if not problem.parameters:
        return problem
    experiment = problem.experiment
    stated = problem.network, experiment.observables, problem.parameters
    with naming(problem.source):
        network, observables = with_values(*stated, values, experiment.conditions[0].values)
    experiment = replace(experiment, observables=observables, statistics=())
    return Problem(network, (), experiment, problem.settings, problem.seed, problem.source)


def _model_of_stored(problem: Problem) -> GivenProblem:
    if not problem.stated or problem.experiment.conditions[0].labels:
        raise InputError(
            f"{problem.source}: in the problem of this stored run, only inferred parameters can be "
            "set; begin from the run file, or from make_problem"
        )
    tables, folder = stated_tables(problem)
    tables |= {"seed": problem.seed, "sampler": {"max_events": problem.settings.max_events}}
    return GivenProblem(tables, problem.source, folder)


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
        problem = replace(problem, settings=settings, seed=tables.get("seed", _DEFAULT_SEED))
        check_settings(problem)
    return problem


def _resolve(
    given: GivenProblem, needed: Mapping[str, float] | None = None
) -> tuple[dict[str, Any], StatedModel, Resolution]:
    """The model must know each of the names that are `needed`."""
    tables = validate(given.tables)
    model = read_model(tables, given.folder, given.notes)
    vary_parameters(model, tables)
    resolution = Resolution(model)
    unused = resolution.unused_names()
    of_sbml = model.constants.keys() | model.state.keys()
    others = sorted((of_sbml | model.derived.keys() | model.inferred.keys()) - set(unused))
    for name in unused:
        if name in model.network.extrinsic_noise:
            given.notes.append(f"Nothing uses cells.{name}, so cells do not differ by it.")
            continue
        # A misspelt override would otherwise leave the value that it was meant to replace.
        is_new = name not in of_sbml and name not in model.varied
        overrides = is_new and (model.is_sbml or name in given.added)
        if overrides and (meant := closest(name, others)):
            raise InputError(f"parameters.{name}: nothing uses it; did you mean {quoted(meant)}?")
        if overrides and name in (needed or ()):
            raise InputError(f"parameters.{name}: nothing uses it{suggestion(name, others)}")
        effect = ", so its posterior is its prior" if name in model.inferred else ""
        given.notes.append(f"Nothing uses the parameter {quoted(name)}{effect}.")
    return tables, model, resolution


def _assumed_design(tables: Mapping[str, Any], experiment: Experiment) -> list[str]:
    """The synthetic likelihood correlates the times of tracked samples, so a wrong guess tells."""
    is_synthetic = tables.get("sampler", {}).get("method") == "synthetic-likelihood"
    has_course = len({point.time for point in experiment.points}) > 1
    if "design" in tables["data"] or not (is_synthetic and has_course):
        return []
    return [
        "data.design is not stated, so the same samples are taken to be followed through time. "
        'If each time has new ones, set it to "snapshot".'
    ]


def _as_findings(remarks: Iterable[Any], severity: Severity = "note") -> tuple[Finding, ...]:
    return tuple(r if isinstance(r, Finding) else finding_of(r, severity) for r in remarks)


def _build_problem(given: GivenProblem) -> Problem:
    first_notes = _as_findings(given.notes)
    with naming(given.source), watching_files() as files:
        tables, model, resolution = _resolve(given)
        if not model.inferred:
            raise InputError(
                "parameters: none is inferred; give one a prior, as in "
                'k = { prior = "uniform", lower = 0, upper = 1 }'
            )
        if "data" not in tables:
            raise InputError("data: is missing; name a table of measurements in data.file")
        of_sbml, network = dict(files.digests), resolution.network
        remarks = Remarks(given.notes, given.warnings)
        observables = resolution.observables
        signs = read_signs(tables, observables, network.species.keys(), model.inferred.values())
        experiment = read_experiment(
            tables["data"], observables, network, model.conditions, signs, given.folder, remarks
        )
        experiment = replace(
            experiment, conditions=with_settings(experiment.conditions, resolution)
        )
        with watching_files() as of_inputs:
            experiment = with_inputs(experiment, network, tables, given.folder, remarks)
        given.refuse_edits(files)
        given.notes += _assumed_design(tables, experiment)
        given.warnings += experiment.uncovered_inputs(network.start_time)
        problem = Problem(
            network,
            tuple(model.inferred.values()),
            experiment,
            Settings(**tables.get("sampler", {})),
            tables.get("seed", _DEFAULT_SEED),
            given.source,
            _as_findings(given.notes) + _as_findings(given.warnings, "warning"),
            model_text(tables, given.folder, of_sbml | of_inputs.digests),
        )
        check_settings(problem)
    origin = Origin(given.tables, given.folder, Path.cwd(), files.digests, first_notes)
    object.__setattr__(problem, "origin", origin)
    return problem
