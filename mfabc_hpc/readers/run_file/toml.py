"""A run file's text as plain nested tables, and the files that it names."""

import re
import tomllib
from typing import Any

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings import run_file as notes
from mfabc_hpc.readers.files import decode

_QUOTED_PATH = re.compile(r'(\b(?:file|sbml)[ \t]*=[ \t]*")([^"\n]*)')
_PATH_BACKSLASH = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})")
_CODE_BLOCK = re.compile(r"(\s*+)```\w*(.*\n)```\s*", re.DOTALL)
_MOST_KEY_PARTS = 32
# tomllib takes quadratic time in the number of a dotted key's parts.
_DEEP_KEY = re.compile(
    rf"""\.(?:[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.){{{_MOST_KEY_PARTS}}}"""
)


def parse_run_file(content: bytes, place: str, findings: list[Finding]) -> dict[str, Any]:
    """The tables of a run file, however an editor or a web page has left its text."""
    text, code_page = decode(content, place)
    if block := _CODE_BLOCK.fullmatch(text):  # copied from a page together with its fence
        text = block[1] + block[2]
    # A Windows path is taken as typed, although TOML would read "data\table.csv" with a tab.
    text = _QUOTED_PATH.sub(lambda match: match[1] + _PATH_BACKSLASH.sub("/", match[2]), text)
    try:
        tables = parse_toml(text)
    except ValueError as error:
        raise InputError(f"{place}: not valid TOML: {error}{_advice(text, str(error))}") from None
    if code_page and not repr(tables).isascii():
        findings.append(notes.code_page_assumed(place, code_page))
    return tables


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, or raise ValueError."""
    if _DEEP_KEY.search(text):
        raise ValueError(f"a key has more than {_MOST_KEY_PARTS} parts")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except tomllib.TOMLDecodeError:
        # Text pasted from a web page or a word processor has these, which only strings allow.
        plain = text.translate(str.maketrans("\u00a0\u202f“”„‘’−", '  """\'\'-'))
        if plain == text:
            raise
        return parse_toml(plain)


def _advice(text: str, message: str) -> str:
    position = re.search(r"line (\d+), column (\d+)", message)
    if not position:
        return ""
    line = text.split("\n")[int(position[1]) - 1]
    rest = line[int(position[2]) - 1 :]
    advice = f": {quoted(line.strip())}"
    if not rest[:1].isascii() and "=" in rest:
        return advice + '; a key with other letters than A to Z needs quotes, as in "λ" = 1'
    if message.startswith("Invalid value"):
        return advice + "; text and formulas need quotes, and true and false are in lower case"
    return advice
