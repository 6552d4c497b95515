"""The runs that release 1.1.0 made for its archive.

The synthetic likelihood takes fewer ensembles where each has more cells. Its problems have
thousands, which keeps their checkpoints small.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
from recipes import at_step, at_the_end, interrupting, stated

import mfabc_hpc as mfabc

COMMIT = "7109654"
PROBLEMS = {
    "gene": stated("gene"),
    "misfit": stated("gene", "parameters.g.lower=1.2", "parameters.g.reference=1.5"),
    "zeros": stated("gene", "data.mean=[0, 0]", "data.variance=[0, 0]", "parameters.k.lower=1e-6"),
    "stated": stated("gene", discrepancy=0.1),
    "doses": stated("doses"),
    "cells": stated("cells"),
    "mcmc": stated(longer="sampler.steps=400"),
    "auto": stated(epsilon="auto"),
    "prior": stated(start_up="prior"),
    "likelihood": stated(method="likelihood"),
    "rejection": stated(method="abc-rejection", epsilon=2, screen_leak=0.05),
    "smc": stated(method="abc-smc", epsilon=1.5),
    "switch": stated("switch"),
    "every_key": stated("every_key"),
    "new_keys": stated("new_keys"),
    "imported": stated("imported"),
}
CALIBRATION = stated("gene", "data.n=30", "parameters.k.lower=1e-4") | {"repeats": 4}
INDEX = {"calibration": CALIBRATION}

FIND_REGION, SIMULATE, WIDEN, SHARPEN, TEST = range(5)  # the synthetic likelihood's tasks


def tempering(task):
    def has_come(rounds):
        state = rounds.state
        return state.task == task and state.steps > 1 and len(state.particles.positions)

    return "draws", has_come


def before_tempering(task):
    return "draws", lambda rounds: rounds.state.task == task


def simulating(task, after_rounds=0):
    def has_come(rounds):
        state = rounds.state
        return state.task == task and state.rounds >= after_rounds and len(state.order.scaled) > 100

    return "draws", has_come


def partly_started(phase="start_up"):
    return phase, lambda search: search.progress.done > 1 and not search.finished


def in_generation(generation, found):
    def has_come(sampler):
        state = getattr(sampler.state, "generation", sampler.state)
        return (
            state.number == generation and found <= sampler.progress.done < sampler.progress.total
        )

    return "draws", has_come


CLOUD = "pilot", lambda fit: len(fit.state.levels) == 2
INTERRUPTED = {
    "gene-finding-region": {"stop": tempering(FIND_REGION)},
    "gene-first-round": {"stop": simulating(SIMULATE)},
    "gene-first-round-done": {"stop": before_tempering(WIDEN)},
    "gene-widening": {"stop": tempering(WIDEN)},
    "gene-sharpening": {"stop": tempering(SHARPEN)},
    "gene-later-round": {"stop": simulating(SIMULATE, after_rounds=1)},
    "gene-testing": {"stop": simulating(TEST)},
    "gene-testing-done": {"stop": at_the_end("draws")},
    "gene-killed-before-summary": {"kill": "run.misfit_warnings"},
    "stated-first-round": {"stop": simulating(SIMULATE)},
    "doses-later-round": {"stop": simulating(SIMULATE, after_rounds=1)},
    "cells-testing": {"stop": simulating(TEST)},
    "mcmc-start-up": {"stop": partly_started()},
    "mcmc-burn-in": {"stop": at_step(50)},
    "mcmc-sampling": {"stop": at_step(140)},
    "auto-pilot-cloud": {"stop": CLOUD},
    "auto-start-up": {"stop": partly_started()},
    "prior-start-up": {"stop": partly_started()},
    "switch-moment-annealing": {"stop": partly_started("moment_annealing")},
    "likelihood-sampling": {"stop": at_step(140)},
    "rejection-midway": {"stop": in_generation(0, found=20)},
    "smc-later-generation": {"stop": in_generation(2, found=20)},
}
RUNS = {
    **{f"finished/{name}": {} for name in PROBLEMS},
    "longer/mcmc": {"is_longer": True},
    **{f"interrupted/{name}": recipe for name, recipe in INTERRUPTED.items()},
}


def write_tables():
    """The cells of cells.toml, at k = 2 and g = 0.5. Each replicate is off by a factor."""
    random, lines = np.random.default_rng(1), ["replicate,time,M"]
    for replicate, factor in {"A": 0.9, "B": 1.0, "C": 1.15}.items():
        for time in 1, 4:
            counts = random.poisson(factor * 4 * (1 - np.exp(-0.5 * time)), 1000)
            lines += [f"{replicate},{time},{count}" for count in counts]
    Path("problems/cells.csv").write_text("\n".join(lines) + "\n")


def make_others():
    # A finished run needs no checkpoint, which is most of its size. Those of the others are kept.
    for name in "misfit", "zeros", "stated", "doses":
        Path(f"finished/{name}/checkpoint.npz").unlink()
    file, repeats = CALIBRATION["file"], CALIBRATION["repeats"]
    options = {"overrides": CALIBRATION["overrides"], "quiet": True}
    mfabc.calibrate(file, "calibrations/finished", repeats, **options)
    with interrupting(stop=simulating(SIMULATE), only_in="run-2"), suppress(mfabc.Stopped):
        mfabc.calibrate(file, "calibrations/interrupted", repeats, **options)
        raise AssertionError("the calibration's moment never came")
