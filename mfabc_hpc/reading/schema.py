"""The keys of a run file, with the type and range of each."""

from __future__ import annotations

from typing import Any, get_args

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem import limits
from mfabc_hpc.problem.statement import Design, Method, PriorKind
from mfabc_hpc.reading.checks import (
    Faults,
    bound,
    choice,
    either,
    flag,
    label,
    list_of,
    name,
    named,
    number,
    of_type,
    table,
    text,
    whole,
)
from mfabc_hpc.reading.tables.titles import ROLES

_FORMULA = either(str, text, number())

_REACTION = table(
    {"equation": text, "rate": _FORMULA, "propensity": _FORMULA, "burst": _FORMULA, "name": label},
    required=("equation",),
)
_EVENT = table(
    {"time": _FORMULA, "set": named(name, _FORMULA, limits.MAX_PARAMETERS, 1), "name": label},
    required=("time", "set"),
)
_DIVISION = table(
    {"period": _FORMULA, "species": list_of(text, limits.MAX_SPECIES, 1)}, required=("period",)
)
_MODEL_KEYS = {
    "species": named(name, _FORMULA, limits.MAX_SPECIES, 1),
    "reactions": list_of(_REACTION, limits.MAX_REACTIONS, 1),
    "sbml": label,
    "division": _DIVISION,
    "events": list_of(_EVENT, limits.MAX_EVENTS_IN_MODEL),
    "start_time": number(),
}
_PRIOR = table(
    {
        "prior": choice(*get_args(PriorKind)),
        "lower": bound,
        "upper": bound,
        "mean": number(),
        "sd": number(above=0),
        "mu": number(),
        "sigma": number(above=0),
        "shape": number(above=0),
        "scale": number(above=0),
        "start": number(),
        "reference": number(),
    },
    required=("prior",),
)
_COLUMNS = dict.fromkeys(ROLES, text) | {
    "value": either(list, list_of(text, limits.MAX_COLUMNS, 1), text)
}
_ARRAY = of_type(list, "a list")  # its items are checked as a table's cells
_ARRAYS = dict.fromkeys(ROLES, _ARRAY) | {
    "n": either(list, _ARRAY, whole(2, limits.MAX_ENSEMBLE_CELLS)),
    "observable": either(list, _ARRAY, text),
}
_DATA_KEYS = {
    "file": label,
    "observe": either(dict, named(label, _FORMULA, limits.MAX_OBSERVABLES, 1), text),
    "design": choice(*get_args(Design)),
    "cells_per_sample": whole(1, limits.MAX_ENSEMBLE_CELLS),
    "time_range": list_of(bound, 2, 2),
    "columns": table(_COLUMNS),
    "sheet": either(str, text, whole(1, limits.MAX_COUNT)),
    "decimal": choice(".", ","),
    "encoding": label,
    **_ARRAYS,
}
SAMPLER_KEYS = {
    "method": choice(*get_args(Method)),
    "epsilon": either(str, choice("auto"), number(above=0)),
    "mean_first": flag,
    "screen_fraction": number(above=0),
    "screen_leak": number(least=0, most=1),
    "mean_weight": number(least=0),
    "variance_weight": number(least=0),
    "early_stopping": flag,
    "max_events": whole(1, limits.MAX_TRAJECTORY_EVENTS),
    "chains": whole(1, limits.MAX_CHAINS),
    "steps": whole(1, limits.MAX_STEPS),
    "burn_in": number(least=0),
    "thin": whole(1, limits.MAX_STEPS),
    "proposal": choice("adaptive", "isotropic"),
    "target_acceptance": number(above=0, below=1),
    "start_up": choice("anneal", "prior"),
    "start_up_budget": whole(1, limits.MAX_STEPS),
    "likelihood": choice("corrected", "as-published"),
    "draws": whole(2, limits.MAX_DRAWS),
}
_SECTIONS = {"model": _MODEL_KEYS, "data": _DATA_KEYS, "sampler": SAMPLER_KEYS}
_HOMES = {key: f"in [{section}]" for section, keys in _SECTIONS.items() for key in keys}
_HOMES["seed"] = "at the top of the file, above every [table]"
_RUN_FILE = table(
    {
        "seed": whole(0, limits.MAX_SEED),
        "parameters": named(name, either(dict, _PRIOR, _FORMULA), limits.MAX_PARAMETERS),
        **{section: table(keys, homes=_HOMES) for section, keys in _SECTIONS.items()},
    },
    required=("model",),
    homes=_HOMES,
)


def validate(tables: dict[str, Any]) -> dict[str, Any]:
    """Return the tables with every value of its proper type, or report their faults."""
    try:
        return _RUN_FILE(tables)
    except Faults as faults:
        raise InputError("\n".join(faults.lines())) from None
