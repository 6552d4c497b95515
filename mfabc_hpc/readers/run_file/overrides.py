"""Changes to a run file's tables: `key.path=value` strings, or a dictionary."""

import re
from collections.abc import Iterable, Mapping, Sized
from typing import Any

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError, argument, spelt
from mfabc_hpc.readers.python_values import SOURCE_KEYS, is_frame, plain
from mfabc_hpc.readers.run_file.toml import parse_toml

_KEY = r"""(?:"[^"]*"|'[^']*'|[^."'=\s]+)"""
_DOTTED_KEY = re.compile(rf"\s*({_KEY}(?:\.{_KEY})*)\s*")
_OVERRIDE = re.compile(rf"{_DOTTED_KEY.pattern}=(.*)", re.DOTALL)
# The other keys of such a table depend on this one, so none of the old ones may linger.
_KINDS_OF_TABLE = ("prior", "distribution")
_MOST_LEVELS = 8


def has_any(overrides: Any) -> bool:
    """Whether there is anything to apply. A pandas series has no truth value of its own."""
    return overrides is not None and not (isinstance(overrides, Sized) and len(overrides) == 0)


def apply_overrides(tables: dict[str, Any], overrides: Any) -> None:
    """Change the tables in place, by a dictionary or by `key.path=value` strings."""
    if hasattr(overrides, "items"):  # a pandas series has them too
        for key, value in overrides.items():
            place = f"overrides[{quoted(key)}]"
            if not (isinstance(key, str) and _DOTTED_KEY.fullmatch(key)):
                raise InputError(f'{place}: expected a key such as "sampler.epsilon"')
            _merge(tables, _parts(key), value, place)
    elif isinstance(overrides, str):
        apply_override(tables, overrides)
    elif isinstance(overrides, Iterable):
        for each in overrides:
            apply_override(tables, each)
    elif overrides is not None:
        raise InputError(
            f'overrides: expected a dictionary, as in {{"seed": 2}}, not {quoted(overrides)}'
        )


def apply_override(tables: dict[str, Any], override: str) -> None:
    """Set one key. A number in the path picks an item of a list, counting from 0."""
    place = f"{argument('overrides')}{spelt(command='', python=':')} {quoted(override)}"
    match = _OVERRIDE.fullmatch(override) if isinstance(override, str) else None
    if not match:
        raise InputError(f"{place}: expected KEY=VALUE, as in sampler.epsilon=1")
    holder, index = _find(tables, keys := _parts(match[1]), place)
    if index in SOURCE_KEYS:
        _drop_source(holder, keys)
    holder[index] = _parse_value(match[2].strip())


def _merge(tables: dict[str, Any], keys: list[str], value: Any, place: str) -> None:
    """A dictionary changes only the keys that it names, and None removes a key."""
    if is_frame(value):
        value = plain(value, place)["table"]
        keys = [*(keys[:-1] if keys[-1] in SOURCE_KEYS else keys), "table"]
    holder, index = _find(tables, keys, place)
    if index in SOURCE_KEYS and value is not None:
        _drop_source(holder, keys)
    old = holder[index] if isinstance(holder, list) else holder.get(index)
    is_part = isinstance(value, Mapping) and isinstance(old, dict | list)
    if is_part and len(keys) < _MOST_LEVELS and not _is_whole(value):
        for key, item in value.items():
            _merge(tables, [*keys, str(key)], item, place)
    elif value is not None:
        holder[index] = plain(value, place)
    elif old is not None:
        del holder[index]


def _drop_source(holder: dict[str, Any], keys: list[str]) -> None:
    """A new file or frame takes the place of the old one, for the data or for an input."""
    if (keys[0], len(keys)) in (("data", 2), ("inputs", 3)):
        for key in SOURCE_KEYS:
            holder.pop(key, None)


def _is_whole(table: Mapping[Any, Any]) -> bool:
    return any(isinstance(table.get(key), str) for key in _KINDS_OF_TABLE)


def _parts(dotted_key: str) -> list[str]:
    return [key.strip("\"'") for key in re.findall(_KEY, dotted_key)]


def _find(tables: dict[str, Any], keys: list[str], place: str) -> tuple[Any, Any]:
    """The table or list that holds the last key, and the key or index there."""
    holder: Any = tables
    index: Any = None
    for depth, key in enumerate(keys):
        if depth:
            holder = holder[index] if isinstance(holder, list) else holder.setdefault(index, {})
        parent, index = ".".join(keys[:depth]), key
        if isinstance(holder, list):
            if key not in map(str, range(len(holder))):
                raise InputError(
                    f"{place}: {parent} is a list of {len(holder)}, numbered from 0, "
                    f"and has no item {quoted(key)}"
                )
            index = int(key)
        elif not isinstance(holder, dict):
            raise InputError(f"{place}: {parent} is {quoted(holder)}, not a table; set it whole")
    return holder, index


def _parse_value(text: str) -> object:
    try:
        parsed = parse_toml(f"value = {text}")
    except ValueError:
        # People write .5 and 1., which TOML does not take for numbers.
        return float(text) if re.fullmatch(r"-?(\.[0-9]+|[0-9]+\.)", text) else text
    return parsed["value"] if len(parsed) == 1 else text
