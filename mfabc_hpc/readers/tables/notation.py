"""Numbers, labels and times as people write them in a table's cells.

A number may have either decimal mark, and a missing one is NaN. A time may be written as `5`,
`5 min`, `t=5`, `Day 2` or `1:30:00`, or stand within a name.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from mfabc_hpc.model.formula_text import format_number

Cell = str | float  # one entry of a table, and no living cell

_MISSING = frozenset((
    "", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "nd", "n.d.", "null", "none", "missing",
    "-", "--", "—", ".", "?", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#null!",
))  # fmt: skip
_SWAP_MARKS = str.maketrans(".,", ",.")
_MINUS_SIGNS = str.maketrans("−–", "--")
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,'’ ]*(?:e[-+]?\d+)? ?%?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,'’ ])\d{3}(?:\1\d{3})*(?:\.\d*)?")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

_Times = TypeVar("_Times", float, np.ndarray)

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
CLOCK = "h:mm:ss"  # in place of a unit, for a time that is counted in seconds

HOW_TO_STATE_STEADY = (
    "for cells in a steady state, set model.steady_state = true and give them the time 0, "
    "or give a time by which they have settled"
)

_SPELLINGS = {
    "ms": "ms|msec",
    "s": "s|sec|secs|second|seconds",
    "min": "m|min|mins|minute|minutes|'|′",
    "h": "h|hr|hrs|hour|hours|hpi|hpf",
    "d": "d|day|days|dpi|dpf",
}
_UNIT_OF = {word: unit for unit, words in _SPELLINGS.items() for word in words.split("|")}
_UNITS = "|".join(sorted(_UNIT_OF, key=len, reverse=True))
_LEAD = "timepoint|time point|time|tp|t|day|hour"
_TIME = re.compile(
    # 0_5h may mean half an hour, and 5M is a concentration.
    rf"(?<![^\W_])(?<!\d[.,:])(?<!\b0_)(?<!_0_)(?:(?P<lead>{_LEAD})[ _]?[=:]? ?)?"
    r"(?P<number>(?:(?<![^=])-)?\d+(?:[.,]\d+)?)"
    rf"(?:[ _]?(?P<open>[(\[])?(?!(?-i:M)\b)(?P<unit>{_UNITS})(?(open)[)\]]))?(?![^\W_]|[.,:]\d)",
    re.IGNORECASE,
)
_CLOCK_TIME = re.compile(r"(-?)(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_MAY_BE_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_PADDING = " _-:;,.'"
_LONGEST_NAME = 250


def as_cell(value: object) -> Cell:
    """An array's item. What is not a number is judged as text."""
    if type(value) is float:
        return value
    if type(value) is int:
        return float(value) if value.bit_length() < 1000 else math.inf
    if isinstance(value, timedelta):
        return WrittenTime(value / timedelta(seconds=1), CLOCK).cell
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


def written(label: Cell) -> str:
    return label if isinstance(label, str) else format_number(label)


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


class WrittenTime(NamedTuple):
    """`rest` is what else the text says, such as `WT` in `WT 5 min`."""

    value: float
    unit: str | None = None
    rest: str = ""

    @property
    def cell(self) -> str | float:
        """A form that reads back the same, whichever the table's decimal mark."""
        if self.unit == CLOCK:
            minutes, microseconds = divmod(round(abs(self.value) * 1e6), 60_000_000)
            clock = f"{minutes // 60}:{minutes % 60:02}:{microseconds / 1e6:09.6f}"
            return ("-" if self.value < 0 else "") + clock.rstrip("0").removesuffix(".")
        number = np.format_float_positional(self.value, trim="-")
        return f"{number} {self.unit}" if self.unit else self.value


@lru_cache(maxsize=4096)
def find_time(text: str) -> WrittenTime | None:
    """The one time in a text. Among other words it needs a unit, or a `t` before it."""
    text = " ".join(unicodedata.normalize("NFKC", text).replace("−", "-").split())
    text = "".join(filter(str.isprintable, text)).removeprefix("'")
    if len(text) > _LONGEST_NAME:
        return None
    if clock := _CLOCK_TIME.fullmatch(text):
        seconds = 3600 * int(clock[2]) + 60 * int(clock[3]) + float(clock[4])
        return WrittenTime(-seconds if clock[1] else seconds, CLOCK)
    found = list(_TIME.finditer(text))
    found = [each for each in found if each["unit"]] or [
        each for each in found if each["lead"] or each[0] == text
    ]
    if len(found) != 1 or _MAY_BE_THOUSANDS.fullmatch(found[0]["number"]):
        return None
    (match,) = found
    unit = _UNIT_OF.get((match["unit"] or match["lead"] or "").lower())
    rest = f"{text[: match.start()].strip(_PADDING)} {text[match.end() :].strip(_PADDING)}"
    value = float(match["number"].replace(",", "."))
    return WrittenTime(value, unit, rest.replace("( )", "").strip())


def means_steady_state(cell: Cell) -> bool:
    """Whether what stands in place of a time says that the cells had settled."""
    return _tidy(str(cell)) in ("inf", "+inf", "infinity", "∞", "ss", "steady", "steady state")


def unit_in_title(title: str) -> str | None:
    words = re.findall(r"[^\W_]+", title.lower())
    units = {_UNIT_OF[word] for word in words if word in _UNIT_OF}
    return units.pop() if len(units) == 1 else None


def are_serial_numbers(times: Sequence[WrittenTime]) -> bool:
    """Whether they may only count treatments or repeats, as T1, T2 and T3 do."""
    values = sorted({time.value for time in times})
    return not any(time.unit for time in times) and values == list(range(1, len(values) + 1))


def converted(value: _Times, unit: str | None, to_unit: str | None) -> _Times:
    if unit is None or to_unit is None or unit == to_unit:
        return value
    return value * SECONDS_IN.get(unit, 1.0) / SECONDS_IN[to_unit]
