"""An inferred parameter's table, as a `Parameter`."""

import math
from typing import Any

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.formula_text import format_number
from mfabc_hpc.problem.limits import MAX_COUNT
from mfabc_hpc.problem.priors import SHAPE_KEYS
from mfabc_hpc.problem.statement import Parameter

_COMMON_KEYS = ("prior", "lower", "upper", "start", "reference")
_LOG_NORMAL_SYNONYMS = {"mean": "mu", "sd": "sigma"}


def read_parameter(name: str, table: dict[str, Any], notes: list[str]) -> Parameter:
    place = f"parameters.{name}"
    prior = table["prior"]
    if prior == "log-normal" and table.keys() & _LOG_NORMAL_SYNONYMS:
        table = _with_log_normal_keys(table, place)
        notes.append(f"{place}: mean and sd are taken as those of the natural logarithm.")
    needed = SHAPE_KEYS[prior] or ("lower", "upper")
    takes = f"the {prior} prior takes {' and '.join(needed)}"
    for key in table:
        if key not in _COMMON_KEYS + needed:
            raise InputError(f"{place}.{key}: does not apply; {takes}")
    for key in needed:
        if key not in table:
            raise InputError(f"{place}.{key}: is missing; {takes}")
    parameter = Parameter(
        name,
        prior,
        lower=table.get("lower", -math.inf if prior == "normal" else 0.0),
        upper=table.get("upper", math.inf),
        shape=tuple(table[key] for key in SHAPE_KEYS[prior]),
        start=table.get("start"),
        reference=table.get("reference"),
    )
    _check_bounds(parameter, place)
    _check_start(parameter, place)
    return parameter


def _with_log_normal_keys(table: dict[str, Any], place: str) -> dict[str, Any]:
    for synonym, key in _LOG_NORMAL_SYNONYMS.items():
        if synonym in table and key in table:
            raise InputError(f"{place}: {synonym} and {key} mean the same; give one")
    return {_LOG_NORMAL_SYNONYMS.get(key, key): value for key, value in table.items()}


def _check_bounds(parameter: Parameter, place: str) -> None:
    prior, lower, upper = parameter.prior, parameter.lower, parameter.upper
    if not lower < upper:
        advice = f"; to fix it, write {parameter.name} = {lower:g}" if lower == upper else ""
        raise InputError(f"{place}: lower ({lower:g}) must be below upper ({upper:g}){advice}")
    if not parameter.shape and not math.isfinite(upper - lower):
        raise InputError(f"{place}: the {prior} prior needs a finite range")
    if prior == "log-uniform" and lower <= 0:
        raise InputError(
            f"{place}.lower: must be above 0 for a log-uniform prior, not {lower:g}; "
            "the bounds are the values themselves, not their logarithms"
        )
    if prior in ("log-normal", "gamma", "exponential") and lower < 0:
        raise InputError(f"{place}.lower: cannot be negative for the {prior} prior")
    if prior == "integer":
        for key in ("lower", "upper", "start", "reference"):
            value = getattr(parameter, key)
            if value is not None and (value % 1 or abs(value) > MAX_COUNT):
                raise InputError(
                    f"{place}.{key}: must be a whole number within ±{MAX_COUNT:,} "
                    f"for an integer prior, not {format_number(value)}"
                )


def _check_start(parameter: Parameter, place: str) -> None:
    start = parameter.start
    if start is not None and not parameter.lower <= start <= parameter.upper:
        raise InputError(
            f"{place}.start: {format_number(start)} lies outside the bounds, "
            f"{format_number(parameter.lower)} to {format_number(parameter.upper)}"
        )
    if start == 0 and parameter.prior in ("log-normal", "gamma", "exponential"):
        raise InputError(f"{place}.start: must be above 0 for the {parameter.prior} prior")
