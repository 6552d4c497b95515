"""A sampler's declared state as named arrays, and back."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def to_arrays(record: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """A field of a nested record is named by its path. A field that is None is left out."""
    arrays: dict[str, np.ndarray] = {}
    for name in _field_names(record):
        value = getattr(record, name)
        if _field_names(value):
            arrays |= to_arrays(value, f"{prefix}{name}/")
        elif value is not None:
            arrays[prefix + name] = np.asarray(value)
    return arrays


def from_arrays(like: Record, arrays: Mapping[str, np.ndarray], prefix: str = "") -> Record:
    """A record of the same type as `like`. Only a field that is None there may be missing."""
    values = {}
    for name in _field_names(like):
        old = getattr(like, name)
        if _field_names(old):
            values[name] = from_arrays(old, arrays, f"{prefix}{name}/")
        elif old is not None or prefix + name in arrays:
            array = arrays[prefix + name]
            values[name] = array if array.ndim else array.item()
    return type(like)(**values)


def _field_names(value: Any) -> list[str]:
    if is_dataclass(value):
        return [field.name for field in fields(value)]
    return getattr(value, "_fields", [])
