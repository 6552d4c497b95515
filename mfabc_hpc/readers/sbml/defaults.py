"""Fills in the attributes that level 3 requires and that many writers leave out."""

import re
from xml.parsers import expat

from mfabc_hpc.readers.sbml.inspection import COMMENTARY
from mfabc_hpc.readers.sbml.places import some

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


def with_defaults(text: str, notes: list[str]) -> str:
    """Well-formed XML with the missing attributes written in. Its lines keep their numbers."""
    content = text.encode()
    parser = expat.ParserCreate(namespace_separator=" ")
    pieces: list[bytes] = []
    filled: dict[str, None] = {}
    copied = commentary_depth = 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal copied, commentary_depth
        namespace, _, tag = name.rpartition(" ")
        if commentary_depth or tag in COMMENTARY:
            commentary_depth += 1
        elif namespace in (VERSION_1, VERSION_2):
            missing = {
                attribute: value
                for attribute, value in DEFAULTS.get(tag, {}).items()
                if attribute not in attributes and (attribute, namespace) != ("fast", VERSION_2)
            }
            if missing and (found := TAG_NAME.match(content, parser.CurrentByteIndex)):
                written = "".join(f' {attribute}="{value}"' for attribute, value in missing.items())
                pieces.extend((content[copied : found.end()], written.encode()))
                copied = found.end()
                filled.update(dict.fromkeys(missing))

    def end(_: str) -> None:
        nonlocal commentary_depth
        commentary_depth = max(commentary_depth - 1, 0)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.Parse(content, True)
    if filled:
        notes.append(
            "The SBML file leaves out attributes that level 3 requires, so level 2's defaults "
            f"are assumed for {some(list(filled), most=12)}."
        )
    return b"".join((*pieces, content[copied:])).decode()
