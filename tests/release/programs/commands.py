"""Every command, flag and exit status of release 1.0.0, but for `reduce`."""

import csv
import json
import math
import subprocess
import sys
from pathlib import Path

# In place of mpirun, which would listen on the network.
LAUNCHER = Path(__file__).parents[2] / "mpiexec", Path(sys.executable).with_name("mpiexec.gforker")
FILE = "birth_death.toml"
OPTIONS = "--resume --walltime 02:00:00 --team-size 1 --checkpoint-every 30 --set sampler.steps=40"


def attempt(line, ranks=1):
    launcher = [*LAUNCHER, "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, "-m", "mfabc_hpc", *line.split()]
    return subprocess.run(command, capture_output=True, encoding="utf-8")


def mfabc(line, status=0, ranks=1):
    ended = attempt(line, ranks)
    assert ended.returncode == status, f"{line}: {ended}"
    return ended.stdout


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text(encoding="utf-8"))


def examples():
    assert mfabc("--version").startswith("mfabc ")
    assert "simulate" in mfabc("--help")
    for name in "birth_death", "induction", "lacz":
        mfabc(f"example {name} examples")
        assert Path(f"examples/{name}.toml").exists()
    mfabc("example slurm scripts")
    assert any(Path("scripts").glob("*.sbatch"))


def checks():
    printed = mfabc("check imported.toml --set data.n=20 --set sampler.epsilon=2")
    assert all(text in printed for text in ("log-uniform", "5.1", "ε"))


def runs():
    printed = mfabc(f"run {FILE} --out run {OPTIONS} --hdf5 serial", ranks=2)
    shown = next(line.split()[1] for line in printed.splitlines() if line.split()[:1] == ["nu"])
    assert math.isclose(float(shown), summary("run")["parameters"]["nu"]["mean"], rel_tol=0.01)
    assert summary("run")["proposals"]["total"] == 4 * 40
    assert "finished" in mfabc("status run")
    mfabc(f"run {FILE} --out run", status=2)
    mfabc(f"run {FILE} --out long --set sampler.steps=1000000 --walltime 0:01", status=75)
    mfabc(f"run {FILE} --out far --set sampler.epsilon=1e-9 --set sampler.start_up_budget=8", 1)
    parallel = attempt(f"run {FILE} --out parallel {OPTIONS} --hdf5 mpio")
    assert parallel.returncode == 0 or "without MPI" in parallel.stderr, parallel


def sweeps():
    sweep = f"sweep {FILE} --out sweep --epsilon 1 2 --repeats 2 --baselines {OPTIONS} --hdf5 auto"
    assert mfabc(f"{sweep} --count-tasks") == "6\n"
    mfabc(f"{sweep} --task 1")
    assert len(list(Path("sweep").glob("*/summary.json"))) == 1
    mfabc(sweep, ranks=2)
    assert "6 finished" in mfabc("status sweep")
    assert summary("sweep/mean-first_eps-2_2")["epsilon"] == 2


def simulations():
    rows = list(csv.DictReader(mfabc("simulate imported.xml --times 0:2:1").splitlines()))
    assert [(row["time"], row["n"]) for row in rows] == [(time, "1000") for time in "012"]
    mfabc(f"simulate {FILE} --times 0,9 -n 50 --seed 2 --set parameters.x0=7 --out table.csv")
    lines = Path("table.csv").read_text(encoding="utf-8").splitlines()
    assert lines[:2] == ["time,observable,mean,variance,n", "0,X,7,0,50"]


for part in examples, checks, runs, sweeps, simulations:
    part()
print("All is as released.")
