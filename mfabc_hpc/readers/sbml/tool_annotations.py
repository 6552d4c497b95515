"""Points out annotations in which another tool may keep part of the dynamics."""

import re
from collections.abc import Iterator

from mfabc_hpc.readers.sbml.places import Element, title

# What these tools write only describes or draws the model.
DESCRIPTIVE = re.compile(
    r"rdf-syntax|copasi\.org|celldesigner|jigcell|vcell|sys-bio\.org|projects\.eml\.org"
    r"|/layout/|/render/"
)
TELLING_WORDS = re.compile(
    r"delay|\blag\b|distribution|burst|noise|frequency|division", re.IGNORECASE
)
MOST_NAMED = 5


def note_annotations(model: Element, notes: list[str]) -> None:
    """Any unknown annotation of a reaction or event counts, and a telling one of anything else."""
    processes = [*model.getListOfReactions(), *model.getListOfEvents()]
    others = [
        model,
        *model.getListOfCompartments(),
        *model.getListOfSpecies(),
        *model.getListOfParameters(),
        *model.getListOfRules(),
        *model.getListOfInitialAssignments(),
    ]
    telling, unknown = [], []
    for position, element in enumerate([*processes, *others]):
        text = "".join(_unknown_annotations(element))
        if TELLING_WORDS.search(text):
            telling.append(element)
        elif text and position < len(processes):
            unknown.append(element)
    if found := telling + unknown:
        names = ", ".join(map(title, found[:MOST_NAMED]))
        more = f" and {len(found) - MOST_NAMED:,} more" if found[MOST_NAMED:] else ""
        notes.append(
            f"Another tool's annotation was ignored in {names}{more}. It may change the dynamics "
            "in that tool, as a delay or a burst would."
        )


def _unknown_annotations(element: Element) -> Iterator[str]:
    for part in filter(None, (element, *_parts(element))):
        if part.isSetAnnotation():
            annotation = part.getAnnotation()
            for child in map(annotation.getChild, range(annotation.getNumChildren())):
                if not DESCRIPTIVE.search(child.getURI()):
                    yield child.toXMLString().strip()


def _parts(element: Element) -> list[Element]:
    match element.getElementName():
        case "reaction":
            sides = *element.getListOfReactants(), *element.getListOfProducts()
            return [element.getKineticLaw(), *sides]
        case "event":
            return [element.getTrigger(), *element.getListOfEventAssignments()]
    return []
