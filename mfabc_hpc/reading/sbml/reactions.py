"""Reactions: whole stoichiometries, and kinetic laws as propensities."""

import math
from collections import defaultdict

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.formula import ONE, Call, Formula, Number, Symbol, call
from mfabc_hpc.problem.limits import MAX_STOICHIOMETRY
from mfabc_hpc.problem.network import Reaction
from mfabc_hpc.reading.sbml.amounts import is_whole
from mfabc_hpc.reading.sbml.clock import Clock
from mfabc_hpc.reading.sbml.mathml import UNDEFINED
from mfabc_hpc.reading.sbml.places import Element, place, refusal, some
from mfabc_hpc.reading.sbml.scope import Scope

NEVER_NEGATIVE = {"exp", "abs", "sqrt", "not", "and", "or", "<", "<=", ">", ">=", "==", "!="}
KEEP_THE_SIGN = {"+", "/", "min", "floor", "ceil", "tanh", "tgamma"}


def read_reactions(scope: Scope, clock: Clock) -> tuple[Reaction, ...]:
    elements = list(scope.model.getListOfReactions())
    if not elements or not scope.counted:
        raise InputError("the model has no reactions, or no species that a reaction may change")
    # Stoichiometries come first: they settle which parameters are left for the laws to name.
    stoichiometry = _Stoichiometry(scope)
    sides = [
        (stoichiometry.of(each.getListOfReactants()), stoichiometry.of(each.getListOfProducts()))
        for each in elements
    ]
    stoichiometry.fix_parameters()
    reactions = tuple(
        Reaction(element.getId(), *side, _propensity(element, scope, clock), mass_action=False)
        for element, side in zip(elements, sides, strict=True)
    )
    if reversible := [element.getId() for element in elements if element.getReversible()]:
        scope.notes.append(
            "These reactions are marked reversible, but their laws cannot be negative, so they "
            f"run forwards only: {some(reversible)}."
        )
    return reactions


def _propensity(reaction: Element, scope: Scope, clock: Clock) -> Formula:
    law = reaction.getKineticLaw()
    if reaction.isSetFast() and reaction.getFast():
        raise refusal(
            reaction, 'is marked fast, so it has no rate; give it one, and set fast="false"'
        )
    if law.isSetTimeUnits() or law.isSetSubstanceUnits():
        scope.notes.append(f"SBML {place(law)} states units of its own, which are not converted.")
    propensity = clock.without_time(scope.meaning(reaction.getId(), law), law)
    if reaction.getReversible() and _may_be_negative(scope.with_file_values(propensity)):
        raise refusal(
            reaction,
            "is reversible, and its law looks like a net rate, which hides how often each "
            "direction fires; split it into two irreversible reactions, or, if it only runs "
            'forwards, set reversible="false"',
        )
    return propensity


def _may_be_negative(formula: Formula) -> bool:
    """False where the formula's shape rules that out, given symbols that are not negative."""
    if not isinstance(formula, Call):
        return isinstance(formula, Number) and formula.value < 0
    operation, arguments = formula.operation, formula.arguments
    if operation == "*":
        factors = _factors(formula)
        counts_down = _falling_factors(factors)
        return any(map(_may_be_negative, factors - counts_down))
    if operation == "max":
        return all(map(_may_be_negative, arguments))
    if operation == "^":
        return _may_be_negative(arguments[0])
    if operation == "if":
        return any(map(_may_be_negative, arguments[1:]))
    if operation in KEEP_THE_SIGN:
        return any(map(_may_be_negative, arguments))
    return operation not in NEVER_NEGATIVE and formula != UNDEFINED


def _factors(formula: Formula) -> set[Formula]:
    if isinstance(formula, Call) and formula.operation == "*":
        return set().union(*map(_factors, formula.arguments))
    if isinstance(formula, Call) and formula.operation == "/":
        return _factors(formula.arguments[0]) | {formula.arguments[1]}
    return {formula}


def _falling_factors(factors: set[Formula]) -> set[Formula]:
    """The X − 1, X − 2, … of a product X(X − 1)(X − 2)…, which no count makes negative."""
    found = set()
    for symbol in (factor for factor in factors if isinstance(factor, Symbol)):
        step = 1
        while (factor := call("-", symbol, step)) in factors:
            found.add(factor)
            step += 1
    return found


class _Stoichiometry:
    """Works out whole numbers, and remembers the parameters that went into them."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._counted = set(scope.counted)
        self._parameters: set[str] = set()

    def of(self, references: Element) -> dict[str, int]:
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
                totals[name] += self._value(reference, species)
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

    def _value(self, reference: Element, species: Element) -> float:
        scope = self._scope
        factor = species.getConversionFactor() or scope.model.getConversionFactor()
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
