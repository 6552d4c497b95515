"""Machine code, kept on disk between jobs.

An entry is named by a hash of all that shapes it, appears by an atomic rename, and carries a
checksum. So jobs that race write the same bytes, and a damaged entry is compiled again. A cache
that cannot be written costs time and nothing else. One that other users can write is not used,
since its entries are run.
"""

import hashlib
import marshal
import os
import stat
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.garbage import without_garbage_collection
from mfabc_hpc.findings.runtime import unsafe_cache

PACKAGE = Path(__file__).parents[2]
_CHECKSUM_BYTES = hashlib.sha256().digest_size

# What this process holds. Rank 0 passes its entries on, so the others need not touch the disk.
in_memory: dict[str, bytes] = {}
_outside: dict[Callable[..., object], str] = {}  # hashes of sources outside the package
_adopted_hash: bytes | None = None
_may_warn = True


def cached(description: str, build: Callable[[], bytes]) -> bytes:
    """The code that `description` names, from memory, from the disk, or else from `build`."""
    key = hashlib.sha256(source_hash() + description.encode(errors="replace")).hexdigest()
    if key not in in_memory:
        code = _read(key)
        if code is None:
            with doing("compiling"), without_garbage_collection():
                code = build()
            _write(key, code)
        in_memory[key] = code
    return in_memory[key]


def source_hash() -> bytes:
    """The part of every key that stands for the package's sources."""
    return _adopted_hash or _source_hash()


def adopt_source_hash(digest: bytes, is_first: bool) -> None:
    """Take the hash from a job's first rank, which alone reads the sources and gives warnings."""
    global _adopted_hash, _may_warn
    _adopted_hash, _may_warn = digest, _may_warn and is_first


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
    """Where entries are kept, or None where there is no safe place."""
    global _may_warn
    if chosen := os.environ.get("MFABC_CACHE"):
        folder = Path(chosen)
    else:
        base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        folder = Path(base, "mfabc-hpc")
        if not folder.is_absolute():
            return None
    with suppress(OSError):  # It may not have been made yet.
        if _others_can_write(folder.stat()):
            if _may_warn:
                _may_warn = False
                print(f"Warning: {unsafe_cache(str(folder)).message}", file=sys.stderr, flush=True)
            return None
    return folder


def _others_can_write(status: os.stat_result) -> bool:
    is_trusted_owner = status.st_uid in (os.geteuid(), 0)
    return not is_trusted_owner or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


@cache
def _source_hash() -> bytes:
    """Hash the whole package, since a constant or a record in any file may shape the code."""
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _read(key: str) -> bytes | None:
    if folder := _folder():
        with suppress(OSError), (folder / key).open("rb") as file:
            # It may date from a time when the folder was open to others.
            if _others_can_write(os.fstat(file.fileno())):
                return None
            entry = file.read()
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
                draft.touch(mode=0o644)
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                draft.replace(folder / key)
            finally:
                draft.unlink(missing_ok=True)
