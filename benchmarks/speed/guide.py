"""What the synthetic likelihood's moment approximation costs, and its error against precise ones.

python -m benchmarks.speed.guide

STL1 is left out unless MFABC_EXTERNAL_DATA is set.
"""

import os
import time
from functools import partial

import numpy as np

import mfabc_hpc as mfabc
from benchmarks import PROBLEMS
from benchmarks.examples import file_of
from benchmarks.markdown import print_heading, print_row
from benchmarks.validation import stl1
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.runtime.mpi.ranks import Ranks

METHOD = "sampler.method=synthetic-likelihood"
DRAWS, CHECKED, REPEATS = 1000, 64, 3


def problems():
    paths = [file_of("birth_death"), file_of("receptor"), *sorted(PROBLEMS.glob("*.toml"))]
    if "MFABC_EXTERNAL_DATA" in os.environ:
        yield "stl1", stl1.problem(["mean", "variance"], "auto")
    yield from ((path.stem, mfabc.load_problem(path, [METHOD])) for path in paths)


def microseconds(expected, values):
    seconds = []
    for _ in range(REPEATS):
        began = time.process_time()
        expected(values)
        seconds.append(time.process_time() - began)
    return f"{np.median(seconds) / len(values) * 1e6:.1f}"


def measure(problem):
    with open_target(Ranks(), problem) as target:
        objective, prior = target.objective, target.coordinates
    moments, scale = objective.moments, objective.scale
    expected = partial(moments.expected, scale=scale, with_quantiles=False)
    values = prior.values(prior.draw(np.random.default_rng(0), DRAWS))
    planned = plan(problem.network, problem.names, objective.batches.experiment)
    ((_, _, precise),) = moment_engine(*planned, keep_all, True).in_batches(values[:CHECKED])
    errors = np.abs(expected(values[:CHECKED]) - scale.of(precise))[:, moments.covers]
    return microseconds(expected, values), f"{np.nanmax(errors):.0e}"


if __name__ == "__main__":
    print_heading(
        "Moment equations", "Model", "CPU µs for a prior draw", "Largest error, on the scale"
    )
    for name, problem in problems():
        print_row([name, *measure(problem)])
