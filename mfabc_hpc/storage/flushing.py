"""Getting written bytes out of this node's memory, at less cost than a sync."""

import os
import threading
from contextlib import suppress
from pathlib import Path

_LEAST_BYTES = 2**20  # a rank that writes little leaves a shared file system in peace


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
