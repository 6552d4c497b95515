"""Trajectories of an SBML file by libRoadRunner's Gillespie integrator, as JSON.

That integrator takes amounts as counts, and runs a net rate as one reaction. So the file is first
scaled to molecules and its net rates are split, by simple rules that share no code with mfabc.
"""

import json
import math
import sys

import libsbml
import numpy as np
import roadrunner

AVOGADRO = 6.02214076e23


def declared_scale(species: libsbml.Species) -> float:
    model = species.getModel()
    name = species.getSubstanceUnits() or model.getSubstanceUnits() or "substance"
    if definition := model.getUnitDefinition(name):
        return math.prod(
            unit.getMultiplier() * 10 ** unit.getScale() * (AVOGADRO if unit.isMole() else 1)
            for unit in definition.getListOfUnits()
        )
    return AVOGADRO if name in ("mole", "substance") else 1


def scale_to_molecules(model: libsbml.Model, choice: str | float) -> None:
    elements = [each for each in model.getListOfAllElements() if hasattr(each, "getMath")]
    factors = {}
    for species in model.getListOfSpecies():
        name = species.getId()
        scale = declared_scale(species) if choice == "declared" else float(choice)
        factor = factors[name] = libsbml.parseL3Formula(repr(float(scale)))
        in_file_units = libsbml.parseL3Formula(f"x / {float(scale)!r}")
        in_file_units.getChild(0).setName(name)
        for element in elements:
            element.replaceSIDWithFunction(name, in_file_units)
            element.multiplyAssignmentsToSIdByFunction(name, factor)
        if species.isSetInitialAmount():
            species.setInitialAmount(species.getInitialAmount() * scale)
        elif species.isSetInitialConcentration():
            species.setInitialConcentration(species.getInitialConcentration() * scale)
    for reaction in model.getListOfReactions():
        first, *_ = *reaction.getListOfReactants(), *reaction.getListOfProducts()
        scaled = libsbml.ASTNode(libsbml.AST_TIMES)
        scaled.addChild(factors[first.getSpecies()].deepCopy())
        scaled.addChild(reaction.getKineticLaw().getMath().deepCopy())
        reaction.getKineticLaw().setMath(scaled)


def names(node: libsbml.ASTNode) -> set[str]:
    own = {node.getName()} if node.isName() else set()
    return own.union(*(names(node.getChild(i)) for i in range(node.getNumChildren())))


def directions(node: libsbml.ASTNode, products: set[str]) -> list[libsbml.ASTNode]:
    """The two sides of the first factor a − b in which b reads a product, under the others."""
    kind, count = node.getType(), node.getNumChildren()
    if kind == libsbml.AST_MINUS and count == 2 and names(node.getChild(1)) & products:
        return [node.getChild(0).deepCopy(), node.getChild(1).deepCopy()]
    for index in range({libsbml.AST_TIMES: count, libsbml.AST_DIVIDE: 1}.get(kind, 0)):
        if sides := directions(node.getChild(index), products):
            laws = [node.deepCopy(), node.deepCopy()]
            for law, side in zip(laws, sides, strict=True):
                law.replaceChild(index, side)
            return laws
    return []


def split_net_rates(model: libsbml.Model) -> None:
    species = {each.getId() for each in model.getListOfSpecies()}
    for reaction in list(model.getListOfReactions()):
        products = {each.getSpecies() for each in reaction.getListOfProducts()}
        if not (reaction.getReversible() or (products and reaction.getNumReactants())):
            continue
        if laws := directions(reaction.getKineticLaw().getMath(), products or species):
            reaction.getKineticLaw().setMath(laws[0])
            backwards = model.createReaction()
            backwards.setId(f"{reaction.getId()}_backwards")
            backwards.createKineticLaw().setMath(laws[1])
            for references, create in (
                (reaction.getListOfProducts(), backwards.createReactant),
                (reaction.getListOfReactants(), backwards.createProduct),
            ):
                for reference in references:
                    copy = create()
                    copy.setSpecies(reference.getSpecies())
                    copy.setStoichiometry(reference.getStoichiometry())


def rewritten(path: str, scale: str | float | None) -> str:
    document = libsbml.readSBML(path)
    if document.getLevel() == 1:
        document.setLevelAndVersion(2, 4, False)
    model = document.getModel()
    for reaction in model.getListOfReactions():
        law = reaction.getKineticLaw()
        for parameter in law.getListOfParameters():  # to the model, so that both directions see it
            name = f"{reaction.getId()}_local_{parameter.getId()}"
            law.getMath().renameSIdRefs(parameter.getId(), name)
            promoted = model.createParameter()
            promoted.setId(name)
            promoted.setValue(parameter.getValue())
        libsbml.SBMLTransforms.replaceFD(law.getMath(), model.getListOfFunctionDefinitions())
    split_net_rates(model)
    if scale:
        scale_to_molecules(model, scale)
    return libsbml.writeSBMLToString(document)


def main(path: str, times: list[float], n: int, scale: str | float | None) -> None:
    runner = roadrunner.RoadRunner(rewritten(path, scale))
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.integrator.nonnegative = True
    runner.integrator.seed = 1
    ruled = runner.getAssignmentRuleIds()
    species = [name for name in runner.model.getFloatingSpeciesIds() if name not in ruled]
    runner.timeCourseSelections = species
    start = {name: round(runner[name]) for name in species}
    counts = np.empty((n, len(times), len(species)))
    for trajectory in counts:
        runner.resetAll()
        for name, count in start.items():
            runner[name] = count
        trajectory[:] = runner.simulate(times=[0.0, *times])[1:]
    print(json.dumps({name: counts[..., i].tolist() for i, name in enumerate(species)}))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
