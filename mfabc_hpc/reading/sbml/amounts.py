"""Species as whole numbers of molecules."""

import math

from mfabc_hpc.problem.formula import Formula, call
from mfabc_hpc.problem.limits import MAX_COUNT
from mfabc_hpc.reading.sbml.places import Element, place, refusal, some
from mfabc_hpc.reading.sbml.scope import Scope

LARGEST_ROUNDING = 0.05  # as a share of the amount
CONVERSION_ADVICE = (
    "amounts are read as molecule counts, so convert the model to the unit 'item' "
    "(moles × 6.022e23, with its rate constants to match)"
)


def is_whole(value: float) -> bool:
    """Whole, but for the error of floating-point arithmetic."""
    return math.isfinite(value) and math.isclose(value, round(value), rel_tol=1e-9)


def initial_counts(scope: Scope) -> dict[str, Formula]:
    """The initial amount of each species that is counted."""
    counts = {}
    for name, amount in scope.initial_amounts.items():
        value = scope.initial_value(amount)
        check_count(scope, value, scope.species[name], "starts at")
        counts[name] = amount if value.is_integer() else call("round", amount)
    if others := [name for name in scope.counted if _has_other_unit(scope.species[name])]:
        scope.notes.append(
            f"The amounts of {some(others)} are read as molecule counts, "
            "although the SBML file does not measure them in items."
        )
    if unknown := [name for name in scope.species if name in scope.valueless]:
        scope.notes.append(
            f"SBML species with no amount and no effect are left out: {some(unknown)}."
        )
    return counts


def check_count(scope: Scope, value: float, element: Element, verb: str) -> None:
    """Refuse an amount that is far from any count, and note one that will be rounded."""
    if not 0 <= value <= MAX_COUNT:
        raise refusal(element, f"{verb} {value:g}; a count must lie between 0 and {MAX_COUNT:,}")
    if abs(value - round(value)) > LARGEST_ROUNDING * value:
        raise refusal(
            element,
            f"{verb} {value:g}, which is far from a whole number; {CONVERSION_ADVICE}, "
            'or mark a species that no reaction changes boundaryCondition="true"',
        )
    if not is_whole(value):
        scope.notes.append(
            f"SBML {place(element)} {verb} {value:.10g}, which is rounded to {round(value)}."
        )


def _has_other_unit(species: Element) -> bool:
    model = species.getModel()
    default = model.getSubstanceUnits() if model.getLevel() == 3 else "substance"
    name = species.getSubstanceUnits() or default
    definition = model.getUnitDefinition(name)
    if definition is None:
        return name not in ("", "item", "dimensionless")  # level 2's "substance" is the mole
    return not all(
        (unit.isItem() or unit.isDimensionless())
        and (unit.getScale(), unit.getMultiplier()) == (0, 1)
        for unit in definition.getListOfUnits()
    )
