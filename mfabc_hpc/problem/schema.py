"""The keys of a run file, with the type and range of each.

The schema is given to pydantic's validation engine directly: going through its model classes
would add over a tenth of a second to every launch.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, get_args

from pydantic_core import CoreSchema, ErrorDetails, SchemaValidator, ValidationError, core_schema

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem import limits
from mfabc_hpc.problem.formula_text import is_name
from mfabc_hpc.problem.statement import Design, Method, PriorKind
from mfabc_hpc.problem.table_columns import ROLES
from mfabc_hpc.problem.wording import closest, quoted, shortened, suggestion

_MOST_FAULTS = 5
_TABLES_OF_KEY: dict[str, list[str]] = {}


def _checked(check: Callable[[Any], Any], schema: CoreSchema) -> CoreSchema:
    return core_schema.no_info_before_validator_function(check, schema)


def _table(*required: str, **fields: CoreSchema) -> CoreSchema:
    def check_keys(table: object) -> object:
        for key in table if isinstance(table, dict) else ():
            if key not in fields:
                raise ValueError(f"unknown key {quoted(key)}{_advice_on_key(str(key), fields)}")
        return table

    entries = {
        key: core_schema.typed_dict_field(schema, required=key in required)
        for key, schema in fields.items()
    }
    return _checked(check_keys, core_schema.typed_dict_schema(entries, strict=True))


def _section(where: str, *required: str, **fields: CoreSchema) -> CoreSchema:
    for key in fields:
        _TABLES_OF_KEY.setdefault(key, []).append(where)
    return _table(*required, **fields)


def _advice_on_key(key: str, fields: dict[str, CoreSchema]) -> str:
    if key in _TABLES_OF_KEY and closest(key, fields) is None:
        return f"; it belongs {_TABLES_OF_KEY[key][0]}"
    return suggestion(key, fields)


def _either(kind: type, of_that_kind: CoreSchema, otherwise: CoreSchema) -> CoreSchema:
    """Choose by the value's type, so that a fault is reported once and not for each choice."""
    return core_schema.tagged_union_schema(
        {_CHOSEN: of_that_kind, _OTHER: otherwise},
        lambda value: _CHOSEN if isinstance(value, kind) else _OTHER,
    )


_CHOSEN, _OTHER = "[chosen]", "[other]"


def _number(**bounds: Any) -> CoreSchema:
    return core_schema.float_schema(strict=True, allow_inf_nan=False, **bounds)


def _whole(least: int, most: int) -> CoreSchema:
    def check(value: object) -> int:
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
            raise ValueError(
                f"must be a whole number from {least} to {most:,}, not {quoted(value)}"
            )
        return value

    return core_schema.no_info_plain_validator_function(check)


def _choice(*options: str) -> CoreSchema:
    def check(value: object) -> object:
        if value not in options:
            raise ValueError(f"{quoted(value)} is not a choice{suggestion(str(value), options)}")
        return value

    return core_schema.no_info_plain_validator_function(check)


def _list(item: CoreSchema, most: int, least: int = 0) -> CoreSchema:
    return core_schema.list_schema(item, min_length=least, max_length=most, strict=True)


def _named(key: CoreSchema, value: CoreSchema, most: int, least: int = 0) -> CoreSchema:
    return core_schema.dict_schema(key, value, min_length=least, max_length=most, strict=True)


def _check_name(name: object) -> object:
    if not isinstance(name, str) or not is_name(name) or len(name) > limits.MAX_NAME_CHARACTERS:
        raise ValueError(
            f"a name has at most {limits.MAX_NAME_CHARACTERS} letters, digits and _, "
            "and does not begin with a digit"
        )
    return name


def _check_label(label: object) -> object:
    if not isinstance(label, str) or not label.strip() or not label.isprintable():
        raise ValueError(f"must be one line of text, not {quoted(label)}")
    return label


def _check_not_nan(value: object) -> object:
    if isinstance(value, float) and math.isnan(value):
        raise ValueError("must be a number, not nan")
    return value


_TEXT = core_schema.str_schema(strict=True)
_FLAG = core_schema.bool_schema(strict=True)
_NAME = _checked(_check_name, _TEXT)
_LABEL = _checked(_check_label, _TEXT)
_FORMULA = _either(str, _TEXT, _number())
_BOUND = _checked(_check_not_nan, core_schema.float_schema(strict=True))

_REACTION = _table(
    "equation", equation=_TEXT, rate=_FORMULA, propensity=_FORMULA, burst=_FORMULA, name=_LABEL
)
_EVENT = _table(
    "time", "set", time=_FORMULA, set=_named(_NAME, _FORMULA, limits.MAX_PARAMETERS, 1), name=_LABEL
)
_MODEL = _section(
    "in [model]",
    species=_named(_NAME, _FORMULA, limits.MAX_SPECIES, 1),
    reactions=_list(_REACTION, limits.MAX_REACTIONS, 1),
    sbml=_LABEL,
    division=_table("period", period=_FORMULA, species=_list(_TEXT, limits.MAX_SPECIES, 1)),
    events=_list(_EVENT, limits.MAX_EVENTS_IN_MODEL),
    start_time=_number(),
)
_PRIOR = _table(
    "prior",
    prior=_choice(*get_args(PriorKind)),
    lower=_BOUND,
    upper=_BOUND,
    mean=_number(),
    sd=_number(gt=0),
    mu=_number(),
    sigma=_number(gt=0),
    shape=_number(gt=0),
    scale=_number(gt=0),
    start=_number(),
    reference=_number(),
)
_COLUMNS = dict.fromkeys(ROLES, _TEXT) | {
    "value": _either(list, _list(_TEXT, limits.MAX_COLUMNS, 1), _TEXT)
}
_ARRAY = core_schema.is_instance_schema(list)  # its items are checked as a table's cells
_ARRAYS: dict[str, CoreSchema] = dict.fromkeys(ROLES, _ARRAY) | {
    "n": _either(list, _ARRAY, _whole(2, limits.MAX_ENSEMBLE_CELLS)),
    "observable": _either(list, _ARRAY, _TEXT),
}
_DATA = _section(
    "in [data]",
    file=_LABEL,
    observe=_either(dict, _named(_LABEL, _FORMULA, limits.MAX_OBSERVABLES, 1), _TEXT),
    design=_choice(*get_args(Design)),
    cells_per_sample=_whole(1, limits.MAX_ENSEMBLE_CELLS),
    time_range=_list(_BOUND, 2, 2),
    columns=_table(**_COLUMNS),
    sheet=_either(str, _TEXT, _whole(1, limits.MAX_COUNT)),
    decimal=_choice(".", ","),
    encoding=_LABEL,
    **_ARRAYS,
)
SAMPLER_KEYS = {
    "method": _choice(*get_args(Method)),
    "epsilon": _either(str, _choice("auto"), _number(gt=0)),
    "mean_first": _FLAG,
    "screen_fraction": _number(gt=0),
    "screen_leak": _number(ge=0, le=1),
    "mean_weight": _number(ge=0),
    "variance_weight": _number(ge=0),
    "early_stopping": _FLAG,
    "max_events": _whole(1, limits.MAX_TRAJECTORY_EVENTS),
    "chains": _whole(1, limits.MAX_CHAINS),
    "steps": _whole(1, limits.MAX_STEPS),
    "burn_in": _number(ge=0),
    "thin": _whole(1, limits.MAX_STEPS),
    "proposal": _choice("adaptive", "isotropic"),
    "target_acceptance": _number(gt=0, lt=1),
    "start_up": _choice("anneal", "prior"),
    "start_up_budget": _whole(1, limits.MAX_STEPS),
    "likelihood": _choice("corrected", "as-published"),
    "draws": _whole(2, limits.MAX_DRAWS),
}
_RUN_FILE = SchemaValidator(
    _section(
        "at the top of the file, above every [table]",
        "model",
        seed=_whole(0, limits.MAX_SEED),
        model=_MODEL,
        parameters=_named(_NAME, _either(dict, _PRIOR, _FORMULA), limits.MAX_PARAMETERS),
        data=_DATA,
        sampler=_section("in [sampler]", **SAMPLER_KEYS),
    )
)

_EXPECTED = {
    "dict_type": "a table",
    "list_type": "a list",
    "is_instance_of": "a list",
    "float_type": "a number",
    "finite_number": "a finite number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
}


def validate(tables: dict[str, Any]) -> dict[str, Any]:
    """Return the tables with every value of its proper type, or report their faults."""
    try:
        return _RUN_FILE.validate_python(tables)
    except ValidationError as error:
        faults = error.errors(include_url=False)
    raise InputError("\n".join(_describe(fault) for fault in faults[:_MOST_FAULTS]))


def _describe(fault: ErrorDetails) -> str:
    keys = [str(key) for key in fault["loc"] if key not in (_CHOSEN, _OTHER, "[key]")]
    place = ".".join(shortened(key) if key.isprintable() else quoted(key) for key in keys)
    context = fault.get("ctx", {})
    match fault["type"]:
        case "value_error":
            cause = str(context["error"])
        case "missing":
            cause = "is missing"
        case "too_long":
            cause = f"has more than the limit of {context['max_length']:,} entries"
        case "too_short":
            cause = f"needs {context['min_length']} or more entries"
        case kind if kind in _EXPECTED:
            cause = f"must be {_EXPECTED[kind]}, not {quoted(fault['input'])}"
        case _:
            cause = f"{fault['msg'].replace('Input should', 'must')}, not {quoted(fault['input'])}"
    return f"{place}: {cause}" if place else cause
