"""Time and peak memory of loading tables with a row for each cell.

python -m benchmarks.speed.tables [--cells 1000000] [--no-xlsx]
"""

from __future__ import annotations

import argparse
import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mfabc_hpc import load_problem

TIMES = 20
RUN_FILE = """
[model]
species = { X = 0 }
reactions = [{ equation = "-> X", rate = "k" }]
[parameters]
k = { prior = "uniform", lower = 0, upper = 1 }
[data]
file = "FILE"
"""

Rows = list[tuple[int, float]]


def write_plain(path: Path, rows: Rows) -> None:
    path.write_text("time,value\n" + "".join(f"{t},{value}\n" for t, value in rows))


def write_european(path: Path, rows: Rows) -> None:
    lines = (f"{t};cell {i};{value}\r\n".replace(".", ",") for i, (t, value) in enumerate(rows))
    path.write_text("Export\r\nTime (min);Cell;Value\r\n" + "".join(lines), "utf-16", newline="")


def write_workbook(path: Path, rows: Rows) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [("time", "value"), *rows]:
        sheet.append(row)
    book.save(path)


FORMATS: dict[str, tuple[str, Callable[[Path, Rows], None]]] = {
    "CSV": ("plain.csv", write_plain),
    "CSV in UTF-16, with semicolons and decimal commas": ("european.csv", write_european),
    "xlsx": ("book.xlsx", write_workbook),
}


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage counts the parent's memory too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def load(run_file: str) -> None:
    start = time.process_time()
    points = load_problem(run_file).experiment.points
    seconds = time.process_time() - start
    total = sum(point.n * (measured["mean"] or 0) for point, measured in points.items())
    print(json.dumps([seconds, peak_megabytes(), total]))


def measure(folder: Path, name: str, cells: int) -> str:
    """Load in a new process, so that the peak memory is the loading's own."""
    file, write = FORMATS[name]
    generator = np.random.default_rng(1)
    times = generator.integers(1, TIMES + 1, cells)
    values = generator.gamma(2, times).round(4)
    write(folder / file, list(zip(times.tolist(), values.tolist(), strict=True)))
    run_file = folder / "run.toml"
    run_file.write_text(RUN_FILE.replace("FILE", file))
    output = subprocess.check_output([sys.executable, "-m", __spec__.name, "--load", str(run_file)])
    seconds, megabytes, total = json.loads(output)
    if not math.isclose(total, values.sum(), rel_tol=1e-9):
        raise SystemExit(f"{name}: the values sum to {values.sum()}, but {total} was read")
    size = (folder / file).stat().st_size / 2**20
    return f"| {name} | {cells:,} | {size:.1f} | {seconds:.2f} | {megabytes:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1_000_000)
    parser.add_argument("--no-xlsx", action="store_true", help="writing the workbook is slow")
    parser.add_argument("--load", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.load:
        load(arguments.load)
        return
    print("| Table | Cells | File (MiB) | CPU seconds | Peak memory (MiB) |\n|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for name in FORMATS:
            if name != "xlsx" or not arguments.no_xlsx:
                for cells in arguments.cells // 10, arguments.cells:
                    print(measure(Path(folder), name, cells), flush=True)


if __name__ == "__main__":
    main()
