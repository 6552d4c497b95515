"""What a user passes in Python, as what a TOML file would give."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfabc_hpc.errors import InputError

SOURCE_KEYS = ("file", "table")  # of the data or an input; a frame may stand for either
_DEEPEST_TABLE = 8


def plain(value: Any, place: str, depth: int = 0) -> Any:
    """A copy, in which mappings, arrays, frames, numpy scalars and paths are built-in values."""
    if depth > _DEEPEST_TABLE:
        raise InputError(f"{place}: the tables are nested too deeply")
    if is_frame(value):
        return {"table": _columns_of(value)}
    if isinstance(value, Mapping):
        table = {}
        for key, item in value.items():
            if is_frame(item) and key in SOURCE_KEYS:
                table["table"] = _columns_of(item)
            elif key == "time" and getattr(item, "dtype", None) == np.float32:
                table[key] = np.asarray(item).astype(str).astype(float).tolist()  # 0.9 stays 0.9
            elif item is not None:
                table[str(key) if isinstance(key, str) else key] = plain(item, place, depth + 1)
        return table
    if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
        value = _as_times(np.asarray(value))
    elif hasattr(value, "tolist"):
        value = value.tolist()
    elif _is_of(value, "polars", "Series"):
        value = _polars_items(value)
    if isinstance(value, list | tuple | range):
        return [item if type(item) is float else plain(item, place, depth + 1) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def is_frame(value: object) -> bool:
    kinds = ("pandas", "DataFrame"), ("polars", "DataFrame"), ("polars", "LazyFrame")
    return any(_is_of(value, *kind) for kind in kinds)


def _is_of(value: object, library: str, kind: str) -> bool:
    module = sys.modules.get(library)  # whoever has such a value has imported it
    return module is not None and isinstance(value, getattr(module, kind))


def _as_times(array: np.ndarray) -> Any:
    """Durations as `timedelta`s, and dates as text. numpy would give nanoseconds as integers."""
    if array.dtype == "timedelta64[ns]":
        array = array + np.timedelta64(500, "ns")  # so that they are rounded, and not cut
    return array.astype("timedelta64[us]" if array.dtype.kind == "m" else str).tolist()


def _polars_items(series: Any) -> list:
    if str(series.dtype) == "Float32":  # so that 0.1 stays 0.1
        return [None if text is None else float(text) for text in series.cast(str)]
    return series.to_list()


def _columns_of(frame: Any) -> dict[str, list]:
    """The named levels of a pandas index are columns too, unless the frame has them already."""
    if not _is_of(frame, "pandas", "DataFrame"):
        return {series.name: _polars_items(series) for series in frame.lazy().collect()}
    levels = [
        (name, frame.index.get_level_values(level).to_series())
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    columns: dict[str, list] = {}
    for label, column in (*levels, *frame.items()):
        title = _title_of(label, frame.columns)
        while title in columns:
            title += " "  # the reader trims titles, and so sees the repeat as it would in a file
        columns[title] = _items_of(column)
    return columns


def _title_of(label: object, labels: Any) -> str:
    """Several rows of titles, as `groupby(...).agg` gives, are joined into one."""
    if not isinstance(label, tuple):
        return str(label)
    *outer, inner = label
    is_n = inner in ("count", "size") and (*outer, "mean") in labels
    return " ".join(map(str, (*outer, "n" if is_n else inner))).strip()


def _items_of(column: Any) -> list:
    """With None for whatever is missing."""
    items: list[Any]
    if str(column.dtype).lower() in ("float16", "float32"):
        items = [float(text) for text in column.to_numpy(column.dtype.type, na_value=0).astype(str)]
    else:  # above, 0.1 stays 0.1, where widening would make it 0.10000000149
        items = column.tolist()
    if column.dtype == object:
        items = [each.item() if getattr(each, "shape", None) == () else each for each in items]
    for row in column.isna().to_numpy().nonzero()[0].tolist():
        items[row] = None
    return items
