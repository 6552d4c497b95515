"""Getting values into a chain file that exists, and from there to other nodes and to the disk.

There are two drivers: a file for each rank, and one shared file. Failures are raised as OSError.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mfabc_hpc.errors import InputError, argument
from mfabc_hpc.runtime.storage.chain_creation import write_at
from mfabc_hpc.runtime.storage.chain_format import (
    COUNTER,
    COUNTER_TYPE,
    RunHeader,
    open_for_reading,
)
from mfabc_hpc.runtime.storage.files import where_offered

_LEAST_BYTES = 2**20  # to flush: a rank that writes little leaves a shared file system in peace


def choose_driver(requested: str, ranks: int) -> str:
    """Resolve "auto" to "mpio" or "serial", and check that the choice can be met."""
    is_parallel = h5py.get_config().mpi
    if requested not in ("auto", "mpio", "serial"):
        raise InputError(f"{argument('hdf5')}: {requested!r} is not one of auto, mpio and serial.")
    if requested == "mpio" and not is_parallel:
        raise InputError(
            f"{argument('hdf5', 'mpio')}: this h5py was built without MPI. "
            f"Use {argument('hdf5', 'serial')}, or build it with "
            "`CC=mpicc HDF5_MPI=ON pip install --force-reinstall --no-deps --no-binary h5py h5py`."
        )
    return "mpio" if is_parallel and ranks > 1 and requested != "serial" else "serial"


class OwnFile:
    """A file that one rank writes.

    Its datasets are plain arrays at fixed offsets, so values go straight there: HDF5 holds no lock
    on it, and no cache that a kill could lose.
    """

    def __init__(self, path: Path, header: RunHeader, holds_chains: bool = True) -> None:
        self.path = path
        self.rows = header.rows
        names = [COUNTER, *header.columns] if holds_chains else [COUNTER]
        with open_for_reading(path) as file:
            self.offsets = {name: file[name].id.get_offset() for name in names}
        self.descriptor = os.open(path, os.O_WRONLY)

    def write(self, column: str, first_row: int, values: np.ndarray) -> None:
        offset = self.offsets[column] + first_row * values.itemsize
        for chain in values:
            write_at(self.descriptor, np.ascontiguousarray(chain).view(np.uint8).data, offset)
            offset += self.rows * values.itemsize

    def count(self, rows: int) -> None:
        write_at(self.descriptor, np.array(rows, COUNTER_TYPE).tobytes(), self.offsets[COUNTER])

    def sync(self) -> None:
        with where_offered():
            os.fsync(self.descriptor)

    def close(self) -> None:
        os.close(self.descriptor)


class SharedFile:
    """A file that all ranks write through MPI-IO. Opening, `sync` and `close` are collective."""

    def __init__(self, path: Path, header: RunHeader, chains: range, communicator: Any) -> None:
        self.path = path
        self.chains = chains
        with _as_os_error():
            self.file = h5py.File(path, "r+", driver="mpio", comm=communicator)
            self.datasets = {name: self.file[name].id for name in (COUNTER, *header.columns)}
        self.descriptor = os.open(path, os.O_WRONLY)  # Only to publish what MPI-IO has written.

    def write(self, column: str, first_row: int, values: np.ndarray) -> None:
        dataset, values = self.datasets[column], np.ascontiguousarray(values)
        with _as_os_error():
            space = dataset.get_space()
            space.select_hyperslab((self.chains.start, first_row), values.shape)
            dataset.write(h5py.h5s.create_simple(values.shape), space, values)

    def count(self, rows: int) -> None:
        with _as_os_error():
            self.datasets[COUNTER].write(h5py.h5s.ALL, h5py.h5s.ALL, np.array(rows, COUNTER_TYPE))

    def sync(self) -> None:
        with _as_os_error():
            self.file.flush()

    def close(self) -> None:
        with _as_os_error():
            self.file.close()
        os.close(self.descriptor)


@contextmanager
def _as_os_error() -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise OSError(
            f"{error}; where MPI-IO is at fault, {argument('hdf5', 'serial')} avoids it"
        ) from None


def publish(descriptor: int) -> None:
    """Let other nodes read what this one has written. `descriptor` must be open for writing.

    An NFS client sends its writes in any order, and at the latest when a descriptor is closed.
    Where all readers see a write at once, as on a local disk or Lustre, this costs nothing.
    """
    os.close(os.dup(descriptor))


def _flush(path: Path) -> None:
    # On a descriptor of its own, so that a failure is still reported to the writer's sync.
    with suppress(OSError), path.open("rb") as file:
        os.fsync(file.fileno())


class Flusher:
    """Has the disk work while the ranks compute, so that a sync finds little left to do.

    It promises nothing: only a writer's own sync makes rows durable.
    """

    def __init__(self) -> None:
        self.unflushed_bytes = 0
        self._thread = threading.Thread()

    def start(self, path: Path) -> None:
        if self.unflushed_bytes >= _LEAST_BYTES and not self._thread.is_alive():
            self.unflushed_bytes = 0
            self._thread = threading.Thread(target=_flush, args=(path,), daemon=True)
            self._thread.start()
