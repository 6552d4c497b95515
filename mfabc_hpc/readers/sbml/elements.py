"""A model's elements by their ids, and what their attributes state."""

import math
from collections.abc import Iterable

from mfabc_hpc.model.formula import Formula, Number, Symbol, call
from mfabc_hpc.readers.sbml.places import Element, refusal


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
