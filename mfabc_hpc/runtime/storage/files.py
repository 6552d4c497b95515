"""The names of a run's files, and writes that a kill cannot leave half done."""

import errno
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mfabc_hpc.errors import InputError, MfabcError, argument

CHAINS = "chains.h5"
PARTS = "chains.parts"
CHECKPOINT = "checkpoint.npz"
PROGRESS = "progress.json"
SUMMARY = "summary.json"
PLAN = "sweep.json"
LOCK = ".lock"
TEMPORARY_SUFFIX = ".mfabc-tmp"

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
BAD_PLACE = (
    errno.EACCES,
    errno.EEXIST,
    errno.EISDIR,
    errno.ELOOP,
    errno.ENAMETOOLONG,
    errno.ENOENT,
    errno.ENOTDIR,
    errno.EPERM,
    errno.EROFS,
)


def holds_run(folder: Path) -> bool:
    """Whether a run has begun in this folder."""
    return any(os.path.lexists(Path(folder, name)) for name in (CHECKPOINT, CHAINS))


@contextmanager
def writing(path: Path, size: int | None = None) -> Iterator[None]:
    """Turn the system's failure to write `path` into a message for the user."""
    try:
        yield
    except OSError as error:
        path = _final_name(path)
        cause = os.strerror(error.errno).lower() if error.errno else str(error)
        if error.errno in NO_ROOM:
            need = f", which needs {size / 1e6:,.1f} MB" if size else ""
            raise MfabcError(
                f"{path}: there is no room on the disk for this file{need} ({cause}). "
                "Free some space or move the folder; a run then continues with "
                f"{argument('resume', True)}."
            ) from None
        if error.errno in BAD_PLACE:
            raise InputError(
                f"{path}: cannot write here ({cause}). Choose a folder that you can write to."
            ) from None
        raise MfabcError(f"{path}: writing failed ({cause}).") from None


@contextmanager
def where_offered() -> Iterator[None]:
    """Pass over a call that this file system lacks. Any other failure is raised."""
    try:
        yield
    except OSError as error:
        if error.errno not in NOT_OFFERED:
            raise


def make_folder(folder: Path) -> None:
    if os.path.lexists(folder) and not os.path.isdir(folder):  # noqa: PTH112 (never raises)
        raise InputError(f"{folder}: this is not a folder. Choose another name for the output.")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)


def temporary_name(path: Path, token: str) -> Path:
    """The hidden name under which a file is written, before it takes its place."""
    return path.with_name(f".{path.name[:40]}.{token}{TEMPORARY_SUFFIX}")


def _final_name(path: Path) -> Path:
    is_temporary = path.name.endswith(TEMPORARY_SUFFIX)
    return path.with_name(path.name[1:].rsplit(".", 2)[0]) if is_temporary else path


def new_token() -> str:
    return os.urandom(6).hex()


def write_atomically(path: Path, data: bytes, *, durable: bool = True) -> None:
    """Replace a file, so that readers see the old or the new. A durable one outlives power cuts."""
    path = Path(path)
    temporary = temporary_name(path, new_token())
    with writing(path):
        try:
            with temporary.open("xb") as file:
                file.write(data)
                file.flush()
                if durable:
                    with where_offered():
                        os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            discard(temporary)
    if durable:
        sync_folder(path.parent)


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, (json.dumps(value, indent=2, allow_nan=False) + "\n").encode())


def read_json(path: Path, newest_version: int) -> dict[str, Any] | None:
    """A versioned JSON file of ours, or None where there is none."""
    try:
        content = json.loads(path.read_bytes())
        check_version(path, content["format_version"], newest_version)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: this file is damaged, or mfabc did not write it.") from None
    return content


def check_version(path: Path, version: int, newest: int) -> None:
    """Refuse a file that a later release wrote."""
    if version > newest:
        raise InputError(
            f"{path}: this file has format version {version}, and this mfabc reads versions up "
            f"to {newest}. Upgrade mfabc-hpc."
        )


def sync_folder(folder: Path) -> None:
    """Make new names durable, on the file systems that offer it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def discard(path: Path) -> None:
    """Remove a file, if that can be done."""
    with suppress(OSError):
        path.unlink()
