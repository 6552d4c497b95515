"""Machine code, kept on disk between jobs.

An entry is named by a hash of all that shapes it, appears by an atomic rename, and carries a
checksum. So jobs that race write the same bytes, and a damaged entry is compiled again. A cache
that cannot be written costs time and nothing else.
"""

import hashlib
import marshal
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.garbage import without_garbage_collection

PACKAGE = Path(__file__).parents[2]
_CHECKSUM_BYTES = hashlib.sha256().digest_size

# What this process holds. Rank 0 passes its entries on, so the others need not touch the disk.
in_memory: dict[str, bytes] = {}
_outside: dict[Callable[..., object], str] = {}


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    key = hashlib.sha256(_source_hash() + description.encode(errors="replace")).hexdigest()
    if key not in in_memory:
        code = _read(key)
        if code is None:
            with doing("compiling"), without_garbage_collection():
                code = build()
            _write(key, code)
        in_memory[key] = code
    return in_memory[key]


def note_source(function: Callable[..., object]) -> None:
    """Remember a compiled function that lies outside the package, such as a user's own score."""
    path = Path(function.__code__.co_filename)
    if PACKAGE not in path.parents:
        source = path.read_bytes() if path.is_file() else marshal.dumps(function.__code__)
        _outside[function] = hashlib.sha256(source).hexdigest()


def identity_of(function: Callable[..., object]) -> str:
    """What tells this function's code from any other's, beside the package's sources."""
    if function not in _outside:  # one that is only ever bound need not be marked as compiled
        note_source(function)
    sources = sorted(set(_outside.values())) if function in _outside else []
    return f"{function.__module__}.{function.__qualname__}{sources}"


def _folder() -> Path | None:
    if chosen := os.environ.get("MFABC_CACHE"):
        return Path(chosen)
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(base, "mfabc-hpc") if Path(base).is_absolute() else None


@cache
def _source_hash() -> bytes:
    """Of the whole package, since a constant or a record in any file may shape the code."""
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _read(key: str) -> bytes | None:
    if folder := _folder():
        with suppress(OSError):
            entry = (folder / key).read_bytes()
            checksum, code = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
            if hashlib.sha256(code).digest() == checksum:
                return code
    return None


def _write(key: str, code: bytes) -> None:
    if folder := _folder():
        draft = folder / f"{key}.{uuid.uuid4().hex}"
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            try:
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                draft.replace(folder / key)
            finally:
                draft.unlink(missing_ok=True)
