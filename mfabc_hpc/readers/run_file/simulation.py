"""A model to simulate: every parameter has a value, and there are no data."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mfabc_hpc.common.arguments import real_number
from mfabc_hpc.common.wording import listed, quoted
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.data.problem import Overrides, Problem, Settings
from mfabc_hpc.errors import InputError, spelt
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.formula import Formula, Number, call, substitute
from mfabc_hpc.model.network import Network, Use, check_constant, rewrite_formulas
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.readers.files import watching_files
from mfabc_hpc.readers.run_file.conditions import with_settings
from mfabc_hpc.readers.run_file.model import StatedModel
from mfabc_hpc.readers.run_file.overrides import has_any
from mfabc_hpc.readers.run_file.problem import DEFAULT_SEED, resolve
from mfabc_hpc.readers.run_file.sources import (
    GivenProblem,
    ProblemOrPath,
    from_file,
    from_origin,
    naming,
    stated_tables,
)
from mfabc_hpc.readers.tables.conditions import rows_by_condition
from mfabc_hpc.readers.tables.experiment import parse_table, read_experiment
from mfabc_hpc.readers.tables.inputs import with_inputs
from mfabc_hpc.readers.tables.measured_values import with_measured_ranges

SIMULATED_MAX_EVENTS = 10_000_000  # with no inference to protect, the default is higher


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
        if built.network.measured_values:
            built = _with_measured_cells(built, given, model)
        given.refuse_edits(files)
    return built


def values_by_name(parameters: Any) -> dict[str, float]:
    """The values that a caller gives to parameters, in a dictionary or a pandas series."""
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


def _build_model(given: GivenProblem, values: Mapping[str, float]) -> Problem:
    tables, model, resolution, _ = resolve(given, needed=values)
    stated = resolution.network, resolution.observables, model.inferred.values()
    network, observables = _with_values(*stated, values, model.condition_symbols)
    data = tables.get("data", {})
    design = {key: data[key] for key in ("design", "cells_per_sample") if key in data}
    conditions = with_settings(_simulated_conditions(given, data, model), resolution)
    experiment = Experiment(observables, (), **design, conditions=conditions)
    return Problem(
        network,
        (),
        with_inputs(experiment, network, tables, given.folder, given.findings),
        Settings(max_events=tables.get("sampler", {}).get("max_events", SIMULATED_MAX_EVENTS)),
        tables.get("seed", DEFAULT_SEED),
        given.source,
        tuple(given.findings),
    )


def _with_measured_cells(built: Problem, given: GivenProblem, source: ProblemOrPath) -> Problem:
    """With the cells whose values `[cells]` names: the table's, or those that a run has kept."""
    network, experiment = built.network, built.experiment
    stored = source if isinstance(source, Problem) and not source.origin else None
    if stored and stored.network.measured_values == network.measured_values:
        snapshots = stored.experiment.snapshots
    else:
        tables, model, *_ = resolve(replace(given, findings=[]))
        tables.setdefault("data", {})
        stated = tables, experiment.observables, network, model.conditions
        try:
            snapshots = read_experiment(*stated, (), given.folder, []).snapshots
        except InputError as error:
            name = next(iter(network.measured_values))
            raise InputError(f"{error}\ncells.{name}: takes its values from that table") from None
    experiment = replace(experiment, snapshots=snapshots)
    return replace(built, network=with_measured_ranges(network, experiment), experiment=experiment)


def _simulated_conditions(
    given: GivenProblem, data: dict[str, Any], model: StatedModel
) -> Sequence[Condition]:
    """The data table is read only if its columns make the conditions."""
    if "conditions" not in data:
        return model.conditions or [Condition()]
    try:
        parsed = parse_table(
            data, model.observables, model.network, bool(model.conditions), given.folder, []
        )
    except InputError as error:
        raise InputError(
            f"{error}\ndata.conditions: takes the conditions from that table"
        ) from None
    return [
        condition
        for condition, _ in rows_by_condition(parsed, data, model.conditions, given.findings)
    ]


def _with_inferred_fixed(problem: Problem, values: Mapping[str, float]) -> Problem:
    """This needs no tables, so it serves the problem of any stored run."""
    if not problem.parameters:
        return problem
    experiment = problem.experiment
    stated = problem.network, experiment.observables, problem.parameters
    with naming(problem.source):
        network, observables = _with_values(*stated, values, experiment.conditions[0].values)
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


def _with_values(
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
