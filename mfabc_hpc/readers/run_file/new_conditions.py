"""A fitted model under a condition that it was not fitted to.

A problem's network has its fixed parameters folded in, so the model is read again from its tables.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.record import differences
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.run_file import condition_takes_defaults
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.readers.python_values import plain
from mfabc_hpc.readers.run_file.conditions import vary_parameters, with_settings
from mfabc_hpc.readers.run_file.model import read_model
from mfabc_hpc.readers.run_file.resolution import Resolution
from mfabc_hpc.readers.run_file.sources import stated_tables
from mfabc_hpc.readers.schema import validate
from mfabc_hpc.readers.tables.inputs import with_inputs
from mfabc_hpc.readers.tables.measured_values import with_measured_ranges


def under_new_condition(
    fitted: Problem, name: str, settings: Mapping[str, Any], source: Any, notes: list[str]
) -> tuple[Problem, Condition]:
    """The condition, and a problem whose network suits it. Its experiment is still the fitted one.

    `settings` are as in `[conditions]`, and may also give an input as `[inputs]` does. `source` is
    the problem or its run file, or None to use what the run has kept.
    """
    tables, folder = _tables_of(fitted, source)
    settings = plain(settings, "conditions")
    inputs = {key: settings.pop(key) for key in fitted.network.inputs if key in settings}
    data = {key: entry for key, entry in tables.get("data", {}).items() if key != "conditions"}
    tables = tables | {"data": data, "conditions": {name: settings}}
    tables = validate(tables | {"inputs": tables.get("inputs", {}) | inputs})
    problem, conditions = _model_read(fitted, tables, folder)
    if unset := [key for key in fitted.experiment.conditions[0].settings if key not in settings]:
        notes.append(condition_takes_defaults(name, unset).message)
    # An input's file is named from where the user is now.
    given = tables | {"inputs": {key: tables["inputs"][key] for key in inputs}}
    experiment = replace(fitted.experiment, conditions=conditions)
    findings: list[Finding] = []
    experiment = with_inputs(experiment, problem.network, given, Path(), findings, are_all=False)
    notes += (each.message for each in findings)
    (condition,) = experiment.conditions
    for key in (key for key in problem.network.inputs if key not in inputs):
        shared = {each.inputs.get(key) for each in fitted.experiment.conditions}
        if len(shared) > 1 or (own := shared.pop()) is None:
            raise InputError(
                f"conditions.{name}: must give the input {quoted(key)}, which the fitted "
                'conditions do not share, as in {"time": [0, 10], "value": [0, 1]}'
            )
        condition = replace(condition, inputs=condition.inputs | {key: own})
    return problem, condition


def _model_read(
    fitted: Problem, tables: dict[str, Any], folder: Path
) -> tuple[Problem, tuple[Condition, ...]]:
    model = read_model(tables, folder, [])
    vary_parameters(model, tables)
    resolution = Resolution(model)
    observables = {
        name: formula
        for name, formula in resolution.observables.items()
        if name in fitted.experiment.observables
    }
    experiment = replace(fitted.experiment, observables=observables)
    network = with_measured_ranges(resolution.network, experiment)
    problem = replace(fitted, network=network, experiment=experiment)
    return problem, with_settings(model.conditions, resolution)


def _tables_of(fitted: Problem, source: Any) -> tuple[dict[str, Any], Path]:
    """They must give the very model that was fitted."""
    advice = (
        "conditions: a new one needs the model as it was stated; give the run's own problem, with "
        "the same overrides, in `problem`"
    )
    try:
        tables, folder = stated_tables(fitted if source is None else source)
        read, _ = _model_read(fitted, validate(tables), folder)
    except InputError as error:
        raise InputError(f"{error}\n{advice}") from None
    for key, change in differences(fitted, read).items():
        raise InputError(f"{fitted.source}: {key} has changed since the run: {change}\n{advice}")
    return tables, folder
