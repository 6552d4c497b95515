"""Whole ensembles of a gene whose protein reaches thousands of copies, against release 1.0.0.

python benchmarks/protein.py        about half a minute, on one idle core
"""

import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from examples import print_heading, print_row
from race.runs import unpack_release
from spread import spread

from mfabc_hpc.engines.codegen.machine import target_cpu

ROUNDS, CELLS, END = 7, 20_000, 500
MODEL = """
[model]
species = { mRNA = 0, P = 0 }
reactions = [
  { equation = "-> mRNA", rate = 0.5 },
  { equation = "mRNA ->", rate = 0.1 },
  { equation = "mRNA -> mRNA + P", rate = 10 },
  { equation = "P ->", rate = 0.01 },
]
"""
EXACT_MEAN = 5000 * (1 - (0.1 * math.exp(-0.01 * END) - 0.01 * math.exp(-0.1 * END)) / 0.09)
# The first call compiles.
PROGRAM = f"""
import sys, time, mfabc_hpc
mfabc_hpc.simulate(sys.argv[1], [{END}], 10)
began = time.process_time()
result = mfabc_hpc.simulate(sys.argv[1], [{END}], {CELLS}, seed=int(sys.argv[2]))
print(time.process_time() - began, result.mean[0, 1], result.variance[0, 1])
"""


def microseconds_a_cell(checkout: Path, model: Path, seed: int) -> float:
    printed = subprocess.check_output(
        [sys.executable, "-c", PROGRAM, model, str(seed)],
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
    )
    seconds, mean, variance = map(float, printed.split())
    if not abs(mean - EXACT_MEAN) < 5 * math.sqrt(variance / CELLS):
        raise SystemExit(f"{checkout}: the protein's mean is {mean:.1f}, not {EXACT_MEAN:.1f}")
    return 1e6 * seconds / CELLS


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        checkouts = Path(folder, "release"), Path(__file__).resolve().parents[1]
        unpack_release(checkouts[0])
        (model := Path(folder, "protein.toml")).write_text(MODEL)
        old, new = np.transpose(
            [
                [microseconds_a_cell(each, model, seed) for each in checkouts]
                for seed in range(ROUNDS)
            ]
        )
    print_heading(
        f"{CELLS:,} cells to t = {END}, on one core of {target_cpu().name}.",
        *("Vector width", "Before, µs a cell", "Now, µs a cell", "Speed-up"),
    )
    print_row([str(target_cpu().width), *map(spread, (old, new, old / new))])
