"""From a file's text to a libsbml document."""

import re

import libsbml

from mfabc_hpc.common.wording import shortened
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.sbml.defaults import with_defaults
from mfabc_hpc.readers.sbml.inspection import Inspection
from mfabc_hpc.readers.sbml.places import Element

DRAWING_PACKAGES = ("layout", "render")
# Faults inside <annotation> and <notes>, which have no bearing on the model.
COMMENTARY_ERRORS = {*range(10401, 10405), *range(10801, 10806)}
# Faults of form that leave no doubt about what is meant.
FORMAL_ERRORS = {
    libsbml.EmptyListElement, libsbml.EmptyListInReaction, libsbml.EmptyListInKineticLaw,
    libsbml.IncorrectOrderInModel, libsbml.IncorrectOrderInReaction,
    libsbml.IncorrectOrderInKineticLaw, libsbml.IncorrectOrderInEvent,
    libsbml.InvalidMetaidSyntax, libsbml.InvalidSBOTermSyntax,
}  # fmt: skip
# libsbml blames the core for some faults of a drawing.
ABOUT_DRAWING = re.compile(r"[Pp]ackage '?(layout|render)")
LONGEST_DETAIL = 200


def read_document(text: str, notes: list[str]) -> Element:
    """The document of a well-formed file that holds a model, at level 2 or 3."""
    if not text.strip():
        raise InputError("the file is empty")
    # libsbml is handed UTF-8, whatever the file declared. The lines keep their numbers.
    text = re.sub(r"\A\s*<\?xml\s[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    Inspection(notes).run(text)
    document = libsbml.readSBMLFromString(with_defaults(text, notes))
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not _is_harmless(error):
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            raise InputError(
                f"line {error.getLine()}: not valid SBML: "
                f"{error.getShortMessage().rstrip('.')}. {shortened(detail, LONGEST_DETAIL)}"
            )
    if document.getModel() is None:
        raise InputError("the file holds no <model>")
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise InputError("this level 1 file cannot be converted; export the model as level 2 or 3")
    return document


def _is_harmless(error: Element) -> bool:
    return (
        error.getErrorId() in COMMENTARY_ERRORS | FORMAL_ERRORS
        or error.getPackage() in DRAWING_PACKAGES
        or bool(ABOUT_DRAWING.search(error.getMessage()))
    )
