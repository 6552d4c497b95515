"""The decay rate of STL1's mRNA, a known case where means and variances mislead.

    MFABC_EXTERNAL_DATA=DIR python -m benchmarks.validation.stl1 OUT FITTED [DISCREPANCY]

FITTED is cells, histogram or moments.

The data, the four-state gene and the form of the Hog1 signal are from Munsky, Li, Fox, Shepherd and
Neuert, PNAS 115:7533 (2018), who found 0.0053 per second. This fits part of one replicate, at
0.4 M salt.
"""

import csv
import os
import random
import sys
from itertools import groupby, islice
from operator import itemgetter
from pathlib import Path

from poisson_reference import log_uniform

import mfabc_hpc as mfabc

CELLS = 400  # at each time, chosen at random
SIGNAL = {
    "u": "max(0, time - 207.8)",
    "h": "(1 - exp(-6.0945e-3 * u)) * exp(-1.67918e-3 / (0.4 + 0.040969) * u)",
    "H": "(h / (1 + 46.5114 * h))^5.89009 / 1.07272e-10",
    "k21": "closing * max(0, 1 - H / threshold)",
}
PRIORS = {
    "decay": log_uniform(1e-4, 1),
    "closing": log_uniform(1e-2, 10),
    "threshold": log_uniform(1e-3, 1),
    **{f"k{step}": log_uniform(1e-4, 0.1) for step in (12, 23, 32, 34, 43)},
    **{f"r{state}": log_uniform(1e-5 if state < 3 else 1e-3, 3) for state in (1, 2, 3, 4)},
}


def problem(fitted, discrepancy):
    method = "master-equation" if fitted == "cells" else "synthetic-likelihood"
    kinds = ["mean", "variance", *([fitted] if fitted == "histogram" else [])]
    with Path(os.environ["MFABC_EXTERNAL_DATA"], "munsky2018_hog1/cells.csv").open() as file:
        rows = [
            (float(row["time_s"]), int(row["STL1_nuc"]) + int(row["STL1_cyt"]))
            for row in csv.DictReader(file)
            if (row["salt_M"], row["replicate"]) == ("0.4", "1") and float(row["time_s"]) > 0
        ]
    steps = [(f"G{a} -> G{b}", f"k{a}{b}") for a, b in ("12", "21", "23", "32", "34", "43")]
    steps += [(f"G{state} -> G{state} + M", f"r{state}") for state in "1234"] + [("M ->", "decay")]
    by_time = groupby(
        sorted(random.Random(1).sample(rows, len(rows)), key=itemgetter(0)), itemgetter(0)
    )
    times, values = zip(*(row for _, own in by_time for row in islice(own, CELLS)), strict=True)
    return mfabc.make_problem(
        model={
            "species": {"G1": 1, "G2": 0, "G3": 0, "G4": 0, "M": 0},
            "reactions": [{"equation": equation, "rate": rate} for equation, rate in steps],
        },
        parameters=SIGNAL | PRIORS,
        data={
            "time": times,
            "value": values,
            "observe": "M",
            "design": "snapshot",
            "statistics": kinds,
        },
        sampler={"method": method, "discrepancy": discrepancy},
    )


if __name__ == "__main__":
    out, fitted, *stated = sys.argv[1:]
    run = mfabc.run(problem(fitted, float(*stated) if stated else "auto"), out, resume=True)
    decay = mfabc.summarise(run)["decay"]
    print(f"decay {decay.q50:.2g} per second, 90% from {decay.q05:.2g} to {decay.q95:.2g}")
    print(run.summary["discrepancy"], run.summary["cost"], *run.summary["warnings"], sep="\n")
