"""The functions that release 1.1.0 added to draw figures, and what it added to `reduce`."""

import csv
import json
from pathlib import Path

import h5py
from matplotlib.figure import Figure

import mfabc_hpc as mfabc

run = mfabc.run("doses.toml", "doses", quiet=True)
simulated = mfabc.simulate("doses.toml", [0, 1, 2], 20, cells=True)
for figure in (
    mfabc.plot_prior_predictive(problem="doses.toml", overrides={"data.n": 20}, quiet=True),
    mfabc.plot_simulation(simulated),
    mfabc.plot_simulation(simulated=simulated, cells=False),
    mfabc.plot_posterior("doses"),
    mfabc.plot_posterior(run=run, pairs=True),
    mfabc.plot_fit(run=run, quiet=True),
    mfabc.plot_prediction(prediction=run.predict(range(12), draws=20)),
):
    assert isinstance(figure, Figure)
    assert any(axes.has_data() for axes in figure.axes)

mfabc.reduce(mfabc.run("new_keys.toml", "new keys", quiet=True), out="reduced", quiet=True)
FIGURES = "fit", "posteriors", "trajectories", "trajectories_covariance"
for name in *FIGURES, "predictive_check_covariance", "predictive_check_histogram":
    assert all(Path(f"reduced/figures/{name}.{suffix}").exists() for suffix in ("png", "pdf")), name
with Path("reduced/predictive_check.csv").open(encoding="utf-8-sig", newline="") as file:
    rows = list(csv.DictReader(file))
GAPS = "best_fit", "z", "percent_off", "share_of_misfit", "share_of_distance"
assert {"condition", "moment", "partner", "edge", *GAPS} <= rows[0].keys()
assert {row["moment"] for row in rows} == {"mean", "variance", "covariance", "histogram"}
record = json.loads(Path("reduced/reduction.json").read_bytes())
assert {"verdict", "identifiability"} <= record.keys()
FIT = "fits", "tail_probability", "best_fit", "furthest", "posterior_misses_best_fit"
assert {*FIT, "distance", "noise_distance"} <= record["fit"].keys()
with h5py.File("reduced/posterior.nc") as file:
    observed = {"condition", "partner", "histogram_edge", "sample_histogram"}
    assert observed <= file["observed_data"].keys()
    assert "weight" in file["weighted_posterior"]
print("All is as released.")
