"""Pieces of messages."""

import textwrap
from collections.abc import Iterable, Sequence

TEXT_WIDTH = 100


def printable(text: str) -> str:
    """One line, with nothing that a terminal would obey or fail to encode."""
    return "".join(char if char.isprintable() else "?" for char in " ".join(text.split()))


def filled(text: str, lead: str = "", indent: str = "") -> str:
    """In lines that keep names and paths whole. `indent` begins each line after the first."""
    return textwrap.fill(
        printable(text),
        TEXT_WIDTH,
        initial_indent=lead,
        subsequent_indent=indent.ljust(len(lead)),
        break_on_hyphens=False,
        break_long_words=False,
    )


_LONGEST_QUOTE = 60
_LONGEST_LIST = 8


def shortened(text: str, length: int = _LONGEST_QUOTE) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def quoted(value: object) -> str:
    """A short form of any value, with control characters escaped."""
    if isinstance(value, str):
        return repr(shortened(value))
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    if isinstance(value, bool):
        return str(value).lower()
    return shortened(repr(value)).replace("\n", " ")


def as_text_cell(text: str) -> str:
    """Text for a CSV cell. An apostrophe keeps a spreadsheet from running it as a formula."""
    return "'" + text if text.startswith(tuple("=+-@\t\r")) else text


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 rank" and "2 ranks"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def listed(items: Sequence[object], most: int = _LONGEST_LIST) -> str:
    """The first few items, and how many more there are."""
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def joined(items: Sequence[str]) -> str:
    """All of them, as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def listed_names(names: Iterable[object]) -> str:
    return listed([quoted(name) for name in names])


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that this one is likely a misspelling of."""
    from difflib import get_close_matches

    folded = {name.casefold()[:_LONGEST_QUOTE]: name for name in known}
    matches = get_close_matches(word.casefold()[:_LONGEST_QUOTE], folded, n=1)
    return folded[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the likely one, or else the known ones."""
    names = list(known)
    if (match := closest(word, names)) is not None:
        return f"; did you mean {quoted(match)}?"
    return f"; expected one of {listed([quoted(name) for name in names], 20)}" if names else ""
