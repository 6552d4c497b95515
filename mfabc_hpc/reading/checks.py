"""Small checks of a value's type and range, which combine into a schema.

A check returns the value in its proper type, or raises `Faults`. They are written out here
because importing a validation library would slow every launch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from mfabc_hpc.problem.formula_text import is_name
from mfabc_hpc.problem.limits import MAX_NAME_CHARACTERS
from mfabc_hpc.problem.wording import quoted, shortened, suggestion

Check = Callable[[Any], Any]
_MOST_FAULTS = 5


class Faults(Exception):
    """What is wrong with a value: the keys that lead to each fault, and its cause."""

    def __init__(self, found: list[tuple[tuple[str, ...], str]]) -> None:
        self.found = found[:_MOST_FAULTS]

    def lines(self) -> list[str]:
        return [f"{'.'.join(keys)}: {cause}" if keys else cause for keys, cause in self.found]


def _fault(cause: str) -> Faults:
    return Faults([((), cause)])


def _must_be(expected: str, value: object) -> Faults:
    return _fault(f"must be {expected}, not {quoted(value)}")


def of_type(kind: type, expected: str) -> Check:
    def check(value: object) -> object:
        if not isinstance(value, kind):
            raise _must_be(expected, value)
        return value

    return check


text = of_type(str, "text in quotes")
flag = of_type(bool, "true or false")
_any_table = of_type(dict, "a table")
_any_list = of_type(list, "a list")


def name(value: object) -> str:
    if not isinstance(value, str) or not is_name(value) or len(value) > MAX_NAME_CHARACTERS:
        raise _fault(
            f"a name has at most {MAX_NAME_CHARACTERS} letters, digits and _, "
            "and does not begin with a digit"
        )
    return value


def label(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise _must_be("one line of text", value)
    return value


def bound(value: object) -> float:
    """A number that may be infinite."""
    if isinstance(value, int) and not isinstance(value, bool) and value.bit_length() < 1000:
        return float(value)
    if not isinstance(value, float) or math.isnan(value):
        raise _must_be("a number without quotes" if isinstance(value, str) else "a number", value)
    return value


def number(
    above: float = -math.inf,
    least: float = -math.inf,
    most: float = math.inf,
    below: float = math.inf,
) -> Check:
    def check(given: object) -> float:
        value = bound(given)
        for holds, expected in (
            (math.isfinite(value), "a finite number"),
            (value > above, f"above {above:g}"),
            (value >= least, f"at least {least:g}"),
            (value <= most, f"at most {most:g}"),
            (value < below, f"below {below:g}"),
        ):
            if not holds:
                raise _must_be(expected, given)
        return value

    return check


def whole(least: int, most: int) -> Check:
    def check(given: object) -> int:
        value = int(given) if isinstance(given, float) and given.is_integer() else given
        if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
            raise _must_be(f"a whole number from {least} to {most:,}", given)
        return value

    return check


def choice(*options: str) -> Check:
    def check(value: object) -> object:
        if value not in options:
            advice = suggestion(value if isinstance(value, str) else "", options)
            raise _fault(f"{quoted(value)} is not a choice{advice}")
        return value

    return check


def either(kind: type, of_that_kind: Check, otherwise: Check) -> Check:
    """Choose by the value's type, so that a fault is reported once and not for each choice."""
    return lambda value: (of_that_kind if isinstance(value, kind) else otherwise)(value)


def list_of(item: Check, most: int, least: int = 0) -> Check:
    def check(items: Any) -> list[Any]:
        _check_length(_any_list(items), least, most)
        return list(_each((index, item, value) for index, value in enumerate(items)).values())

    return check


def named(key: Check, item: Check, most: int, least: int = 0) -> Check:
    """A table whose keys the user chooses."""

    def check(items: Any) -> dict[str, Any]:
        _check_length(_any_table(items), least, most)
        _each((each, key, each) for each in items)
        return _each((each, item, value) for each, value in items.items())

    return check


def table(
    fields: Mapping[str, Check],
    required: Collection[str] = (),
    homes: Mapping[str, str] | None = None,
) -> Check:
    """A table with fixed keys. `homes` says where the keys of other tables belong."""

    def check(items: Any) -> dict[str, Any]:
        for key in _any_table(items):
            if key not in fields:
                advice = suggestion(str(key), fields)
                if homes and key in homes:
                    advice = f"; it belongs {homes[key]}"
                raise _fault(f"unknown key {quoted(key)}{advice}")
        if missing := [key for key in required if key not in items]:
            raise Faults([((key,), "is missing") for key in missing])
        return _each((key, fields[key], value) for key, value in items.items())

    return check


def _check_length(items: Collection[object], least: int, most: int) -> None:
    if least == most != len(items):
        raise _fault(f"needs {least} entries, not {len(items)}")
    if len(items) < least:
        raise _fault("is empty")
    if len(items) > most:
        raise _fault(f"has more than the limit of {most:,} entries")


def _each(entries: Iterable[tuple[Any, Check, object]]) -> dict[Any, Any]:
    """Check values by their keys, and report the first few faults together."""
    checked = {}
    found: list[tuple[tuple[str, ...], str]] = []
    for key, check, value in entries:
        try:
            checked[key] = check(value)
        except Faults as faults:
            shown = shortened(str(key)) if str(key).isprintable() else quoted(key)
            found += [((shown, *keys), cause) for keys, cause in faults.found]
            if len(found) >= _MOST_FAULTS:
                break
    if found:
        raise Faults(found)
    return checked
