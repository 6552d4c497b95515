"""Molecules that are made at the rate k and decay at the rate g, so that counts are Poisson."""

import numpy as np

import mfabc_hpc as mfabc

TIMES = (0.5, 1, 2, 4)
RUN_FILE = """
[model]
species = { X = 0 }
reactions = [{ equation = "-> X", rate = "k" }, { equation = "X ->", rate = "g" }]
[parameters]
k = { prior = "log-uniform", lower = 1, upper = 30 }
g = 0.5
[data]
file = "cells.csv"
observe = "X"
design = "snapshot"
[sampler]
method = "synthetic-likelihood"
"""
FREE_DECAY = 'parameters.g={ prior = "log-uniform", lower = 0.05, upper = 5 }'


def write_run_file(folder, cells=60, days=1, scatter=0.0, times=TIMES):
    """k is 8 and g is 0.5. Each day's mean at each time is off by `scatter`, in logarithms."""
    random, lines = np.random.default_rng(0), ["time,replicate,value"]
    for time in times:
        for day in range(days):
            mean = 16 * -np.expm1(-time / 2) * random.lognormal(0, scatter)
            lines += [f"{time},r{day},{count}" for count in random.poisson(mean, cells)]
    (folder / "cells.csv").write_text("\n".join(lines))
    (folder / "model.toml").write_text(RUN_FILE)
    return folder / "model.toml"


def load(folder, *overrides, **table):
    return mfabc.load_problem(write_run_file(folder, **table), overrides)
