"""Small SBML files, written as text so that they can also be wrong."""

from xml.sax.saxutils import quoteattr

import pytest

libsbml = pytest.importorskip("libsbml")

LISTS = {
    "functions": "FunctionDefinitions", "units": "UnitDefinitions", "compartments": "Compartments",
    "species": "Species", "parameters": "Parameters", "initial": "InitialAssignments",
    "rules": "Rules", "constraints": "Constraints", "reactions": "Reactions", "events": "Events",
}  # fmt: skip
NAMESPACES = {
    2: 'xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"',
    3: 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"',
}


def tag(element, *children, **attributes):
    """An attribute that is None is left out."""
    texts = {k: str(v).lower() if isinstance(v, bool) else str(v) for k, v in attributes.items()}
    stated = "".join(f" {k}={quoteattr(v)}" for k, v in texts.items() if attributes[k] is not None)
    return f"<{element}{stated}>{''.join(children)}</{element}>\n"


def listing(kind, children):
    return tag(f"listOf{kind}", *children) if children else ""


def math(formula):
    """From MathML, or from libsbml's infix notation."""
    if str(formula).startswith("<"):
        return tag("math", formula, xmlns="http://www.w3.org/1998/Math/MathML")
    tree = libsbml.parseL3Formula(str(formula))
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).partition("?>")[2]


def compartment(name="cell", size=1, **attributes):
    return tag("compartment", id=name, size=size, **{"constant": True} | attributes)


def species(name, amount=0, **attributes):
    usual = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    usual |= {"compartment": "cell", "substanceUnits": "item", "initialAmount": amount}
    return tag("species", id=name, **usual | attributes)


def parameter(name, value=None, constant=True):
    return tag("parameter", id=name, value=value, constant=constant)


def function(name, definition, annotation=""):
    return tag("functionDefinition", annotation, math(definition), id=name)


def initial(name, formula):
    return tag("initialAssignment", math(formula), symbol=name)


def rule(name, formula, kind="assignmentRule"):
    return tag(kind, math(formula), variable=name)


def reference(name, stoichiometry=1, level=3, **attributes):
    usual = {"constant": True} if level == 3 else {}
    return tag("speciesReference", species=name, stoichiometry=stoichiometry, **usual | attributes)


def reaction(name, reactants, products, law, local=None, level=3, **attributes):
    """A side lists names of species, or whole references."""
    sides = [
        listing(kind, [each if "<" in each else reference(each, level=level) for each in side])
        for kind, side in (("Reactants", reactants), ("Products", products))
    ]
    kind, entry = (
        ("LocalParameters", "localParameter") if level == 3 else ("Parameters", "parameter")
    )
    values = listing(kind, [tag(entry, id=k, value=v) for k, v in (local or {}).items()])
    kinetics = "" if law is None else tag("kineticLaw", math(law), values)
    return tag("reaction", *sides, kinetics, id=name, **{"reversible": False} | attributes)


def event(name, trigger, assignments, extra="", level=3, from_trigger_time=True, **flags):
    flags = {"initialValue": True, "persistent": True} | flags if level == 3 else {}
    settings = [tag("eventAssignment", math(v), variable=k) for k, v in assignments.items()]
    parts = tag("trigger", math(trigger), **flags), extra, listing("EventAssignments", settings)
    return tag("event", *parts, id=name, useValuesFromTriggerTime=from_trigger_time)


def sbml(level=3, root="", extra="", model=None, **lists):
    """Ten molecules of X that decay at the rate k, but for the lists that are given."""
    lists = {
        "compartments": [compartment()],
        "species": [species("X", 10)],
        "parameters": [parameter("k", 0.5)],
        "reactions": [reaction("decay", ["X"], [], "k * X", level=level)],
    } | lists
    body = tag("model", extra, *(listing(LISTS[k], lists.get(k)) for k in LISTS), **model or {})
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<sbml {NAMESPACES[level]} {root}>\n{body}</sbml>'
    )


def with_law(law, **lists):
    return sbml(reactions=[reaction("decay", ["X"], [], law)], **lists)


def save(folder, content):
    path = folder / "model.xml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
