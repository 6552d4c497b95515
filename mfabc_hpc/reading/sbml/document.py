"""From a file's text to a libsbml document."""

import re

import libsbml

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.wording import shortened
from mfabc_hpc.reading.sbml.inspection import Inspection
from mfabc_hpc.reading.sbml.places import Element

DRAWING_PACKAGES = ("layout", "render")
# Faults inside <annotation> and <notes>, which have no bearing on the model.
COMMENTARY_ERRORS = {*range(10401, 10405), *range(10801, 10806)}
LONGEST_DETAIL = 200


def read_document(text: str, notes: list[str]) -> Element:
    """The document of a well-formed level 2 or 3 file that holds a model."""
    if not text.strip():
        raise InputError("the file is empty")
    # libsbml is handed UTF-8, whatever the file declared. The lines keep their numbers.
    text = re.sub(r"\A\s*<\?xml\s[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    Inspection(notes).run(text)
    document = libsbml.readSBMLFromString(text)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        harmless = error.getErrorId() in COMMENTARY_ERRORS or error.getPackage() in DRAWING_PACKAGES
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not harmless:
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            raise InputError(
                f"line {error.getLine()}: not valid SBML: "
                f"{error.getShortMessage().rstrip('.')}. {shortened(detail, LONGEST_DETAIL)}"
            )
    if document.getModel() is None:
        raise InputError("the file holds no <model>")
    return document
