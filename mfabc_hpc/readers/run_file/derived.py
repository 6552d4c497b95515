"""`[derived]`: formulas that are reported beside the inferred parameters.

A name in one has the value that `[parameters]` gives it, before any event. So an inferred name is
the draw that is reported under it, even where conditions set that parameter. Any other name that
conditions set has no one value, and is refused.
"""

import math
from collections.abc import Collection, Mapping
from graphlib import CycleError

from mfabc_hpc.common.limits import MAX_MODEL_TERMS
from mfabc_hpc.common.wording import quoted, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.run_file import derived_left_out
from mfabc_hpc.model.algebra import value_of
from mfabc_hpc.model.formula import CONSTANTS, TIME, Formula, substitute, within_limits
from mfabc_hpc.model.formula_text import is_name
from mfabc_hpc.readers.run_file.model import StatedModel
from mfabc_hpc.readers.run_file.resolution import cycle_of, in_order


def resolve_derived(
    model: StatedModel, findings: list[Finding]
) -> tuple[dict[str, Formula], set[str]]:
    """Each derived value in the inferred parameters alone, and the other names that they used."""
    _check_names_are_free(model)
    stated = model.constants | model.rules | model.formulas | model.derived
    unfit = _without_one_value(model, stated)
    known = CONSTANTS | stated
    needed = _needed_definitions(model, known, unfit)
    resolved: dict[str, Formula] = {}
    try:
        order = in_order(needed)
    except CycleError as error:  # one among the parameters has been refused already
        cycle, steps = cycle_of(error)
        raise InputError(f"derived.{cycle[0]}: depends on itself: {steps}") from None
    for name in order:
        table = "derived" if name in model.derived else "parameters"
        resolved[name] = within_limits(substitute(needed[name], resolved), f"{table}.{name}")
    derived = {name: resolved[name] for name in model.derived}
    if sum(formula.size for formula in derived.values()) > MAX_MODEL_TERMS:
        raise InputError(f"derived: written out, it has more than {MAX_MODEL_TERMS:,} terms")
    for name, formula in list(derived.items()):
        # A variant that fixes a decay at 0 has no half-life, and must still be fitted.
        if not formula.symbols and not math.isfinite(value_of(formula, {})):
            findings.append(derived_left_out(name))
            del derived[name]
    return derived, set(needed)


def _check_names_are_free(model: StatedModel) -> None:
    taken: dict[str, Collection[str]] = {
        "a species": model.network.species,
        "a parameter": model.constants | model.rules | model.formulas | model.inferred,
        "an entry of [cells]": model.network.extrinsic_noise,
        "an input": model.inputs,
    }
    for kind, names in taken.items():
        for name in (name for name in model.derived if name in names):
            raise InputError(f"derived.{name}: is also the name of {kind}; rename one of them")


def _without_one_value(model: StatedModel, stated: Mapping[str, Formula]) -> dict[str, str]:
    """The names that a derived value cannot use, each with the reason."""
    network = model.network
    clock = {"time", TIME.name, *network.variables} - stated.keys()
    return (
        dict.fromkeys([*clock, *model.inputs], "varies with time")
        | dict.fromkeys(model.varied, "conditions set; name the parameter of one condition")
        | dict.fromkeys(network.species, "is a species; use parameters alone")
        | dict.fromkeys(network.extrinsic_noise, "each cell draws; use its distribution's mean")
        | dict.fromkeys(network.measured_values, "differs from cell to cell")
    )


def _needed_definitions(
    model: StatedModel, known: Mapping[str, Formula], unfit: Mapping[str, str]
) -> dict[str, Formula]:
    """Those of the derived values, and of all that they name, down to the inferred parameters."""
    needed: dict[str, Formula] = {}
    for derived in model.derived:
        waiting = [derived]
        while waiting:
            name = waiting.pop()
            if name in needed or name in model.inferred:
                continue
            if name in unfit:
                shown = quoted("time" if name == TIME.name else name)
                raise InputError(f"derived.{derived}: depends on {shown}, which {unfit[name]}")
            if name not in known:
                advice = suggestion(name, sorted(filter(is_name, {*known, *model.inferred})))
                raise InputError(f"derived.{derived}: {quoted(name)} is not a parameter{advice}")
            needed[name] = known[name]
            waiting += sorted(known[name].symbols)
    return needed
