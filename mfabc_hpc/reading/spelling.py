"""The other ways in which people write a choice or a number."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress

_SEPARATORS = re.compile(r"[\s_\-‐‑–—−]")


def same_word(word: str, known: Iterable[str]) -> str | None:
    """The known word that differs from this one only in case, spaces, `_` and dashes."""
    return {_bare(each): each for each in known}.get(_bare(word))


def _bare(word: str) -> str:
    return _SEPARATORS.sub("", word).casefold()


def unquoted(text: str) -> int | float | str:
    """The number or the truth value that a text spells, or else the text."""
    for read in (int, float):  # a float would round a large seed
        with suppress(ValueError):
            return read(text.replace("−", "-"))
    return {"true": True, "false": False}.get(text.strip().casefold(), text)
