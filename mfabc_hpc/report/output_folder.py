"""Putting the files of a result in place without losing any of the user's.

`reduction.json` lists the files that were written, with their checksums. A later reduction
replaces or removes only files that still match. Any other file in its way is renamed. Comparisons
and calibrations do the same, each with a record of its own.
"""

import hashlib
import itertools
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime.storage.files import make_folder, read_json, write_json, writing

RECORD = "reduction.json"
FORMAT_VERSION = 1


@contextmanager
def staging(out: Path) -> Iterator[Path]:
    """A hidden folder inside `out`, so that a failure leaves the last reduction whole."""
    make_folder(out)
    with writing(out), tempfile.TemporaryDirectory(prefix=".reduce-", dir=out) as name:
        yield Path(name)


def publish(
    staged: Path, out: Path, record: Mapping[str, object], record_name: str = RECORD
) -> tuple[list[Path], list[str]]:
    """Move the staged files into `out`. Returns them, and a sentence for each file set aside."""
    paths = sorted(path for path in staged.rglob("*") if path.is_file())
    checksums = {path.relative_to(staged).as_posix(): _checksum(path) for path in paths}
    content = {"format_version": FORMAT_VERSION, **record, "files": checksums}
    write_json(staged / record_name, content)

    names, replaceable = [*checksums, record_name], _written_earlier(out, record_name)
    for name in names:
        make_folder((out / name).parent)
    notes = []
    for name in names:
        if name not in replaceable and os.path.lexists(out / name):
            kept = _set_aside(out / name)
            notes.append(f"{out / name} was yours, or edited, so it is kept as {kept.name}.")
        (staged / name).replace(out / name)
    for name in replaceable.difference(names):
        (out / name).unlink(missing_ok=True)
    return [out / name for name in names], notes


def _written_earlier(out: Path, record_name: str) -> set[str]:
    """The files of the last reduction that nobody has changed since."""
    try:
        record = read_json(out / record_name, FORMAT_VERSION)
    except InputError:
        return set()
    if record is None or not isinstance(record.get("files"), dict):
        return set()
    return {record_name} | {
        name
        for name, checksum in record["files"].items()
        if _is_plain_file_within(out, name) and _checksum(out / name) == checksum
    }


def _is_plain_file_within(folder: Path, name: str) -> bool:
    relative = PurePosixPath(name)
    if relative.is_absolute() or ".." in relative.parts:
        return False
    return (folder / name).is_file() and not (folder / name).is_symlink()


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _set_aside(path: Path) -> Path:
    choices = (path.with_stem(f"{path.stem}.kept-{count}") for count in itertools.count(1))
    return path.rename(next(choice for choice in choices if not os.path.lexists(choice)))
