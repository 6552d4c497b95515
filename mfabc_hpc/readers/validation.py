"""The types that a schema is declared with, and the check of a value against one.

msgspec checks types and ranges. By itself it stops at one fault, and names neither the value nor
a key that the user chose, so `checked` hands it one value and one rule at a time.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, Union, get_args, get_origin

from msgspec import NODEFAULT, UNSET, Meta, ValidationError, convert, defstruct, structs

from mfabc_hpc.common.limits import MAX_NAME_CHARACTERS
from mfabc_hpc.common.wording import listed_names, quoted, shortened, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula_text import is_name

_SEPARATORS = re.compile(r"[\s_\-‐‑–—−]")
_MOST_FAULTS = 5
_RANGE_WORDS = {"gt": "above", "ge": "at least", "le": "at most", "lt": "below"}
_fields = cache(structs.fields)


def _rule(fault: str, holds: Callable[[Any], Any] | None = None, **limits: Any) -> Meta:
    """Limits for msgspec, a test for what it cannot express, and the words for failing either."""
    return Meta(extra={"fault": fault, "holds": holds}, **limits)


def _must_be(expected: str, holds: Callable[[Any], Any] | None = None, **limits: Any) -> Meta:
    return _rule(f"must be {expected}, not {{value}}", holds, **limits)


def _is_one_line(text: str) -> bool:
    """Persian and some emoji need the zero-width joiners, which Python does not call printable."""
    visible = text.replace("\u200c", "").replace("\u200d", "")
    return bool(visible.strip()) and visible.isprintable()


_NAMING = f"at most {MAX_NAME_CHARACTERS} letters, digits and _, and does not begin with a digit"
NAME: Any = Annotated[str, _rule(f"a name has {_NAMING}", is_name, max_length=MAX_NAME_CHARACTERS)]
TEXT: Any = Annotated[str, _must_be("text in quotes")]
LABEL: Any = Annotated[str, _must_be("one line of text", _is_one_line)]
FLAG: Any = Annotated[bool, _must_be("true or false")]
ANY_LIST: Any = Annotated[list, _must_be("a list")]
BOUND: Any = Annotated[float, _must_be("a number", lambda value: not math.isnan(value))]


def number(**limits: Any) -> Any:
    """A finite number, within the limits `gt`, `ge`, `le` and `lt`."""
    rules = [_must_be(f"{_RANGE_WORDS[key]} {at:g}", **{key: at}) for key, at in limits.items()]
    return Annotated[BOUND, _must_be("a finite number", math.isfinite), *rules]


def whole(least: int, most: int) -> Any:
    return Annotated[int, _must_be(f"a whole number from {least} to {most:,}", ge=least, le=most)]


def choice(options: Collection[str]) -> Any:
    """One of the words that `options` holds at the time of the check, so a registry may grow."""
    rule = Meta(extra={"options": lambda: list(options)}, extra_json_schema={"enum": list(options)})
    return Annotated[str, rule]


def list_of(item: Any, most: int, least: int = 0) -> Any:
    return Annotated[list[item], _must_be("a list"), *_length_rules(least, most)]


def named(key: Any, item: Any, most: int, least: int = 0) -> Any:
    """A table whose keys the user chooses."""
    return Annotated[dict[key, item], _must_be("a table"), *_length_rules(least, most)]


def table(title: str, keys: Mapping[str, tuple[Any, str]], required: Collection[str] = ()) -> Any:
    """A table with fixed keys, each with its type and its description."""
    fields = [
        (key, Annotated[kind, Meta(description=text)], NODEFAULT if key in required else UNSET)
        for key, (kind, text) in keys.items()
    ]
    struct = defstruct(title, fields, kw_only=True, forbid_unknown_fields=True)
    return Annotated[struct, _must_be("a table")]


def _length_rules(least: int, most: int) -> list[Meta]:
    too_few = f"needs {least} entries, but is {{value}}" if least > 1 else "is empty"
    too_many = too_few if least == most else f"has more than the limit of {most:,} entries"
    return [_rule(too_few, min_length=least), _rule(too_many, max_length=most)]


def checked(value: Any, kind: Any, homes: Mapping[str, str], place: str = "") -> Any:
    """The value as plain data of the proper types. `homes` says where misplaced keys belong."""
    members = _members(kind)
    takes_numbers = any(each.plain_type in (int, float, bool) for each in members)
    takes_text = any(each.plain_type is str and not each.options for each in members)
    if isinstance(value, str) and takes_numbers and not takes_text:
        value = unquoted(value)
    # Choosing by the value's type reports a fault once, and not for each member.
    meant = list if isinstance(value, Set) else type(value)
    member = next((each for each in members if issubclass(meant, each.plain_type)), members[-1])
    if member.options:
        return _chosen(value, member.options(), takes_numbers, place)
    for rule in member.rules:
        converted = _converted(value, rule, place)
    base = member.base
    if get_origin(base) is list:
        entries = [(index, item, get_args(base)[0]) for index, item in enumerate(value)]
        return list(_each(entries, homes, place).values())
    if get_origin(base) is dict:
        key_kind, item_kind = get_args(base)
        keys = _each([(key, key, key_kind) for key in value], homes, place)
        if len(set(keys.values())) < len(keys):
            raise InputError(f"{place}: two of {listed_names(keys)} are spellings of one key")
        return _each([(keys[key], item, item_kind) for key, item in value.items()], homes, place)
    return _checked_table(value, base, homes, place) if isinstance(value, dict) else converted


class _Member:
    """One of the types of a union, taken apart."""

    def __init__(self, kind: Any) -> None:
        self.base, *notes = get_args(kind)
        is_table = hasattr(self.base, "__struct_fields__")
        self.plain_type = dict if is_table else get_origin(self.base) or self.base
        self.rules = [Annotated[self.plain_type, note] for note in notes if note.extra]
        self.options = notes[0].extra.get("options")


@cache
def _members(kind: Any) -> list[_Member]:
    """A number comes last, where it takes both integers and floats."""
    inner = kind.__origin__ if get_origin(kind) is Annotated else kind
    members = map(_Member, get_args(inner) if get_origin(inner) is Union else [kind])
    return sorted(members, key=lambda member: member.plain_type in (int, float))


def _converted(given: Any, kind: Any, place: str) -> Any:
    rule = kind.__metadata__[0].extra
    value = None if isinstance(given, Set) else given  # msgspec would list a set, in any order
    if isinstance(given, float):  # 1e6 is a whole number, and msgspec takes no subclass of float
        value = int(given) if kind.__origin__ is int and given.is_integer() else float(given)
    with suppress(ValidationError, UnicodeError):
        value = convert(value, kind)
        if not rule["holds"] or rule["holds"](value):
            return value
    raise InputError(f"{place}: {rule['fault'].format(value=quoted(given))}")


def _chosen(value: Any, options: list[str], takes_numbers: bool, place: str) -> str:
    word = value if isinstance(value, str) else ""
    if option := same_word(word, options):
        return option
    if takes_numbers:
        expected = f"a number or {listed_names(options)}"
        raise InputError(f"{place}: must be {expected}, not {quoted(value)}")
    raise InputError(f"{place}: {quoted(value)} is not a choice{suggestion(word, options)}")


def _checked_table(items: dict, struct: Any, homes: Mapping[str, str], place: str) -> dict:
    kinds = struct.__annotations__
    for key in items:
        if key not in kinds:
            is_misplaced = key in homes and "." not in place
            advice = f"; it belongs {homes[key]}" if is_misplaced else suggestion(str(key), kinds)
            raise InputError(f"{place}: unknown key {quoted(key)}{advice}".removeprefix(": "))
    required = [field.name for field in _fields(struct) if field.required]
    if missing := [key for key in required if key not in items]:
        raise InputError("\n".join(f"{place}.{key}: is missing".lstrip(".") for key in missing))
    return _each([(key, item, kinds[key]) for key, item in items.items()], homes, place)


def _each(entries: list[tuple[Any, Any, Any]], homes: Mapping[str, str], place: str) -> dict:
    """Check values by their keys, and report the first few faults together."""
    values = {}
    faults: list[str] = []
    for key, value, kind in entries:
        shown = shortened(str(key)) if str(key).isprintable() else quoted(key)
        try:
            values[key] = checked(value, kind, homes, f"{place}.{shown}" if place else shown)
        except InputError as error:
            faults += str(error).split("\n")
            if len(faults) >= _MOST_FAULTS:
                break
    if faults:
        raise InputError("\n".join(faults[:_MOST_FAULTS]))
    return values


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
