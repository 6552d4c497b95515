"""Print a digest of the chains of many small runs, to compare two versions on one machine.

    python benchmarks/same_chains.py > new.txt
    PYTHONPATH=OLD_CHECKOUT python benchmarks/same_chains.py | diff - new.txt

It uses the public interface alone, so any release can run it.
"""

import hashlib
import sys
import tempfile
from pathlib import Path

import h5py

import mfabc_hpc as mfabc

INPUTS = Path(__file__).parents[1] / "inputs"
REPRESSED = {
    "model": {
        "species": {"X": 0, "Y": 3},
        "reactions": [
            {"equation": "-> X", "propensity": "k / (1 + (X / 20)^2)"},
            {"equation": "X ->", "rate": "g"},
            {"equation": "X -> X + Y", "rate": 0.05},
        ],
        "events": [{"time": 3, "set": {"Y": 1}}],
    },
    "parameters": {
        "k": {"prior": "log-normal", "mu": 2, "sigma": 1},
        "g": {"prior": "gamma", "shape": 2, "scale": 0.3},
    },
    "data": {
        "observe": {"X": "X", "half": "Y / 2"},
        "design": "snapshot",
        "time": [1, 2, 2, 4, 8, 8],
        "observable": ["X", "X", "half", "X", "X", "half"],
        "mean": [7.6, 11.5, 1.85, float("nan"), 13.9, 2.2],
        "variance": [6.9, float("nan"), 0.19, 8.2, 8.6, 0.9],
        "n": [40, 50, 50, 60, 40, 30],
    },
}
SHORT = {"chains": 4, "steps": 1500}
CASES = [
    ("birth_death", SHORT),
    ("birth_death", SHORT | {"epsilon": "auto", "thin": 7}),
    ("birth_death", SHORT | {"epsilon": 1, "start_up": "prior", "proposal": "isotropic"}),
    ("birth_death", SHORT | {"epsilon": 0.5, "mean_first": False, "early_stopping": False}),
    ("birth_death", SHORT | {"screen_leak": 0.2, "screen_fraction": 0.5, "mean_weight": 0.7}),
    ("birth_death", SHORT | {"epsilon": 2, "max_events": 150, "early_stopping": False}),
    ("birth_death", SHORT | {"method": "likelihood"}),
    ("birth_death", SHORT | {"method": "likelihood", "likelihood": "as-published"}),
    ("birth_death", SHORT | {"method": "likelihood", "start_up": "prior"}),
    ("birth_death", {"method": "abc-rejection", "epsilon": 2, "draws": 100, "screen_leak": 0.3}),
    ("birth_death", {"method": "abc-smc", "epsilon": 0.3, "draws": 300}),
    ("induction", {"chains": 3, "steps": 500}),
    ("induction", {"method": "abc-smc", "draws": 100}),
    ("lacz", {"chains": 2, "steps": 60}),
    ("lacz", SHORT | {"method": "likelihood"}),
    ("repressed", SHORT | {"epsilon": 0.6, "variance_weight": 0.3}),
    ("repressed", {"chains": 2, "steps": 400, "method": "likelihood"}),
    ("repressed", {"method": "abc-smc", "draws": 200}),
    ("repressed", {"method": "abc-rejection", "epsilon": 1, "draws": 50, "mean_first": False}),
]


def problem_of(name, sampler):
    if name == "repressed":
        return mfabc.make_problem(**REPRESSED, sampler=sampler)
    overrides = [f"sampler.{key}={str(value).lower()}" for key, value in sampler.items()]
    return mfabc.load_problem(INPUTS / f"{name}.toml", overrides)


def digests(run):
    with h5py.File(run.folder / "chains.h5") as file:
        columns = sorted(f"{group}/{name}" for group in ("chains", "steps") for name in file[group])
    for column in columns:
        yield column, hashlib.sha256(run.read(column).tobytes()).hexdigest()[:16]
    yield from ((key, value) for key, value in run.summary.items() if key != "cost")


def main():
    print(f"Running {Path(mfabc.__file__).parent}", file=sys.stderr)
    for number, (name, sampler) in enumerate(CASES):
        with tempfile.TemporaryDirectory() as folder:
            run = mfabc.run(problem_of(name, sampler), folder, quiet=True)
            for key, value in digests(run):
                print(number, name, key, value)


if __name__ == "__main__":
    main()
