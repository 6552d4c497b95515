"""Have the disk work while the ranks compute, so that a sync finds little left to do."""

import os
import threading
from contextlib import suppress
from pathlib import Path

_LEAST_BYTES = 2**20  # a rank that writes little leaves a shared file system in peace


def _flush(path: Path) -> None:
    # On a descriptor of its own, so that a failure is still reported to the writer's sync.
    with suppress(OSError), path.open("rb") as file:
        os.fsync(file.fileno())


class Flusher:
    """It promises nothing: only a writer's own sync makes rows durable."""

    def __init__(self) -> None:
        self.unflushed_bytes = 0
        self._thread = threading.Thread()

    def start(self, path: Path) -> None:
        if self.unflushed_bytes >= _LEAST_BYTES and not self._thread.is_alive():
            self.unflushed_bytes = 0
            self._thread = threading.Thread(target=_flush, args=(path,), daemon=True)
            self._thread.start()
