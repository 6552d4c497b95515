"""All that a run needs to go on, in one file that is replaced whole."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.record import from_record, to_record
from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime.storage.files import CHECKPOINT, check_version, write_atomically, writing
from mfabc_hpc.runtime.storage.migrations import migrate_state

FORMAT_VERSION = 3
CONTENTS = "contents.json"
Record = TypeVar("Record")


@dataclass(frozen=True)
class Checkpoint:
    """The sampler's `state`, at the moment when the chain file held `rows` rows for good."""

    problem: Problem
    rows: int
    state: dict[str, np.ndarray]
    is_restarted: bool = False  # the state that an earlier release stored could not be used


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Replace the folder's checkpoint."""
    contents = {
        "format_version": FORMAT_VERSION,
        "problem": to_record(checkpoint.problem),
        "rows": int(checkpoint.rows),
        "state": list(checkpoint.state),
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(CONTENTS, json.dumps(contents))
        for key, value in checkpoint.state.items():
            with archive.open(_member_name(key), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)
    write_atomically(Path(folder, CHECKPOINT), buffer.getvalue())


def load_checkpoint(folder: Path) -> Checkpoint | None:
    """The folder's checkpoint in today's format, or None if it has none."""
    path = Path(folder, CHECKPOINT)
    try:
        data = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            contents = json.loads(archive.read(CONTENTS))
            check_version(path, contents["format_version"], FORMAT_VERSION)
            state = {key: _read_array(archive, key) for key in contents["state"]}
        problem = from_record(contents["problem"])
        if (migrated := migrate_state(problem, state, contents["format_version"])) is None:
            return Checkpoint(problem, 0, {}, is_restarted=True)
        return Checkpoint(problem, contents["rows"], migrated)
    except (zipfile.BadZipFile, OSError, EOFError, RuntimeError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{path}: this checkpoint is damaged. Restore it from a copy, or run again in a new "
            "folder: the same seed gives the same chains."
        ) from None


def remove_checkpoint(folder: Path) -> None:
    path = Path(folder, CHECKPOINT)
    with writing(path):
        path.unlink(missing_ok=True)


def _member_name(key: str) -> str:
    return f"state/{key}.npy"


def _read_array(archive: zipfile.ZipFile, key: str) -> np.ndarray:
    """Read one array. Its member is read whole first, so that its checksum is tested."""
    return np.lib.format.read_array(io.BytesIO(archive.read(_member_name(key))), allow_pickle=False)


def to_arrays(record: Any, prefix: str = "") -> dict[str, np.ndarray]:
    """A sampler's state as arrays, named by the paths of its fields. None is left out."""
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
