"""Whole numbers of molecules: initial counts, what events set, and stoichiometries."""

import math
from collections import defaultdict

from mfabc_hpc.common.limits import MAX_COUNT, MAX_STOICHIOMETRY
from mfabc_hpc.findings import sbml as notes
from mfabc_hpc.model import algebra
from mfabc_hpc.model.formula import ONE, Formula, Number, call
from mfabc_hpc.readers.sbml.elements import (
    KEY,
    Element,
    declared_molecules,
    molecules_per_extent,
    place,
    refusal,
)
from mfabc_hpc.readers.sbml.scope import Scope

LARGEST_ROUNDING = 0.05  # as a share of the amount


def initial_counts(scope: Scope) -> dict[str, Formula]:
    """The initial amount of each species that is counted."""
    counts = {name: _initial_count(scope, name) for name in scope.initial_amounts}
    if scope.molecules_per_unit is not None:
        sizes = sorted({scope.molecules[name] for name in counts})
        scope.findings.append(notes.amounts_converted("", sizes))
    elif others := [name for name in counts if _has_other_unit(scope.species[name])]:
        scope.findings.append(notes.amounts_as_counts("", others))
    if unknown := [name for name in scope.species if name in scope.valueless]:
        scope.findings.append(notes.species_left_out("", unknown))
    return counts


def check_new_count(scope: Scope, amount: Formula, assignment: Element) -> None:
    """Judge what an event sets a species to. The simulator rounds it to the nearest count."""
    count, is_known = scope.with_file_values(amount), not scope.follows_run_file(amount)
    if is_known and isinstance(count, Number):
        _check_count(scope, count.value, assignment, "gives")
    elif not algebra.is_whole(count if is_known else amount, set(scope.counted)):
        scope.findings.append(notes.fractional_assignment(assignment.getId(), place(assignment)))


def _initial_count(scope: Scope, name: str) -> Formula:
    amount, is_converted = scope.initial_amounts[name], scope.molecules_per_unit is not None
    if name in scope.given:
        return amount
    value = scope.initial_value(amount)
    if scope.follows_run_file(amount) and (is_converted or not _is_near_a_count(value)):
        return call("round", amount) if is_converted else amount  # judged once its value is known
    _check_count(scope, value, scope.species[name], "starts at")
    return amount if value.is_integer() else call("round", amount)


def _check_count(scope: Scope, value: float, element: Element, verb: str) -> None:
    """Refuse an amount that is far from any count, and note one that will be rounded."""
    is_converted = scope.molecules_per_unit is not None
    if not 0 <= value <= MAX_COUNT:
        remedy = f"; for a smaller system, set {KEY} to a lower number" if value > 0 else ""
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
    if not (_is_near_a_count(value) if is_converted else _is_whole(value)):
        note = notes.count_rounded(element.getId(), place(element), verb, amount=value)
        scope.findings.append(note)


def _is_near_a_count(value: float) -> bool:
    return 0 <= value <= MAX_COUNT and abs(value - round(value)) <= LARGEST_ROUNDING * value


def _is_whole(value: float) -> bool:
    """Whole, but for the error of floating-point arithmetic."""
    return math.isfinite(value) and math.isclose(value, round(value), rel_tol=1e-9)


def _has_other_unit(species: Element) -> bool:
    model = species.getModel()
    is_declared = model.getLevel() < 3 or species.getSubstanceUnits() or model.getSubstanceUnits()
    return bool(is_declared) and declared_molecules(species) != 1


class Stoichiometry:
    """The molecules that reactions take and give, and the parameters that went into those."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._counted = set(scope.counted)
        self._parameters: set[str] = set()

    def firings_per_unit(self, reaction: Element) -> float:
        """What turns a kinetic law into events per unit time."""
        scope = self._scope
        references = *reaction.getListOfReactants(), *reaction.getListOfProducts()
        changed = [each.getSpecies() for each in references if each.getSpecies() in self._counted]
        if any(self._conversion_factor(scope.species[name]) for name in changed):
            return molecules_per_extent(reaction, scope.molecules_per_unit)
        # With no conversion factor, a law is in the unit of the species that it changes.
        sizes = [scope.molecules[name] for name in changed] or [1.0]
        if not math.isclose(min(sizes), max(sizes)):
            raise refusal(
                reaction,
                "changes species of different units, with no conversion factor; "
                f"give them one unit, or set {KEY} to a number",
            )
        return sizes[0]

    def of(self, references: Element, firings_per_unit: float) -> dict[str, int]:
        """One side of a reaction, without the species that reactions do not change."""
        totals: dict[str, float] = defaultdict(float)
        last_reference = {}
        for reference in references:
            name = reference.getSpecies()
            species = self._scope.species.get(name)
            if species is None:
                raise refusal(reference, "is not among the file's species")
            if name in self._scope.rules and not species.getBoundaryCondition():
                raise refusal(reference, 'is also set by a rule; mark it boundaryCondition="true"')
            if name in self._counted:
                scale = self._scope.molecules[name] / firings_per_unit
                totals[name] += self._value(reference, species) * scale
                last_reference[name] = reference
        for name, total in totals.items():
            if not (_is_whole(total) and 0 <= total <= MAX_STOICHIOMETRY):
                raise refusal(
                    last_reference[name],
                    f"has the stoichiometry {total:g}, counting any conversion factor; rescale "
                    f"the reaction to whole numbers of molecules, up to {MAX_STOICHIOMETRY:,}",
                )
        return {name: round(total) for name, total in totals.items() if total}

    def fix_parameters(self) -> None:
        """A stoichiometry could not follow an override, so these must not be overridden."""
        scope = self._scope
        scope.fix(sorted(self._parameters))
        kinds = {name: scope.elements[name].getElementName() for name in scope.fixed}
        if names := [name for name, kind in kinds.items() if kind != "speciesReference"]:
            scope.findings.append(notes.fixed_by_stoichiometry("", names))

    def _conversion_factor(self, species: Element) -> str:
        return species.getConversionFactor() or self._scope.model.getConversionFactor()

    def _value(self, reference: Element, species: Element) -> float:
        scope = self._scope
        factor = self._conversion_factor(species)
        if factor and factor not in scope.elements:
            raise refusal(species, f"has the conversion factor '{factor}', which is not defined")
        scale = scope.meaning(factor, species) if factor else ONE
        formula = call("*", self._stated(reference), scale)
        if formula.symbols & scope.changing:
            raise refusal(
                reference, "has a stoichiometry that varies; write a reaction for each value"
            )
        self._parameters |= formula.symbols
        return scope.initial_value(formula)

    def _stated(self, reference: Element) -> Formula:
        if reference.isSetStoichiometryMath():
            return self._scope.read(reference.getStoichiometryMath())
        if reference.getLevel() == 3 and reference.isSetId():
            return self._scope.meaning(reference.getId(), reference)
        if math.isnan(reference.getStoichiometry()):
            note = notes.assumed_one(reference.getSpecies(), place(reference), "stoichiometry")
            self._scope.findings.append(note)
            return ONE
        return call("/", reference.getStoichiometry(), reference.getDenominator())
