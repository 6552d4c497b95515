"""This checkout's CPU time over another's, for the same runs, timed in turn.

python benchmarks/against_release.py OLD_CHECKOUT [ROUNDS]
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

ROOT = Path(__file__).parents[1]
CASES = {
    "birth-death, MCMC": ("birth_death", {"steps": 25_000}),
    "birth-death, SMC": ("birth_death", {"method": "abc-smc", "draws": 15_000}),
    "birth-death, likelihood": ("birth_death", {"method": "likelihood", "steps": 100_000}),
    "induction": ("induction", {"steps": 8_000}),
    "lacZ": ("lacz", {"steps": 150}),
}


def seconds(checkout, name, settings):
    """Of sampling, by the run's own account, and of the rest: launch, summary and checks."""
    options = [f"--set=sampler.{key}={value}" for key, value in settings.items()]
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "mfabc_hpc", "run", ROOT / f"inputs/{name}.toml", "--out", folder]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(
            [sys.executable, *command, *options],
            cwd=checkout,
            env=os.environ | {"PYTHONPATH": str(checkout)},
            check=True,
            capture_output=True,
        )
        whole = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        sampling = json.loads(Path(folder, "summary.json").read_text())["cost"]["cpu_seconds"]
    return sampling, whole - sampling


if __name__ == "__main__":
    old, rounds = Path(sys.argv[1]).resolve(), int(*sys.argv[2:] or [5])
    for title, (name, settings) in CASES.items():
        for checkout in (old, ROOT):  # fill the compile cache
            seconds(checkout, name, settings | {"steps": 20, "draws": 20})
        pairs = [[seconds(each, name, settings) for each in (old, ROOT)] for _ in range(rounds)]
        ratios = sorted(new[0] / before[0] for before, new in pairs)
        rests = [median(pair[side][1] for pair in pairs) for side in range(2)]
        print(
            f"{title}: sampling {median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f}); "
            f"the rest {rests[0]:.2f} s before and {rests[1]:.2f} s now",
            flush=True,
        )
