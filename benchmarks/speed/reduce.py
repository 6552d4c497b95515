"""The time and peak memory of `reduce`, against the number of runs and their length.

    python -m benchmarks.speed.reduce SWEEP_FOLDER

Each case is a new process, imports included. The sweep is only read. Results, and a run that is
tiled to ten times its length, go to a temporary folder, which TMPDIR can place.
"""

from __future__ import annotations

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mfabc_hpc import MfabcError, Run, load_run
from mfabc_hpc.results.groups import group_runs, leading_group, select_runs
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.storage.chain_format import row_blocks
from mfabc_hpc.runtime.storage.chain_writer import ChainWriter
from mfabc_hpc.runtime.storage.files import SUMMARY

TILES = 10
REDUCE = "import sys; from mfabc_hpc import reduce; reduce(sys.argv[2:], sys.argv[1])"
MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


def measure(case: str, runs: Sequence[Run], scratch: Path) -> None:
    with tempfile.TemporaryDirectory(dir=scratch) as out:
        command = [sys.executable, "-c", REDUCE, out, *(str(run.folder) for run in runs)]
        start = time.perf_counter()
        _, status, usage = os.wait4(os.posix_spawn(sys.executable, command, os.environ), 0)
        seconds = time.perf_counter() - start
    if status:
        sys.exit(f"{case}: reduce failed.")
    steps = sum(run.header.chains * run.rows_written for run in runs)
    print(
        f"{case:<26}{len(runs):>5}{steps:>14,}{seconds:>8.1f}"
        f"{usage.ru_utime + usage.ru_stime:>8.1f}{usage.ru_maxrss * MAXRSS_BYTES / 1e6:>9.0f}",
        flush=True,
    )


def tile(run: Run, folder: Path) -> Run:
    """A run that repeats each of this one's chains, with the same share of burn-in."""
    rows, chains = run.rows_written, run.header.chains
    header = replace(run.header, rows=TILES * rows, burn_in_rows=TILES * run.header.burn_in_rows)
    with ChainWriter(folder, header, Ranks(), range(chains), "serial", keep_rows=0) as writer:
        for span in row_blocks(range(rows), chains * len(header.columns)):
            block = {name: run.read(name, slice(span.start, span.stop)) for name in header.columns}
            for copy in range(TILES):
                writer.write(copy * rows + span.start, block)
        writer.commit(header.rows, durable=True)
    if run.summary is not None:
        shutil.copy(run.folder / SUMMARY, folder)
    return load_run(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sweep", type=Path, metavar="SWEEP_FOLDER")
    try:
        groups = group_runs(select_runs([parser.parse_args().sweep]))
    except MfabcError as error:
        sys.exit(str(error))
    one = leading_group(groups).runs[0]

    print(f"{'Case':<26}{'Runs':>5}{'Stored steps':>14}{'Wall s':>8}{'CPU s':>8}{'Peak MB':>9}")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        measure("Every run", [run for group in groups for run in group.runs], scratch)
        measure("One repeat of each", [group.runs[0] for group in groups], scratch)
        measure("One run", [one], scratch)
        measure(f"One run, {TILES} times as long", [tile(one, scratch / "long")], scratch)


if __name__ == "__main__":
    main()
