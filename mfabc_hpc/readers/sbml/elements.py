"""A model's elements: how messages name them, and the values and units that they state."""

import math
import re
from collections.abc import Iterable
from typing import Any, Literal

import libsbml

from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import Formula, Number, Symbol, call

Element = Any  # libsbml has no type annotations
MoleculesPerUnit = float | Literal["declared"] | None


KEY = "model.molecules_per_unit"
AVOGADRO = 6.02214076e23
MOLECULES_IN = {"mole": AVOGADRO, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}


def place(element: Element) -> str:
    """For example "line 12: the kinetic law of reaction 'decay'"."""
    return f"line {element.getLine()}: {title(element)}"


def refusal(element: Element, reason: str) -> InputError:
    """The error for an element. `reason` continues the sentence that its name begins."""
    return InputError(f"{place(element)} {reason}")


def title(element: Element) -> str:
    """What a message calls the element."""
    tag = element.getElementName()
    kind = re.sub("([A-Z])", r" \1", tag).lower()
    if tag in ("assignmentRule", "rateRule", "initialAssignment"):
        return f"the {kind} for '{element.getId()}'"
    parent = element.getParentSBMLObject()
    if tag in ("kineticLaw", "trigger", "delay", "priority", "stoichiometryMath"):
        return f"the {kind} of {title(parent)}"
    if tag == "eventAssignment":
        return f"the assignment to '{element.getId()}' in {title(parent.getParentSBMLObject())}"
    if tag == "speciesReference":
        return f"species '{element.getSpecies()}' in {title(parent.getParentSBMLObject())}"
    label = element.getId() or element.getName()
    return f"{kind} {label!r}" if label else f"the {kind}"


def elements_by_id(model: Element) -> dict[str, Element]:
    """Every element whose id can appear in math, but for local parameters."""
    found = [
        *model.getListOfCompartments(),
        *model.getListOfSpecies(),
        *model.getListOfParameters(),
        *model.getListOfReactions(),
    ]
    if model.getLevel() == 3:
        for reaction in model.getListOfReactions():
            references = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            found += [reference for reference in references if reference.isSetId()]
    _by_unique_id([*found, *model.getListOfFunctionDefinitions()])
    compartments = {compartment.getId() for compartment in model.getListOfCompartments()}
    for species in model.getListOfSpecies():
        if species.getCompartment() not in compartments:
            raise refusal(species, "lies in a compartment that the file does not define")
    return _by_unique_id(found)


def _by_unique_id(elements: Iterable[Element]) -> dict[str, Element]:
    by_id: dict[str, Element] = {}
    for element in elements:
        if first := by_id.get(element.getId()):
            raise refusal(element, f"shares its id with line {first.getLine()}; rename one")
        by_id[element.getId()] = element
    return by_id


def local_parameters(law: Element) -> dict[str, Element]:
    """Those of a kinetic law, by their ids."""
    in_level_3 = law.getLevel() == 3
    return _by_unique_id(
        law.getListOfLocalParameters() if in_level_3 else law.getListOfParameters()
    )


def stated_value(element: Element) -> Formula | None:
    """The amount, size or value in an element's own attributes."""
    match element.getElementName():
        case "species" if element.isSetInitialAmount() and element.isSetInitialConcentration():
            raise refusal(element, "has both an initial amount and a concentration; keep one")
        case "species" if element.isSetInitialConcentration():
            return call("*", element.getInitialConcentration(), Symbol(element.getCompartment()))
        case "species" if element.isSetInitialAmount():
            value = element.getInitialAmount()
        case "compartment" if element.isSetSize():
            value = element.getSize()
        case "speciesReference":
            value = element.getStoichiometry()
        case "parameter" | "localParameter" if element.isSetValue():
            value = element.getValue()
        case _:
            return None
    return None if math.isnan(value) else Number(value)


def only_consumed(model: Element) -> set[str]:
    """The species that are reactants, and never products."""
    reactions = model.getListOfReactions()
    reactants = {
        each.getSpecies() for reaction in reactions for each in reaction.getListOfReactants()
    }
    return reactants.difference(
        each.getSpecies() for reaction in reactions for each in reaction.getListOfProducts()
    )


def declared_molecules(species: Element) -> float | None:
    """The molecules in the unit of a species' amount, or None where it declares no such unit."""
    model = species.getModel()
    default = model.getSubstanceUnits() if model.getLevel() == 3 else "substance"
    return _molecules_in(species.getSubstanceUnits() or default, model)


def molecules_per_amount(species: Element, choice: MoleculesPerUnit, is_counted: bool) -> float:
    """The molecules in one unit of a species' amount."""
    if choice != "declared":
        return choice or 1.0
    molecules = declared_molecules(species)
    if molecules is None and is_counted:
        raise refusal(species, f"is not declared in moles or items; set {KEY} to a number")
    return molecules or 1.0


def molecules_per_extent(reaction: Element, choice: MoleculesPerUnit) -> float:
    """The firings in one unit of a reaction's extent, which conversion factors start from."""
    if choice != "declared":
        return choice or 1.0
    model = reaction.getModel()
    molecules = _molecules_in(model.getExtentUnits(), model)
    if molecules is None:
        raise refusal(reaction, f"has no extentUnits of moles or items; set {KEY} to a number")
    return molecules


def _molecules_in(name: str, model: Element) -> float | None:
    definition = model.getUnitDefinition(name)
    if definition is None:
        return MOLECULES_IN.get("mole" if name == "substance" else name)  # level 2's own default
    molecules, substances = 1.0, 0.0
    for unit in definition.getListOfUnits():
        kind, exponent = libsbml.UnitKind_toString(unit.getKind()), unit.getExponentAsDouble()
        if kind not in MOLECULES_IN:
            return None
        substances += exponent * (kind in ("mole", "item"))
        try:
            size = unit.getMultiplier() * 10.0 ** unit.getScale() * MOLECULES_IN[kind]
            molecules *= math.pow(size, exponent)
        except (OverflowError, ValueError):
            return None
    return molecules if substances in (0, 1) and 0 < molecules < math.inf else None
