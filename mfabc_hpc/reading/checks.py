"""The types that a schema is declared with, and the check of a value against one.

msgspec checks types and ranges. By itself it stops at one fault, and names neither the value nor
a key that the user chose, so `checked` hands it one value and one rule at a time.
"""

import math
from collections.abc import Callable, Collection, Mapping, Set
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, Union, get_args, get_origin

from msgspec import NODEFAULT, UNSET, Meta, ValidationError, convert, defstruct, structs

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.formula_text import is_name
from mfabc_hpc.problem.limits import MAX_NAME_CHARACTERS
from mfabc_hpc.problem.wording import quoted, shortened, suggestion

_MOST_FAULTS = 5
_RANGE_WORDS = {"gt": "above", "ge": "at least", "le": "at most", "lt": "below"}
_fields = cache(structs.fields)


def _rule(fault: str, holds: Callable[[Any], Any] | None = None, **limits: Any) -> Meta:
    """Limits for msgspec, a test for what it cannot express, and the words for failing either."""
    return Meta(extra={"fault": fault, "holds": holds}, **limits)


def _must_be(expected: str, holds: Callable[[Any], Any] | None = None, **limits: Any) -> Meta:
    return _rule(f"must be {expected}, not {{value}}", holds, **limits)


_NAMING = f"at most {MAX_NAME_CHARACTERS} letters, digits and _, and does not begin with a digit"
NAME: Any = Annotated[str, _rule(f"a name has {_NAMING}", is_name, max_length=MAX_NAME_CHARACTERS)]
TEXT: Any = Annotated[str, _must_be("text in quotes")]
LABEL: Any = Annotated[str, _must_be("one line of text", lambda s: s.strip() and s.isprintable())]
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
    base, plain_type, rules = _alternative_for(value, kind)
    converted = value
    for rule in rules:
        if rule.extra and "options" in rule.extra:
            converted = _chosen(value, rule.extra["options"](), place)
        elif rule.extra:
            converted = _converted(value, Annotated[plain_type, rule], rule.extra, place)
    if get_origin(base) is list:
        entries = [(index, item, get_args(base)[0]) for index, item in enumerate(value)]
        return list(_each(entries, homes, place).values())
    if get_origin(base) is dict:
        key_kind, item_kind = get_args(base)
        _each([(key, key, key_kind) for key in value], homes, place)
        return _each([(key, item, item_kind) for key, item in value.items()], homes, place)
    return _checked_table(value, base, homes, place) if plain_type is dict else converted


def _alternative_for(value: Any, kind: Any) -> tuple[Any, type, list[Meta]]:
    """Choose in a union by the value's type, or else its last member, to report a fault once."""
    inner = kind.__origin__ if get_origin(kind) is Annotated else kind
    for member in get_args(inner) if get_origin(inner) is Union else [kind]:
        base, *rules = get_args(member)
        plain_type = dict if hasattr(base, "__struct_fields__") else get_origin(base) or base
        if isinstance(value, plain_type):
            break
    return base, plain_type, rules


def _converted(given: Any, kind: Any, rule: Mapping[str, Any], place: str) -> Any:
    value = None if isinstance(given, Set) else given  # msgspec would list a set, in any order
    if isinstance(given, float):  # 1e6 is a whole number, and msgspec takes no subclass of float
        value = int(given) if kind.__origin__ is int and given.is_integer() else float(given)
    with suppress(ValidationError, UnicodeError):
        value = convert(value, kind)
        if not rule["holds"] or rule["holds"](value):
            return value
    raise InputError(f"{place}: {rule['fault'].format(value=quoted(given))}")


def _chosen(value: Any, options: list[str], place: str) -> str:
    if value not in options:
        advice = suggestion(value if isinstance(value, str) else "", options)
        raise InputError(f"{place}: {quoted(value)} is not a choice{advice}")
    return value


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
