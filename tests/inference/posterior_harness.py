"""The one statistical test that every sampler passes.

The two JSON files hold posteriors that were computed with no chain: ABC from independent draws
(for birth-death, through the process's exact transition law), and the likelihoods on a grid.
"""

import json
from pathlib import Path

import mfabc_hpc as mfabc

HERE = Path(__file__).parent
INPUTS = HERE.parents[1] / "inputs"
MEAN_TOLERANCE, SD_TOLERANCE = 0.15, 0.12
# At this size the tolerances are four standard errors, so another seed passes too.
LEAST_ESS = 750


def reference(example, key):
    return json.loads((HERE / f"{example}_reference.json").read_text())[key]


def example(name, **settings):
    overrides = [f"sampler.{key}={json.dumps(value)}" for key, value in settings.items()]
    return mfabc.load_problem(INPUTS / f"{name}.toml", overrides)


def sample(problem, folder):
    return mfabc.run(problem, folder, quiet=True)


def mismatches(run, truth, names=None):
    found = []
    for name in names or run.names:
        ours, theirs = run.summary["parameters"][name], truth[name]
        assert ours["ess"] > LEAST_ESS, f"{name} has too few draws for this test: {ours}"
        if abs(ours["mean"] - theirs["mean"]) > MEAN_TOLERANCE * theirs["sd"]:
            found.append(f"{name}: the mean is {ours['mean']}, not {theirs['mean']}")
        if abs(ours["sd"] / theirs["sd"] - 1) > SD_TOLERANCE:
            found.append(f"{name}: the sd is {ours['sd']}, not {theirs['sd']}")
    return found


def moments_of(draws):
    return {"mean": draws.mean(), "sd": draws.std()}
