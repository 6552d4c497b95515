"""The whole numbers of molecules that reactions take and give."""

import math
from collections import defaultdict

from mfabc_hpc.common.limits import MAX_STOICHIOMETRY
from mfabc_hpc.model.formula import ONE, Formula, call
from mfabc_hpc.readers.sbml.amounts import is_whole
from mfabc_hpc.readers.sbml.places import Element, place, refusal, some
from mfabc_hpc.readers.sbml.scope import Scope
from mfabc_hpc.readers.sbml.units import KEY, molecules_per_extent


class Stoichiometry:
    """Works out whole numbers, and remembers the parameters that went into them."""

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
            if not (is_whole(total) and 0 <= total <= MAX_STOICHIOMETRY):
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
            scope.notes.append(
                f"These set stoichiometries, so their values are fixed: {some(names)}."
            )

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
            self._scope.notes.append(f"SBML {place(reference)} has no stoichiometry; 1 is assumed.")
            return ONE
        return call("/", reference.getStoichiometry(), reference.getDenominator())
