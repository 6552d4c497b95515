"""`reduce` of release 1.0.0, as a function and as a command, and the files that it writes."""

import subprocess
import sys
from pathlib import Path

import mfabc_hpc as mfabc

TABLES = "posterior_summary.csv", "predictive_check.csv", "kl_table.csv", "kl_table.md"
FIGURES = "posteriors_by_method", "trajectories", "predictive_check", "traces"

only_lambda = ["parameters.nu=0.08", "parameters.x0=5"]
sweep = mfabc.sweep("birth_death.toml", "sweep", [1], baselines=True, overrides=only_lambda)
reduction = mfabc.reduce(folders=sweep.folder, out=None)
assert reduction.out.samefile("sweep")
written = {path.resolve() for path in reduction.files}
figures = [f"figures/{name}.{suffix}" for name in FIGURES for suffix in ("png", "pdf")]
for name in "report.html", "posterior.nc", "reduction.json", *TABLES, *figures:
    assert Path("sweep", name).resolve() in written, name
    assert Path("sweep", name).stat().st_size
assert any(Path("sweep/other_posteriors").iterdir())
assert all(sentence.endswith(".") for sentence in reduction.verdict)
assert f"{mfabc.summarise(sweep.runs['bare_eps-1_1'])['lambda'].mean:.3g}" in reduction.table

folders = [run.folder for run in sweep.runs.values()]
subprocess.run([sys.executable, "-m", "mfabc_hpc", "reduce", *folders, "--out", "both"], check=True)
tables = [Path(out, "posterior_summary.csv").read_bytes() for out in ("sweep", "both")]
assert tables[0] == tables[1]
print("All is as released.")
