"""The command, with one rank that suspends itself at a chosen point in its writing.

    python pausing.py MOMENT COUNT RANK ARGUMENTS...

A signal from outside can then be aimed at a moment that lasts microseconds. The points are those
just before and just after each operation on a file, and COUNT picks one of a moment's points.
"""

import os
import signal
import sys
import traceback

from mfabc_hpc.cli.main import main
from mfabc_hpc.runtime.mpi.launch import limit_thread_pools

MOMENTS = {
    "creation": {"ChainWriter._make_generation"},
    "rows": {"ChainWriter.write", "ChainWriter.commit"},
    "checkpoint": {"save_checkpoint"},
}


def pause_at(moment, count):
    from mfabc_hpc.runtime.storage.chain_drivers import SharedFile

    def point():
        nonlocal count
        callers = {frame.f_code.co_qualname for frame, _ in traceback.walk_stack(None)}
        if count and callers & MOMENTS[moment]:
            count -= 1
            if not count:
                os.kill(os.getpid(), signal.SIGSTOP)

    def between_points(operation):
        def watched(*arguments, **options):
            point()
            result = operation(*arguments, **options)
            point()
            return result

        return watched

    operations = {
        os: ("ftruncate", "posix_fallocate", "pwrite", "fsync", "replace", "unlink"),
        SharedFile: ("__init__", "write", "count", "sync", "close"),
    }
    for owner, names in operations.items():
        for name in names:
            setattr(owner, name, between_points(getattr(owner, name)))


if __name__ == "__main__":
    moment, count, rank, *arguments = sys.argv[1:]
    limit_thread_pools()
    if rank == os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", "0")):
        pause_at(moment, int(count))
    sys.exit(main(arguments))
