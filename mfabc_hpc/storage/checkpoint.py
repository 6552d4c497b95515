"""All that a run needs to go on, in one file that is replaced whole."""

import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.record import from_record, to_record
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.storage.files import CHECKPOINT, check_version, write_atomically, writing
from mfabc_hpc.storage.migrations import state_from_format_1

FORMAT_VERSION = 2
CONTENTS = "contents.json"


@dataclass(frozen=True)
class Checkpoint:
    """`state` is the sampler's, at the moment when the chain file held `rows` rows for good."""

    problem: Problem
    rows: int
    state: dict[str, np.ndarray]


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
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
        if contents["format_version"] == 1:
            state = state_from_format_1(problem, state)
        return Checkpoint(problem, contents["rows"], state)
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
    """The member is read whole first, so that its checksum is tested before it is parsed."""
    return np.lib.format.read_array(io.BytesIO(archive.read(_member_name(key))), allow_pickle=False)
