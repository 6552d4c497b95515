"""What rates that vary with time cost. `kernel.py` prints these tables too.

python -m benchmarks.speed.varying
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import mfabc_hpc
from benchmarks.markdown import print_heading, print_row, spread
from mfabc_hpc import Problem
from mfabc_hpc.engines.batch import KEY, PARAMETERS, keep_all
from mfabc_hpc.engines.codegen.machine import target_cpu
from mfabc_hpc.engines.moments.engine import MomentEngine
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks

REPEATS, ENSEMBLES, CELLS, TIMES = 11, 8, 500, [5.0, 10.0, 20.0, 40.0]
PULSE = "2 * (1 - exp(-time / 3)) * exp(-time / 30)"
# The rates of switching on and of transcription. All make about as many events.
FORMS = {
    "Switching decays": ("2 * exp(-time / 30)", "k"),
    "Transcription decays": ("1", "k * 2 * exp(-time / 30)"),
    "Transcription is a pulse": ("1", f"k * {PULSE}"),
    "Transcription follows a table of 100 rows": ("1", "k * signal"),
}


def gene(on: str, transcription: str, rows: int = 100) -> Problem:
    knots = np.linspace(0, TIMES[-1], rows)
    levels = 2 * (1 - np.exp(-knots / 3)) * np.exp(-knots / 30)
    reactions = [
        {"equation": "Off -> On", "rate": on},
        {"equation": "On -> Off", "rate": 1},
        {"equation": "On -> On + RNA", "rate": transcription},
        {"equation": "RNA ->", "rate": 0.3},
    ]
    return mfabc_hpc.make_problem(
        model={"species": {"Off": 1, "On": 0, "RNA": 0}, "reactions": reactions},
        parameters={"k": {"prior": "uniform", "lower": 0, "upper": 1000}},
        inputs={"signal": {"time": knots, "value": levels}},
        data={"observe": "RNA", "time": TIMES, "mean": [1] * len(TIMES), "n": CELLS},
    )


def simulation(problem: Problem, k: float) -> Callable[[], int]:
    planned = plan(problem.network, problem.names, problem.experiment)
    engine = SharedEnsembles(Ranks(), *planned, 10**6, capacity=ENSEMBLES)
    engine.batch.proposals[:, PARAMETERS] = k
    engine.batch.proposals.view(np.int64)[:, KEY] = range(ENSEMBLES)

    def work() -> int:
        engine.evaluate(ENSEMBLES)
        return ENSEMBLES * CELLS

    return work


def screen(problem: Problem, k: float) -> Callable[[], int]:
    planned = plan(problem.network, problem.names, problem.experiment)
    engine = MomentEngine(*planned, keep_all, with_variances=False)
    return lambda: len(engine.losses(np.full((ENSEMBLES, 1), k)))


def timed(*works: Callable[[], Any]) -> np.ndarray:
    """Nanoseconds for each thing that they count, as (work, repeat). They take turns."""
    times = np.zeros((len(works), REPEATS))
    for repeat, index in np.ndindex(REPEATS, len(works)):
        began = time.process_time()
        count = works[index]()
        times[index, repeat] = 1e9 * (time.process_time() - began) / count
    return times


def main() -> None:
    constant, strengths, width = gene("1", "k"), (2.0, 20.0), target_cpu().width
    print_heading(
        f"A two-state gene's time over that at constant rates, with vectors of {width}.",
        "Rates",
        *(f"Transcription at about {k:g}" for k in strengths),
    )
    for name, form in FORMS.items():
        pairs = (timed(simulation(gene(*form), k), simulation(constant, k)) for k in strengths)
        print_row([name, *(spread(varying / plain) for varying, plain in pairs)])

    print_heading("An input's size.", "Rows", "Reading, ms", "A cell, ns", "The screen, µs")
    for rows in (100, 1_000, 10_000):
        problem = gene("1", "k * signal", rows)
        reading, cell, screened = timed(
            lambda rows=rows: bool(gene("1", "k * signal", rows)),
            simulation(problem, 20.0),
            screen(problem, 20.0),
        )
        print_row([f"{rows:,}", spread(reading / 1e6), spread(cell), spread(screened / 1e3)])


if __name__ == "__main__":
    main()
