"""From a file's text to a libsbml document, with what libsbml would misread or pass over."""

import re
from collections import Counter
from collections.abc import Iterator
from xml.parsers import expat

import libsbml

from mfabc_hpc.common import limits
from mfabc_hpc.common.wording import quoted, shortened
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings import sbml as notes
from mfabc_hpc.model.formula import MAX_DEPTH
from mfabc_hpc.readers.sbml.elements import Element, title

MAX_XML_DEPTH = MAX_DEPTH + 20
MAX_MATH_ELEMENTS = 20_000  # in one formula: libsbml nests a sum as deep as it is long
MAX_FORMULA_ATTRIBUTE = 5_000  # level 1 has its math there, as text
MAX_XML_ELEMENTS = 1_000_000
MAX_OF_KIND = {
    "species": (limits.MAX_SPECIES, "species"),
    "specie": (limits.MAX_SPECIES, "species"),  # level 1's spelling
    "reaction": (limits.MAX_REACTIONS, "reactions"),
    "event": (limits.MAX_EVENTS_IN_MODEL, "events"),
    "parameter": (limits.MAX_PARAMETERS, "parameters"),
    "localParameter": (limits.MAX_PARAMETERS, "local parameters"),
    "compartment": (limits.MAX_PARAMETERS, "compartments"),
}

COMMENTARY = ("annotation", "annotation-xml", "notes", "message")
HOLD_TEXT = ("ci", "cn", "csymbol")
NAMING_ATTRIBUTES = ("id", "species", "symbol", "variable", "conversionFactor")
CORE = re.compile(
    r"|http://www\.w3\.org/.*|http://www\.sbml\.org/sbml/level([12].*|3/version\d+/core)"
)
PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
PACKAGE_ADVICE = {
    "comp": "flatten the model first, for example with libsbml's 'flatten comp' converter",
    "fbc": "a flux-balance model has no kinetics to simulate",
}
RANDOM_DRAW = "http://www.sbml.org/sbml/symbols/distrib/"
INTEGER = re.compile(r"[+-]?[0-9]+")
DECIMAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
NUMBER_PARTS = {
    "integer": [INTEGER], "rational": [INTEGER, INTEGER], "e-notation": [DECIMAL, INTEGER],
}  # fmt: skip
LARGEST_INTEGER = 2**31 - 1  # that libsbml reads


# Level 2's meanings. `constant` only forbids rules and events, so "false" leaves it to them.
DEFAULTS = {
    "compartment": {"constant": "false"},
    "parameter": {"constant": "false"},
    "speciesReference": {"constant": "false"},
    "species": dict.fromkeys(("hasOnlySubstanceUnits", "boundaryCondition", "constant"), "false"),
    "reaction": {"reversible": "true", "fast": "false"},
    "event": {"useValuesFromTriggerTime": "true"},
    "trigger": {"initialValue": "true", "persistent": "true"},
    "unit": {"exponent": "1", "scale": "0", "multiplier": "1"},
}  # fmt: skip
VERSION_1 = "http://www.sbml.org/sbml/level3/version1/core"
VERSION_2 = "http://www.sbml.org/sbml/level3/version2/core"
TAG_NAME = re.compile(rb"<[^\s/>]+")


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


# What these tools write only describes or draws the model.
DESCRIPTIVE = re.compile(
    r"rdf-syntax|copasi\.org|celldesigner|jigcell|vcell|sys-bio\.org|projects\.eml\.org"
    r"|/layout/|/render/"
)
TELLING_WORDS = re.compile(
    r"delay|\blag\b|distribution|burst|noise|frequency|division", re.IGNORECASE
)


def read_document(text: str, findings: list[Finding]) -> Element:
    """The document of a well-formed file that holds a model, at level 2 or 3."""
    if not text.strip():
        raise InputError("the file is empty")
    # libsbml is handed UTF-8, whatever the file declared. The lines keep their numbers.
    text = re.sub(r"\A\s*<\?xml\s[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    document = libsbml.readSBMLFromString(_Inspection(text, findings).completed())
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


class _Inspection:
    """The checks that libsbml lacks, in one pass over the XML that stops at the first fault.

    libsbml expands entities, overflows its stack on deep XML, reads the number "1,5" as 1, and
    passes over stray text and foreign elements in silence. It also insists on attributes that
    level 3 requires and many writers leave out, so those are written in.
    """

    def __init__(self, text: str, findings: list[Finding]) -> None:
        self.content, self.findings = text.encode(), findings
        self.missing: dict[int, dict[str, str]] = {}  # attributes, by where they belong
        self.open_tags: list[str] = []
        self.commentary_depth = 0
        self.counts: Counter[str] = Counter()
        self.elements = self.math_elements = 0
        self.required_packages: set[str] = set()
        self.seen_namespaces: set[str] = set()
        self.token: list[str] = []
        self.number_type = ""
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.refuse_doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.text

    def completed(self) -> str:
        """The text with the missing attributes, once it has passed. Lines keep their numbers."""
        try:
            self.parser.Parse(self.content, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InputError(f"line {error.lineno}: not well-formed XML: {cause}") from None
        if filled := dict.fromkeys(name for each in self.missing.values() for name in each):
            self.findings.append(notes.default_attributes("", list(filled)))
        pieces: list[str] = []
        copied = 0
        for place, missing in self.missing.items():
            written = "".join(f' {attribute}="{value}"' for attribute, value in missing.items())
            pieces += self.content[copied:place].decode(), written
            copied = place
        return "".join(pieces) + self.content[copied:].decode()

    def fault(self, reason: str) -> InputError:
        return InputError(f"line {self.parser.CurrentLineNumber}: {reason}")

    def refuse_doctype(self, root: str, *_: object) -> None:
        self.check_is_sbml(root)
        raise self.fault("SBML has no DOCTYPE, and entities are not expanded; remove it")

    def start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        self.open_tags.append(tag)
        self.elements += 1
        if len(self.open_tags) > MAX_XML_DEPTH:
            raise self.fault(f"the XML is nested more than {MAX_XML_DEPTH} deep")
        if self.elements > MAX_XML_ELEMENTS:
            raise self.fault(f"the file has more than {MAX_XML_ELEMENTS:,} XML elements")
        if self.commentary_depth or tag in COMMENTARY:
            self.commentary_depth += 1
        elif len(self.open_tags) == 1:
            self.check_root(tag, attributes)
        else:
            self.check_size(tag)
            if namespace in (VERSION_1, VERSION_2):
                self.find_missing(namespace, tag, attributes)
            for qualified_name in (name, *attributes):
                self.check_package(qualified_name.rpartition(" ")[0])
            if tag != "model":  # its id is never used, and is often a whole title
                for attribute in NAMING_ATTRIBUTES:
                    self.check_name(attributes.get(attribute, ""))
            if len(attributes.get("formula", "")) > MAX_FORMULA_ATTRIBUTE:
                raise self.fault(f"a formula has more than {MAX_FORMULA_ATTRIBUTE:,} characters")
            if tag in HOLD_TEXT:
                self.start_token(attributes)
            elif tag == "sep":
                self.token.append("|")

    def text(self, content: str) -> None:
        if self.commentary_depth:
            return
        if self.open_tags[-1] in HOLD_TEXT:
            self.token.append(content)
        elif not content.isspace():
            raise self.fault(
                f"<{shortened(self.open_tags[-1])}> holds stray text, {quoted(content.strip())}; "
                "in math, a number needs <cn> and a name <ci>"
            )

    def end(self, _: str) -> None:
        tag = self.open_tags.pop()
        if self.commentary_depth:
            self.commentary_depth -= 1
        elif tag == "cn":
            self.check_number([part.strip() for part in "".join(self.token).split("|")])
        elif tag == "ci":
            self.check_name("".join(self.token).strip())

    def find_missing(self, namespace: str, tag: str, attributes: dict[str, str]) -> None:
        missing = {
            attribute: value
            for attribute, value in DEFAULTS.get(tag, {}).items()
            if attribute not in attributes and (attribute, namespace) != ("fast", VERSION_2)
        }
        if missing and (found := TAG_NAME.match(self.content, self.parser.CurrentByteIndex)):
            self.missing[found.end()] = missing

    def check_is_sbml(self, root: str) -> None:
        if root != "sbml":
            raise self.fault(f"this is not SBML: it begins with <{shortened(root)}>")

    def check_root(self, tag: str, attributes: dict[str, str]) -> None:
        self.check_is_sbml(tag)
        if attributes.get("level", "").strip() not in ("1", "2", "3"):
            raise self.fault(
                f"the SBML level is {shortened(attributes.get('level', 'not stated'))}; "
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

    def check_name(self, name: str) -> None:
        if len(name) > limits.MAX_NAME_CHARACTERS:
            raise self.fault(
                f"the id {quoted(name)} has more than {limits.MAX_NAME_CHARACTERS} characters"
            )

    def check_package(self, namespace: str) -> None:
        """Judge a package where it is first used: many tools declare ones that they never use."""
        if namespace in self.seen_namespaces:
            return
        self.seen_namespaces.add(namespace)
        if CORE.fullmatch(namespace):
            return
        found = PACKAGE.fullmatch(namespace)
        package = found[1] if found else namespace
        if namespace in self.required_packages or package in PACKAGE_ADVICE:
            advice = PACKAGE_ADVICE.get(package, "export the model as core SBML")
            raise self.fault(f"the SBML package {quoted(package)} is not supported; {advice}")
        self.findings.append(notes.package_left_out(package))

    def start_token(self, attributes: dict[str, str]) -> None:
        if attributes.get("base", "10").strip() != "10":
            raise self.fault("a number is not in base 10; write it as a decimal")
        if (symbol := attributes.get("definitionURL", "")).startswith(RANDOM_DRAW):
            raise self.fault(
                f"the random draw {quoted(symbol.removeprefix(RANDOM_DRAW))} is not supported; "
                "replace it by a parameter or a formula"
            )
        self.token, self.number_type = [], attributes.get("type", "real")

    def check_number(self, parts: list[str]) -> None:
        patterns, shown = NUMBER_PARTS.get(self.number_type, [DECIMAL]), quoted(" ".join(parts))
        if len(parts) != len(patterns) or not all(map(re.fullmatch, patterns, parts)):
            raise self.fault(f"{shown} is not a valid {shortened(self.number_type)} number")
        if self.number_type == "integer" and abs(float(parts[0])) > LARGEST_INTEGER:
            raise self.fault(f'{shown} is too large for an SBML integer; remove type="integer"')


def note_annotations(model: Element, findings: list[Finding]) -> None:
    """Point out annotations in which another tool may keep part of the dynamics.

    Any unknown annotation of a reaction or event counts, and a telling one of anything else.
    """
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
        findings.append(notes.annotation_ignored("", list(map(title, found))))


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
