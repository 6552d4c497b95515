"""How messages point at an element of the file."""

import re
from collections.abc import Sequence
from typing import Any

from mfabc_hpc.errors import InputError

Element = Any  # libsbml has no type annotations


def place(element: Element) -> str:
    """For example "line 12: the kinetic law of reaction 'decay'"."""
    return f"line {element.getLine()}: {title(element)}"


def refusal(element: Element, reason: str) -> InputError:
    """The error for an element. `reason` continues the sentence that its name begins."""
    return InputError(f"{place(element)} {reason}")


def some(names: Sequence[str], most: int = 5) -> str:
    """The first few names, for a note that may concern thousands."""
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def title(element: Element) -> str:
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
