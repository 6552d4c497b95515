"""How many molecules the file's amounts stand for."""

import math

import libsbml

from mfabc_hpc.readers.sbml.choices import MoleculesPerUnit
from mfabc_hpc.readers.sbml.places import Element, refusal

KEY = "model.molecules_per_unit"
AVOGADRO = 6.02214076e23
MOLECULES_IN = {"mole": AVOGADRO, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}


def declared_molecules(species: Element) -> float | None:
    """The molecules in the unit of a species' amount, or None where it declares no such unit."""
    model = species.getModel()
    default = model.getSubstanceUnits() if model.getLevel() == 3 else "substance"
    return _molecules_in(species.getSubstanceUnits() or default, model)


def molecules_per_amount(species: Element, choice: MoleculesPerUnit, is_counted: bool) -> float:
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
