"""Where things are in `chains.h5` and its part files, and how they are read and checked."""

from __future__ import annotations

import json
import os
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.record import from_record, to_record
from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime.storage.files import CHAINS, PARTS, check_version

FORMAT_VERSION = 2  # format 1 has no nuisance columns
COUNTER = "rows_written"
COUNTER_TYPE = "<i8"
BLOCK_VALUES = 1 << 21  # how many are read at once, which bounds a reader's memory


@dataclass(frozen=True)
class RunHeader:
    """What a chain file says of itself. Every column has the shape (chains, rows).

    `epsilon` is the value in use, where the problem may say "auto", and None if there is none.
    `screen_leak` is likewise the value in use, and None where there is no screen.
    Weighted draws are stored as one chain with no burn-in. `nuisance` names the quantities
    that were drawn beside the parameters, such as the size of a batch effect.
    """

    problem: Problem
    epsilon: float | None
    screen_leak: float | None
    chains: int
    rows: int
    burn_in_rows: int
    nuisance: tuple[str, ...] = ()

    @property
    def nuisance_columns(self) -> dict[str, str]:
        """Each name's dataset. They are numbered, since a name may hold any text of a user's."""
        return {name: f"nuisance/{number}" for number, name in enumerate(self.nuisance)}

    @property
    def columns(self) -> dict[str, str]:
        """The path and the numpy type of each dataset."""
        method = self.problem.method
        columns = {
            f"chains/{parameter.name}": "<i4" if parameter.prior == "integer" else "<f8"
            for parameter in self.problem.parameters
        }
        columns[f"steps/{method.column}"] = "<f8"
        if self.screen_leak is not None:
            columns["steps/screen_distance"] = "<f8"
        if method.has_chains:
            columns["steps/outcome"] = "u1"
        else:
            columns["steps/weight"] = "<f8"
        return columns | dict.fromkeys(self.nuisance_columns.values(), "<f8")


@dataclass(frozen=True)
class Part:
    """A file that holds some of the chains. `name` is relative to the run's folder."""

    name: str
    chains: range


@dataclass(frozen=True)
class FileSet:
    """One set of files. Its random `generation` tells them from those of any other set.

    `shares` has the chains of each part file, and is empty where `chains.h5` holds them all.
    """

    header: RunHeader
    generation: str
    driver: str
    shares: tuple[range, ...]

    @property
    def parts(self) -> list[Part]:
        if not self.shares:
            return [Part(CHAINS, range(self.header.chains))]
        return [
            Part(f"{PARTS}/{self.generation}-{chains.start}.h5", chains) for chains in self.shares
        ]


@dataclass(frozen=True)
class StoredChains:
    """The files of a folder, as they were found."""

    folder: Path
    files: FileSet
    rows_written: int
    provenance: dict[str, Any]

    @classmethod
    def find(cls, folder: Path) -> StoredChains:
        path = folder / CHAINS
        with open_for_reading(path) as file:
            check_version(path, int(file.attrs["format_version"]), FORMAT_VERSION)
            fields = json.loads(file["header"][()])
            fields["problem"] = from_record(fields["problem"])
            fields["nuisance"] = tuple(fields.get("nuisance", ()))
            header = RunHeader(**fields)
            files = FileSet(
                header,
                generation=file.attrs["generation"].decode(),
                driver=file.attrs["driver"].decode(),
                shares=tuple(range(*ends) for ends in file["parts"][()].tolist()),
            )
            rows_written = int(file[COUNTER][()])
            if not 0 <= rows_written <= header.rows:
                raise ValueError(f"it counts {rows_written} rows of {header.rows}")
            return cls(folder, files, rows_written, json.loads(file["provenance"][()]))

    @property
    def header(self) -> RunHeader:
        return self.files.header

    @property
    def name(self) -> str:
        return str(self.folder / CHAINS)

    def check(self, part: Part, counted_rows: int) -> None:
        header = self.files.header
        with self._open(part) as file:
            for column, kind in header.columns.items():
                if (file[column].shape, file[column].dtype) != (
                    (len(part.chains), header.rows),
                    np.dtype(kind),
                ):
                    raise ValueError(f"/{column} has the wrong shape or type")
            if (rows := int(file[COUNTER][()])) < counted_rows:
                raise InputError(
                    f"{self.folder / part.name}: this file holds {rows:,} rows, and the run has "
                    f"written {counted_rows:,}. Copy the whole folder again, or resume the run."
                )

    def read(self, column: str, chains: range, rows: range) -> np.ndarray:
        """Read the parts themselves, since a virtual dataset hides a missing one."""
        values = np.empty((len(chains), len(rows)), self.files.header.columns[column])
        for part in self.files.parts:
            first, stop = max(chains.start, part.chains.start), min(chains.stop, part.chains.stop)
            if first < stop and rows:
                with self._open(part) as file:
                    file[column].read_direct(
                        values[first - chains.start : stop - chains.start],
                        np.s_[
                            first - part.chains.start : stop - part.chains.start,
                            rows.start : rows[-1] + 1 : rows.step if len(rows) > 1 else 1,
                        ],
                    )
        return values

    def is_blank(self, chains: range, row: int) -> bool:
        """Whether any of the chains has only zeros here, as in a row that was never written."""
        values = [
            self.read(name, chains, range(row, row + 1)) for name in self.files.header.columns
        ]
        return not np.hstack(values).any(axis=1).all()

    @contextmanager
    def _open(self, part: Part) -> Iterator[h5py.File]:
        path = self.folder / part.name
        with open_for_reading(path) as file:
            identity = (file.attrs["generation"].decode(), file.attrs["first_chain"])
            if identity != (self.files.generation, part.chains.start):
                raise InputError(
                    f"{path}: this file belongs to another run or to other chains, or was "
                    "replaced while it was being read."
                )
            yield file


def header_text(header: RunHeader) -> str:
    fields = {**vars(header), "problem": to_record(header.problem)}
    return json.dumps(fields, allow_nan=False, default=lambda number: number.item())


def row_blocks(rows: range, chains: int) -> Iterator[range]:
    """Cut `rows` so that a block of that many chains fits easily in memory."""
    length = max(1, BLOCK_VALUES // max(1, chains))
    return (rows[start : start + length] for start in range(0, len(rows), length))


@contextmanager
def open_for_reading(path: Path) -> Iterator[h5py.File]:
    """Take no lock, and turn whatever is wrong with the file into a message."""
    try:
        with _open_unlocked(path) as file:
            yield file
    except FileNotFoundError:
        raise InputError(
            f"{path}: this file is missing. A run needs {CHAINS} and all of {PARTS}/, if it has "
            "one: copy or move its folder whole."
        ) from None
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, AttributeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"{path}: cannot be read ({os.strerror(error.errno)}).") from None
        raise InputError(
            f"{path}: this file is cut short or damaged, or mfabc did not write it ({error})."
        ) from None


@contextmanager
def _open_unlocked(path: Path) -> Iterator[h5py.File]:
    with ExitStack() as opened:
        try:
            file = h5py.File(path, "r", locking=False)
        except (OSError, ValueError, AttributeError) as error:
            # HDF5 lacks the setting before 1.10.7 and in 1.12.0, and will not change it for a file
            # that this process has open. Through a Python file it is slower, but takes no lock.
            if "locking" not in str(error):
                raise
            file = _open_stream(opened.enter_context(path.open("rb", buffering=0)))
        yield opened.enter_context(file)


def _open_stream(stream: BinaryIO) -> h5py.File:
    try:
        return h5py.File(stream, "r")
    except Exception as error:
        # h5py's frames hold a property list that refers to the stream. If the error were kept to
        # the end, HDF5 would free that list after Python has gone, and crash.
        traceback.clear_frames(error.__traceback__)
        raise
