"""Times as people write them: `5`, `5 min`, `t=5`, `Day 2`, `1:30:00`, or within a name."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

_Times = TypeVar("_Times", float, np.ndarray)

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
CLOCK = "h:mm:ss"  # in place of a unit, for a time that is counted in seconds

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
_CLOCK_TIME = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}")
_PADDING = " _-:;,.'"
_LONGEST_NAME = 250


class WrittenTime(NamedTuple):
    """`rest` is what else the text says, such as `WT` in `WT 5 min`."""

    value: float
    unit: str | None = None
    rest: str = ""

    @property
    def cell(self) -> str | float:
        """A form that reads back the same, whichever the table's decimal mark."""
        if self.unit == CLOCK:
            minutes, seconds = divmod(self.value, 60)
            clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
            return clock.removesuffix(".000")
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
        return WrittenTime(3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]), CLOCK)
    found = list(_TIME.finditer(text))
    found = [each for each in found if each["unit"]] or [
        each for each in found if each["lead"] or each[0] == text
    ]
    if len(found) != 1 or _GROUPED.fullmatch(found[0]["number"]):
        return None
    (match,) = found
    unit = _UNIT_OF.get((match["unit"] or match["lead"] or "").lower())
    rest = f"{text[: match.start()].strip(_PADDING)} {text[match.end() :].strip(_PADDING)}"
    value = float(match["number"].replace(",", "."))
    return WrittenTime(value, unit, rest.replace("( )", "").strip())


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
