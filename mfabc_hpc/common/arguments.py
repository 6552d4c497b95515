"""The arguments of public functions, which may be numpy's numbers, as built-in values."""

import math
import os
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from mfabc_hpc.errors import InputError, argument


def whole_number(name: str, value: Any) -> int:
    """The argument as an int. A float with no fraction, such as 1e4, is accepted."""
    if type(value) is int:
        return value
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    if not (number := real_number(name, value)).is_integer():
        raise InputError(f"{argument(name)}: must be a whole number, not {number:g}")
    return int(number)


def path_of(name: str, value: Any, meaning: str = "a path") -> Path:
    """The argument as a path. `meaning` says in an error what was expected."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name}: must be {meaning}, not a {type(value).__name__}")
    return Path(value)


def real_number(name: str, value: Any) -> float:
    """The argument as a float, which may be infinite but not NaN."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise InputError(f"{argument(name)}: must be a number, not {repr(value)[:60]}")
    return float(value)
