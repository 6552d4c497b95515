"""Bursts of an HIV reporter, from every cell, with and without batch effects.

    python -m benchmarks.validation.hiv_reporter TABLE [--times 0 18 300]

TABLE is Huy_intensity_data_correct/NucAndSpotClassification_dTS_2.csv of
github.com/MunskyGroup/Vo_et_al_2023_Matlab (BSD-3). The model and the priors are those of its
authors, Vo et al. (2023): two copies of a gene that switch slowly, and burst while they are on,
until a drug stops transcription at 5 minutes. The counts are smFISH spots.
"""

import argparse
import csv
import math
from pathlib import Path

import numpy as np

import mfabc_hpc as mfabc
from benchmarks.markdown import print_heading, print_row
from mfabc_hpc.inference.fit import fit

# The median of each log-normal prior, and its sd in decades.
PRIORS = {"k_off": (1e-4, 2), "frequency": (0.2, 1), "size": (7.12, 1), "decay": (0.012, 1)}
REACTIONS = [
    {"equation": "Off -> On", "rate": 1e-4},
    {"equation": "On -> Off", "rate": "k_off"},
    # Their bursts may be empty, and ours may not.
    {
        "equation": "On -> On + RNA",
        "rate": "active * frequency * size / (1 + size)",
        "burst": "1 + size",
    },
    {"equation": "RNA ->", "rate": "decay"},
]


def problem(table: Path, times: list[float], discrepancy: float | str) -> mfabc.Problem:
    with table.open() as file:
        rows = [row for row in csv.DictReader(file) if float(row["time"]) in times]
    priors = {
        name: {"prior": "log-normal", "mu": math.log(median), "sigma": decades * math.log(10)}
        for name, (median, decades) in PRIORS.items()
    }
    return mfabc.make_problem(
        model={
            "species": {"Off": 2, "On": 0, "RNA": 0},
            "reactions": REACTIONS,
            "steady_state": True,
            "events": [{"name": "triptolide", "time": 5, "set": {"active": 0}}],
        },
        parameters=priors | {"active": 1},
        data={
            "time": [float(row["time"]) for row in rows],
            "value": [int(row["number_spots_type_1"]) for row in rows],
            "observe": "RNA",
            "design": "snapshot",
        },
        sampler={"method": "master-equation", "discrepancy": discrepancy},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Fit the HIV reporter's smFISH counts.")
    parser.add_argument("table", type=Path)
    parser.add_argument("--times", type=float, nargs="+", default=[0, 18, 300])
    options = parser.parse_args()
    print_heading("Medians and 90% intervals.", "Discrepancy", *PRIORS, "Findings", "CPU seconds")
    for discrepancy in 0, "auto":
        posterior = fit(problem(options.table, options.times, discrepancy))
        ends = (
            np.quantile(each, [0.5, 0.05, 0.95]) for each in posterior.draws.posterior().values()
        )
        intervals = ["{:.3g} ({:.3g} to {:.3g})".format(*each) for each in ends]
        codes = ", ".join(each.code for each in posterior.findings)
        print_row([discrepancy, *intervals, codes, f"{posterior.cost[1]:.0f}"])


if __name__ == "__main__":
    main()
