"""Every command and flag that release 1.1.0 added."""

import csv
import json
import random
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path


def mfabc(line, status=0):
    command = [sys.executable, "-m", "mfabc_hpc", *line.split()]
    ended = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert ended.returncode == status, f"{line}: {ended}"
    return ended.stdout


def rows_of(name):
    return list(csv.DictReader(Path(name).read_text(encoding="utf-8-sig").splitlines()))


def examples():
    mfabc("example receptor examples")
    assert all(Path(f"examples/receptor.{kind}").exists() for kind in ("toml", "csv", "ipynb"))


def drafts():
    def draft(options):
        Path("draft.toml").unlink(missing_ok=True)
        mfabc(f"init {options} --out draft.toml")
        return tomllib.loads(Path("draft.toml").read_text(encoding="utf-8"))

    counts = random.Random(1)
    for time in 1, 2, 4:
        cells = [(strain, counts.randint(0, 4 * time)) for strain in ("wild", "mutant") * 40]
        rows = "".join(f"{time},{strain},{count}\n" for strain, count in cells)
        Path(f"{time}h.csv").write_text(f"time,strain,glow\n{rows}")
    tables = "1h.csv 2h.csv 4h.csv"
    for model, start, observe, rates in (
        ("constitutive", "steady", "glow", {"synthesis", "decay"}),
        ("bursty", "shift", "glow", {"burst_rate", "burst_size", "decay"}),
        ("two-state", "zero", "RNA=glow", {"k_on", "k_off", "synthesis", "decay"}),
        ("mrna-protein", "zero", "protein=glow", {"transcription", "protein_decay"}),
    ):
        wild = "--set data.where.strain=wild"
        drafted = draft(f"{tables} --model {model} --start {start} --observe {observe} {wild}")
        assert rates <= drafted["parameters"].keys()
        assert drafted["model"].get("steady_state", False) == (start != "zero")
    varied = "--conditions strain --vary synthesis --vary decay --design snapshot"
    drafted = draft(f"{tables} --model constitutive --observe glow {varied}")
    assert drafted["conditions"].keys() == {"wild", "mutant"}
    for start in "count", "inferred":
        drafted = draft(f"birth_death.csv --model birth-death --design tracked --start {start}")
        assert ("x0" in drafted["parameters"]) == (start == "inferred")
    mfabc("init birth_death.csv --model birth-death --out draft.toml", status=2)


def checks():
    mfabc("check gene.toml --figure prior.svg --set data.n=50")
    assert "<svg" in Path("prior.svg").read_text(encoding="utf-8")


def runs():
    mfabc("run doses.toml --out doses --ranks 2")
    assert json.loads(Path("doses/summary.json").read_bytes())["cost"]["ranks"] == 2
    mfabc("sweep birth_death.toml --out sweep --epsilon 2 --ranks 2 --set sampler.steps=40")
    assert "1 finished" in mfabc("status sweep")


def predictions():
    assert len(mfabc("predict doses --draws 20").splitlines()) == 1 + 8
    shutil.move("doses.toml", "moved.toml")
    mfabc(
        "predict doses --times 0:2:1 --condition low --condition dose=5 -n 30 --draws 40 --seed 2 "
        "--condition top:dose=100,k=k/2 --no-discrepancy --problem moved.toml --out bands.csv "
        "--figure bands.png"
    )
    rows = rows_of("bands.csv")
    assert {row["condition"] for row in rows} == {"low", "dose=5", "top"}
    assert {(row["time"], row["n"]) for row in rows} == {(time, "30") for time in "012"}
    assert Path("bands.png").read_bytes().startswith(b"\x89PNG")


def comparisons():
    mfabc("run gene.toml --out models/free")
    mfabc("run gene.toml --out models/fixed --set parameters.g=0.35")
    mfabc("compare models/fixed models/free --out ranking")
    assert [row["run"] for row in rows_of("ranking/comparison.csv")] == ["free", "fixed"]


def calibrations():
    calibrate = "calibrate gene.toml --out calibration --set data.n=100"
    mfabc(f"{calibrate} --repeats 1000 --walltime 0:01", status=75)
    mfabc(f"{calibrate} --repeats 2 --resume --ranks 2")
    assert [row["fitted"] for row in rows_of("calibration/calibration.csv")] == ["2", "2"]


def simulations():
    lines = mfabc("simulate moved.toml --times 1,3 -n 5 --cells").splitlines()
    assert (lines[0], len(lines)) == ("condition,time,M", 1 + 2 * 2 * 5)


for part in examples, drafts, checks, runs, predictions, comparisons, calibrations, simulations:
    part()
print("All is as released.")
