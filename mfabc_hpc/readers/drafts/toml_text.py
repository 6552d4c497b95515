"""Lines of TOML, in which a user's text stays text."""

import re
from collections.abc import Mapping

from mfabc_hpc.common.wording import filled, printable, quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula_text import format_number


def comment(text: str, bullet: str = "") -> str:
    return filled(text, f"# {bullet}", "#")


def entry(key: str, value: object, remark: str = "") -> str:
    name = key if re.fullmatch(r"[\w-]+", key, re.ASCII) else literal(key)
    return f"{name} = {literal(value)}" + (f"  # {printable(remark)}" if remark else "")


def literal(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return format_number(value)
    if isinstance(value, str):
        if re.search("[\ud800-\udfff]", value):
            raise InputError(f"{quoted(value)} is not Unicode, so a run file cannot hold it")
        return f'"{"".join(map(_escaped, value))}"'
    if isinstance(value, Mapping):
        return f"{{ {', '.join(entry(*item) for item in value.items())} }}" if value else "{}"
    return f"[{', '.join(map(literal, value))}]" if isinstance(value, list) else str(value)


def _escaped(character: str) -> str:
    """By its code, since the run file's reader takes any other backslash in a path as typed."""
    if character.isprintable() and character not in '"\\':
        return character
    return f"\\u{code:04X}" if (code := ord(character)) < 0x10000 else f"\\U{code:08X}"
