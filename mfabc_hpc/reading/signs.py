"""Whether a run file's measured zeros are fitted, and which values its observables can take."""

from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

from mfabc_hpc.problem.algebra import is_whole
from mfabc_hpc.problem.formula import COMPARISONS, Call, Formula, Number, Symbol
from mfabc_hpc.problem.statement import Parameter

# The first release left a measured zero out. A file that it could read keeps that distance.
_LATER_TABLES = ("inputs", "conditions", "cells")
_LATER_KEYS = {"model": ("steady_state",), "data": ("statistics", "conditions", "where")}
_LATER_METHODS = ("synthetic-likelihood",)

_OF_COUNTS = ("poisson", "binomial")
_NEVER_NEGATIVE = {"exp", "sqrt", "abs", "and", "or", "not", *COMPARISONS}
_KEEP_THE_SIGN = {"+", "*", "/", "min", "max", "round", "floor", "ceil"}


class Signs(NamedTuple):
    fits_zeros: bool
    negative: frozenset[str]  # the observables that the model may make negative
    whole: frozenset[str]  # those that it makes whole numbers


def read_signs(
    tables: Mapping[str, Any],
    observables: Mapping[str, Formula],
    species: Set[str],
    inferred: Iterable[Parameter],
) -> Signs:
    observed = tables["data"].get("observe")
    entries = observed.items() if isinstance(observed, dict) else ()
    drawn = {name: entry for name, entry in entries if isinstance(entry, dict)}
    fits_zeros = (
        bool(drawn)
        or any(name in tables for name in _LATER_TABLES)
        or any(key in tables.get(name, ()) for name, keys in _LATER_KEYS.items() for key in keys)
        or tables.get("sampler", {}).get("method") in _LATER_METHODS
    )
    signed = {parameter.name for parameter in inferred if parameter.lower < 0}
    signed |= _signed_draws(tables.get("cells", {}))
    negative = {name for name, formula in observables.items() if _may_be_negative(formula, signed)}
    whole = {name for name, formula in observables.items() if is_whole(formula, species)}
    whole |= {name for name, table in drawn.items() if table["distribution"] in _OF_COUNTS}
    return Signs(fits_zeros, frozenset(negative | _signed_draws(drawn)), frozenset(whole))


def _signed_draws(distributions: Mapping[str, Mapping[str, Any]]) -> set[str]:
    return {
        name
        for name, table in distributions.items()
        if table["distribution"] == "normal"
        or isinstance(lower := table.get("lower", 0), str)
        or lower < 0
    }


def _may_be_negative(formula: Formula, signed: Set[str]) -> bool:
    """True unless its form shows otherwise."""
    match formula:
        case Number(value):
            return value < 0
        case Symbol(name):
            return name in signed
        case Call("^", (base, _)):
            return _may_be_negative(base, signed)
        case Call("if", (_, *branches)):
            return any(_may_be_negative(branch, signed) for branch in branches)
        case Call(operation, arguments) if operation in _KEEP_THE_SIGN:
            each = (_may_be_negative(argument, signed) for argument in arguments)
            return all(each) if operation == "max" else any(each)
    return formula.operation not in _NEVER_NEGATIVE
