"""Creating chain files, with all their space reserved.

HDF5 does not survive a full disk. So it lays a file out in memory, and plain system calls
reserve the space and write that structure. From then on only values change.
"""

import errno
import io
import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mfabc_hpc import __version__
from mfabc_hpc.engines.outcomes import STORED
from mfabc_hpc.runtime.storage.chain_format import (
    COUNTER,
    COUNTER_TYPE,
    FORMAT_VERSION,
    FileSet,
    Part,
    RunHeader,
    header_text,
)
from mfabc_hpc.runtime.storage.files import where_offered, writing

LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "h5py", "mpi4py")


def create_main_file(path: Path, files: FileSet, ranks: int) -> None:
    """Create what will be `chains.h5`: the header, and the chains or a view of their parts."""
    header = files.header
    with _new_file(path, files, first_chain=0) as file:
        file.attrs["driver"] = np.bytes_(files.driver)
        file["header"] = np.bytes_(header_text(header))
        file["provenance"] = np.bytes_(json.dumps(_provenance(files.driver, ranks)))
        ends = [(chains.start, chains.stop) for chains in files.shares]
        file["parts"] = np.array(ends, "<i8").reshape(-1, 2)
        if files.shares:
            _join_parts(file, files)
        else:
            _allocate_columns(file, header, header.chains)
        if "steps/outcome" in header.columns:
            names = [outcome.name.lower() for outcome in STORED]
            file["steps/outcome"].attrs["names"] = np.array(names, "S")


def create_part_file(folder: Path, files: FileSet, part: Part) -> None:
    """Create the file for one rank's chains."""
    with _new_file(folder / part.name, files, part.chains.start) as file:
        _allocate_columns(file, files.header, len(part.chains))


def write_at(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    """Write all the data at this offset, which one system call may not do."""
    while (written := os.pwrite(descriptor, data, offset)) < len(data):
        data, offset = data[written:], offset + written


@contextmanager
def _new_file(path: Path, files: FileSet, first_chain: int) -> Iterator[h5py.File]:
    image = _SparseImage()
    with h5py.File(image, "w", libver=("earliest", "v110")) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["generation"] = np.bytes_(files.generation)
        file.attrs["first_chain"] = first_chain
        file[COUNTER] = np.zeros((), COUNTER_TYPE)
        yield file
    # Where a file system has no fallocate, the C library stands in for it, and reads the file.
    with writing(path, image.size), path.open("x+b", buffering=0) as target:
        _reserve(target.fileno(), image.size)
        for offset, data in image.pieces:
            write_at(target.fileno(), data, offset)


def _allocate_columns(file: h5py.File, header: RunHeader, chains: int) -> None:
    for column, kind in header.columns.items():
        properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        file.create_dataset(column, (chains, header.rows), kind, dcpl=properties)


def _join_parts(file: h5py.File, files: FileSet) -> None:
    rows = files.header.rows
    for column, kind in files.header.columns.items():
        view = h5py.VirtualLayout((files.header.chains, rows), kind)
        for part in files.parts:
            source = h5py.VirtualSource(part.name, column, (len(part.chains), rows), kind)
            view[part.chains.start : part.chains.stop] = source
        # Other programs get this value, and no error, in place of a missing part.
        fill = np.nan if np.dtype(kind).kind == "f" else np.iinfo(kind).max
        file.create_virtual_dataset(column, view, fillvalue=fill)


def _reserve(descriptor: int, size: int) -> None:
    # A request that cannot be met would fill the disk for everyone before it failed.
    with where_offered():
        disk = os.fstatvfs(descriptor)
        if disk.f_blocks and size > disk.f_bfree * disk.f_frsize:
            raise OSError(errno.ENOSPC, "")
    os.ftruncate(descriptor, size)
    if hasattr(os, "posix_fallocate"):
        with where_offered():
            os.posix_fallocate(descriptor, 0, size)


def _provenance(driver: str, ranks: int) -> dict[str, Any]:
    versions = {
        "mfabc-hpc": __version__,
        "python": sys.version.split()[0],
        "hdf5": h5py.version.hdf5_version,
        **{name: _library_version(name) for name in LIBRARIES},
    }
    created = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    return {"created": created, "driver": driver, "ranks": ranks, "versions": versions}


def _library_version(name: str) -> str | None:
    """A library's version, without the delay of importing it or `importlib.metadata`."""
    if name in sys.modules:
        return sys.modules[name].__version__
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        return None
    records = Path(spec.origin).parents[1].glob(f"{name}-*.dist-info")
    return next((record.stem.removeprefix(f"{name}-") for record in records), None)


class _SparseImage(io.RawIOBase):
    """A file in memory that keeps only the bytes that were written to it."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = 0
        self.position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def write(self, data: Any) -> int:
        piece = bytes(data)
        self.pieces.append((self.position, piece))
        self.position += len(piece)
        self.size = max(self.size, self.position)
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        start, stop = self.position, self.position + len(buffer)
        content = bytearray(len(buffer))
        for offset, piece in self.pieces:
            low, high = max(start, offset), min(stop, offset + len(piece))
            if low < high:
                content[low - start : high - start] = piece[low - offset : high - offset]
        memoryview(buffer).cast("B")[:] = content
        self.position = stop
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        return self.size
