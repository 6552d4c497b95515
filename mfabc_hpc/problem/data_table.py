"""The `[data]` table, as an `Experiment`."""

import csv
import math
from pathlib import Path
from typing import Any

from mfabc_hpc.problem.formula import Formula
from mfabc_hpc.problem.run_file import find_file
from mfabc_hpc.problem.statement import Experiment, Measurement


def read_experiment(
    data: dict[str, Any],
    observables: dict[str, Formula],
    start_time: float,
    folder: Path,
    notes: list[str],
) -> Experiment:
    first, last = data.get("time_range", (start_time, math.inf))
    rows = csv.DictReader(find_file(data["file"], folder, "data.file").read_text().splitlines())
    points = [
        Measurement(
            float(row["time"]),
            row.get("observable", next(iter(observables))),
            float(row["mean"]) or None,
            float(row["variance"]) or None,
            int(row["n"]),
        )
        for row in rows
        if first <= float(row["time"]) <= last
    ]
    points.sort(key=lambda point: (point.time, point.observable))
    options = {key: data[key] for key in ("design", "cells_per_sample") if key in data}
    return Experiment(observables, tuple(points), **options)
