"""Species as whole numbers of molecules."""

import math

from mfabc_hpc.common.limits import MAX_COUNT
from mfabc_hpc.model import algebra
from mfabc_hpc.model.formula import Formula, Number, call
from mfabc_hpc.readers.sbml.places import Element, place, refusal, some
from mfabc_hpc.readers.sbml.scope import Scope
from mfabc_hpc.readers.sbml.units import KEY, declared_molecules

LARGEST_ROUNDING = 0.05  # as a share of the amount


def is_whole(value: float) -> bool:
    """Whole, but for the error of floating-point arithmetic."""
    return math.isfinite(value) and math.isclose(value, round(value), rel_tol=1e-9)


def initial_counts(scope: Scope) -> dict[str, Formula]:
    """The initial amount of each species that is counted."""
    counts = {name: _initial_count(scope, name) for name in scope.initial_amounts}
    if scope.molecules_per_unit is not None:
        sizes = " or ".join(f"{size:.6g}" for size in sorted({scope.molecules[n] for n in counts}))
        scope.notes.append(
            f"One unit of the SBML file's amounts is {sizes} molecules. Its laws are scaled to "
            "match, and amounts are rounded to whole molecules."
        )
    elif others := [name for name in counts if _has_other_unit(scope.species[name])]:
        scope.notes.append(
            f"The amounts of {some(others)} are read as molecule counts, although the SBML file "
            f"does not measure them in items; {KEY} converts them."
        )
    if unknown := [name for name in scope.species if name in scope.valueless]:
        scope.notes.append(
            f"SBML species with no amount and no effect are left out: {some(unknown)}."
        )
    return counts


def check_new_count(scope: Scope, amount: Formula, assignment: Element) -> None:
    """Judge what an event sets a species to. The simulator rounds it to the nearest count."""
    count, is_known = scope.with_file_values(amount), not scope.follows_run_file(amount)
    if is_known and isinstance(count, Number):
        _check_count(scope, count.value, assignment, "gives")
    elif not algebra.is_whole(count if is_known else amount, set(scope.counted)):
        scope.notes.append(
            f"SBML {place(assignment)} may give a fraction of a molecule, which is rounded to the "
            "nearest count, so a change of less than half a molecule is lost."
        )


def _initial_count(scope: Scope, name: str) -> Formula:
    amount, is_converted = scope.initial_amounts[name], scope.molecules_per_unit is not None
    if name in scope.given:
        return amount
    value = scope.initial_value(amount)
    if scope.follows_run_file(amount) and (is_converted or not _is_near_a_count(value)):
        return call("round", amount) if is_converted else amount  # judged once its value is known
    _check_count(scope, value, scope.species[name], "starts at")
    return amount if value.is_integer() else call("round", amount)


def _is_near_a_count(value: float) -> bool:
    return 0 <= value <= MAX_COUNT and abs(value - round(value)) <= LARGEST_ROUNDING * value


def _check_count(scope: Scope, value: float, element: Element, verb: str) -> None:
    """Refuse an amount that is far from any count, and note one that will be rounded."""
    is_converted = scope.molecules_per_unit is not None
    if not 0 <= value <= MAX_COUNT:
        remedy = f"; for a smaller system, set {KEY} to a lower number" * (value > 0)
        raise refusal(
            element, f"{verb} {value:g}; a count must lie between 0 and {MAX_COUNT:,}{remedy}"
        )
    if not is_converted and not _is_near_a_count(value):
        raise refusal(
            element,
            f"{verb} {value:g}, which is far from a whole number of molecules; convert the model "
            f'with {KEY} = "declared", which follows its units, or with the number of molecules in '
            'one unit, or mark a species that no reaction changes boundaryCondition="true"',
        )
    if not (_is_near_a_count(value) if is_converted else is_whole(value)):
        scope.notes.append(
            f"SBML {place(element)} {verb} {value:.10g}, which is rounded to {round(value)}."
        )


def _has_other_unit(species: Element) -> bool:
    model = species.getModel()
    is_declared = model.getLevel() < 3 or species.getSubstanceUnits() or model.getSubstanceUnits()
    return bool(is_declared) and declared_molecules(species) != 1
