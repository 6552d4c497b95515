"""The checks that libsbml lacks, made before it sees a file.

libsbml expands entities, overflows its stack on deep XML, reads the number "1,5" as 1, and passes
over stray text and foreign elements in silence.
"""

import re
from collections import Counter
from xml.parsers import expat

from mfabc_hpc.common import limits
from mfabc_hpc.common.wording import quoted, shortened
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import MAX_DEPTH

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


class Inspection:
    """One streaming pass over the XML, which stops at the first fault."""

    def __init__(self, notes: list[str]) -> None:
        self.notes = notes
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

    def run(self, text: str) -> None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            raise InputError(f"line {error.lineno}: not well-formed XML: {cause}") from None

    def fault(self, reason: str) -> InputError:
        return InputError(f"line {self.parser.CurrentLineNumber}: {reason}")

    def refuse_doctype(self, root: str, *_: object) -> None:
        self.check_is_sbml(root)
        raise self.fault("SBML has no DOCTYPE, and entities are not expanded; remove it")

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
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
        self.notes.append(f"The optional SBML package {quoted(package)} is left out.")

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
