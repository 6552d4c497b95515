"""The numbers in a table's cells, with either decimal mark. A missing one is NaN."""

import math
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

from mfabc_hpc.readers.tables.sheets import Cell

_MISSING = frozenset((
    "", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "nd", "n.d.", "null", "none", "missing",
    "-", "--", "—", ".", "?", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#null!",
))  # fmt: skip
_SWAP_MARKS = str.maketrans(".,", ",.")
_MINUS_SIGNS = str.maketrans("−–", "--")
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,'’ ]*(?:e[-+]?\d+)? ?%?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,'’ ])\d{3}(?:\1\d{3})*(?:\.\d*)?")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def as_cell(value: object) -> Cell:
    """An array's item. What is not a number is judged as text."""
    if type(value) is float:
        return value
    if type(value) is int:
        return float(value) if value.bit_length() < 1000 else math.inf
    return "" if value is None else str(value)


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).translate(_MINUS_SIGNS)
    # Spreadsheets mark a number as text by '12 or ="12".
    return text.strip().lstrip("'=").strip('"').casefold()


def is_missing(cell: Cell) -> bool:
    return _tidy(cell) in _MISSING if isinstance(cell, str) else math.isnan(cell)


def is_numeric(cell: Cell) -> bool:
    """Whether it looks like a number, whichever the decimal mark."""
    if not isinstance(cell, str):
        return not math.isnan(cell)
    # The first test spares the tidying of a million names.
    return not "a" <= cell[:1].lower() <= "z" and bool(_NUMERIC.fullmatch(_tidy(cell)))


def is_text(cell: Cell) -> bool:
    return not (is_numeric(cell) or is_missing(cell))


def as_label(cell: Cell) -> Cell:
    """A cell that names a group: a number however it is spelt, trimmed text, or "" if missing."""
    if not isinstance(cell, str):
        return "" if math.isnan(cell) else float(cell)
    if is_numeric(cell):
        with suppress(ValueError):
            return read_number(cell, proven_decimal_mark(cell) or ".")
    return " ".join(cell.split()).removeprefix("'")


def reads_either_way(text: str) -> bool:
    """Whether its one mark may be decimal or may group thousands, as in 1,234."""
    return bool(_EITHER_WAY.fullmatch(_tidy(text)))


def proven_decimal_mark(text: str) -> str | None:
    last = max(".,", key=text.rfind)
    if last not in text or not is_numeric(text) or reads_either_way(text):
        return None
    return last if text.count(last) == 1 else last.translate(_SWAP_MARKS)


def read_number(cell: Cell, decimal: str) -> float:
    """Raises ValueError for a cell that is neither a number nor missing."""
    if not isinstance(cell, str):
        return cell
    if "_" in cell:  # Python would take 1_2 for 12
        raise ValueError(cell)
    try:
        return float(cell if decimal == "." else cell.translate(_SWAP_MARKS))
    except ValueError:
        return _read_unusual(cell, decimal)


@lru_cache(maxsize=256)
def _read_unusual(text: str, decimal: str) -> float:
    text = _tidy(text)
    if text in _MISSING:
        return math.nan
    if decimal == ",":
        text = text.translate(_SWAP_MARKS)
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    return float(text)
