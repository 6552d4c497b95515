"""The entry point: whatever happens, one message and an exit status, and no rank left waiting."""

import atexit
import gc
import os
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress

from mfabc_hpc.errors import MfabcError, Stopped, as_command
from mfabc_hpc.runtime.mpi import launch
from mfabc_hpc.runtime.mpi.launchers import check_operating_system
from mfabc_hpc.runtime.stopping import trap_early


@as_command()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `mfabc` command with these arguments, or the process's, and return its status."""
    # Imports make many objects that all live to the end. Searching those for garbage, on the way
    # and again at exit, would take a sixth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    launch.limit_thread_pools()
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        check_operating_system()
        from mfabc_hpc.cli import commands
        from mfabc_hpc.cli.arguments import make_parser

        options = make_parser().parse_args(arguments)
        if options.command in ("run", "sweep", "calibrate"):
            trap_early()
        getattr(commands, options.command)(options)
        sys.stdout.flush()
    except MfabcError as error:
        # These reach every rank at once.
        if launch.is_first_process():
            label = "" if isinstance(error, Stopped) else "error: "
            print(f"mfabc: {label}{error}", file=sys.stderr, flush=True)
        return error.exit_status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        launch.abort(1)
        return 1
    except KeyboardInterrupt:
        return _end_job("interrupted")
    except MemoryError:
        return _end_job("error: out of memory. Use fewer ranks on a node, or smaller ensembles.")
    except Exception:
        return _end_job(f"an internal error, which is worth reporting:\n{traceback.format_exc()}")
    return 0


def _end_job(message: str) -> int:
    """Report a failure that may have struck one rank alone, and end all the ranks."""
    if not launch.is_first_process():
        # If it struck all, one should speak and end the rest: the first, or else any one.
        time.sleep(1 + os.getpid() % 64 / 16)
    print(f"mfabc: {message}", file=sys.stderr, flush=True)
    launch.abort(1)
    return 1
