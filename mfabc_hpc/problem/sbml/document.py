"""From a file to a libsbml document, by way of the checks that libsbml itself lacks.

libsbml expands entities, overflows its stack on deep XML, and reads the number "1,5" as 1.
"""

from __future__ import annotations

import codecs
import re
from collections import Counter
from pathlib import Path
from xml.parsers import expat

import libsbml

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem import limits
from mfabc_hpc.problem.formula import MAX_DEPTH
from mfabc_hpc.problem.sbml.places import Element

MAX_XML_DEPTH = MAX_DEPTH + 20
MAX_MATH_ELEMENTS = 20_000  # in one formula: libsbml nests a sum as deep as it is long
MAX_XML_ELEMENTS = 3_000_000
MAX_OF_KIND = {
    "species": (limits.MAX_SPECIES, "species"),
    "reaction": (limits.MAX_REACTIONS, "reactions"),
    "event": (limits.MAX_EVENTS_IN_MODEL, "events"),
    "parameter": (limits.MAX_PARAMETERS, "parameters"),
    "localParameter": (limits.MAX_PARAMETERS, "local parameters"),
}

PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(?!core)(\w+)/version\d+")
DRAWING_PACKAGES = ("layout", "render")
PACKAGE_ADVICE = {
    "comp": "flatten the model first, for example with libsbml's 'flatten comp' converter",
    "fbc": "a flux-balance model has no kinetics to simulate",
}
# Faults inside <annotation> and <notes>, which have no bearing on the model.
COMMENTARY_ERRORS = {*range(10401, 10405), *range(10801, 10806)}
INTEGER = re.compile(r"[+-]?[0-9]+")
DECIMAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


def read_document(path: Path, notes: list[str]) -> Element:
    """The document of a well-formed level 2 or 3 file that holds a model."""
    text = _read_text(path)
    _Inspection(notes).run(text)
    document = libsbml.readSBMLFromString(text)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        harmless = error.getErrorId() in COMMENTARY_ERRORS or error.getPackage() in DRAWING_PACKAGES
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not harmless:
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            raise InputError(
                f"line {error.getLine()}: not valid SBML: "
                f"{error.getShortMessage().rstrip('.')}. {detail}"
            )
    if document.getModel() is None:
        raise InputError("the file holds no <model>")
    return document


def _read_text(path: Path) -> str:
    """The file's text with its lines in place, declared as the UTF-8 that libsbml is handed."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("this is not a file")
        if path.stat().st_size > limits.MAX_FILE_BYTES:
            raise InputError(f"the file is larger than {limits.MAX_FILE_BYTES // 2**20} MiB")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError("this is an archive; unpack it, and name the SBML file inside")
    # Only names and notes may go beyond ASCII, so a legacy code page can be read as UTF-8.
    text = content.decode(_encoding(content), errors="replace").removeprefix("\ufeff")
    text = re.sub(r"\A(\s*)<\?xml\s[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    return '<?xml version="1.0" encoding="UTF-8"?>' + text


def _encoding(content: bytes) -> str:
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if content.startswith(tuple(codecs.encode(first, encoding) for first in "\ufeff<")):
            return encoding
    return "utf-8"


class _Inspection:
    """One streaming pass over the XML, which stops at the first fault."""

    def __init__(self, notes: list[str]) -> None:
        self.notes = notes
        self.open_tags: list[str] = []
        self.commentary_depth = 0
        self.counts: Counter[str] = Counter()
        self.elements = self.math_elements = 0
        self.required_packages: set[str] = set()
        self.seen_namespaces: set[str] = set()
        self.number: list[str] = []
        self.number_type = ""
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.refuse_doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end

    def run(self, text: str) -> None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InputError(f"line {error.lineno}: not well-formed XML: {cause}") from None

    def fault(self, reason: str) -> InputError:
        return InputError(f"line {self.parser.CurrentLineNumber}: {reason}")

    def refuse_doctype(self, *_: object) -> None:
        raise self.fault("SBML has no DOCTYPE, and entities are not expanded; remove it")

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        self.open_tags.append(tag)
        self.elements += 1
        if len(self.open_tags) > MAX_XML_DEPTH:
            raise self.fault(f"the XML is nested more than {MAX_XML_DEPTH} deep")
        if self.elements > MAX_XML_ELEMENTS:
            raise self.fault(f"the file has more than {MAX_XML_ELEMENTS:,} XML elements")
        if self.commentary_depth or tag in ("annotation", "notes", "message"):
            self.commentary_depth += 1
        elif len(self.open_tags) == 1:
            self.check_root(tag, attributes)
        else:
            self.check_size(tag)
            for qualified_name in (name, *attributes):
                self.check_package(qualified_name.rpartition(" ")[0])
            if tag == "cn":
                self.start_number(attributes)
            elif tag == "sep":
                self.number.append("|")

    def end(self, _: str) -> None:
        tag = self.open_tags.pop()
        if self.commentary_depth:
            self.commentary_depth -= 1
        elif tag == "cn":
            self.end_number()

    def check_root(self, tag: str, attributes: dict[str, str]) -> None:
        if tag != "sbml":
            raise self.fault(f"this is not SBML: it begins with <{tag}>")
        if attributes.get("level", "").strip() not in ("2", "3"):
            raise self.fault(
                f"the SBML level is {attributes.get('level', 'not stated')}; "
                "export the model as level 2 or 3"
            )
        self.required_packages = {
            name.removesuffix(" required")
            for name, value in attributes.items()
            if name.endswith(" required") and value.strip() in ("true", "1")
        }

    def check_size(self, tag: str) -> None:
        if tag in MAX_OF_KIND:
            self.counts[tag] += 1
            limit, plural = MAX_OF_KIND[tag]
            if self.counts[tag] > limit:
                raise self.fault(f"the model has more than {limit:,} {plural}")
        self.math_elements = self.math_elements + 1 if "math" in self.open_tags[:-1] else 0
        if self.math_elements > MAX_MATH_ELEMENTS:
            raise self.fault(f"a formula has more than {MAX_MATH_ELEMENTS:,} MathML elements")

    def check_package(self, namespace: str) -> None:
        """Judge a package where it is first used: many tools declare ones that they never use."""
        if namespace in self.seen_namespaces:
            return
        self.seen_namespaces.add(namespace)
        found = PACKAGE.fullmatch(namespace)
        package = found[1] if found else namespace
        if namespace in self.required_packages or package in PACKAGE_ADVICE:
            advice = PACKAGE_ADVICE.get(package, "export the model as core SBML")
            raise self.fault(f"the SBML package '{package}' is not supported; {advice}")
        if found:
            self.notes.append(f"The SBML package '{package}' changes no dynamics and is left out.")

    def start_number(self, attributes: dict[str, str]) -> None:
        if attributes.get("base", "10").strip() != "10":
            raise self.fault("a number is not in base 10; write it as a decimal")
        self.number, self.number_type = [], attributes.get("type", "real")
        self.parser.CharacterDataHandler = self.number.append

    def end_number(self) -> None:
        self.parser.CharacterDataHandler = None
        parts = [part.strip() for part in "".join(self.number).split("|")]
        patterns = {
            "integer": [INTEGER], "rational": [INTEGER, INTEGER], "e-notation": [DECIMAL, INTEGER],
        }.get(self.number_type, [DECIMAL])  # fmt: skip
        if len(parts) != len(patterns) or not all(map(re.fullmatch, patterns, parts)):
            raise self.fault(f"{' '.join(parts)[:40]!r} is not a valid {self.number_type} number")
