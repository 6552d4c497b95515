"""What a release stored opens whole. Only the public interface is used."""

import json

import h5py
import numpy as np
import pytest
from release_runs import (
    FILES,
    RUNS,
    Stored,
    assert_includes,
    has_chains,
    rows_of,
    status,
    stored_json,
    unpack,
)

import mfabc_hpc as mfabc

SWEEPS = "1.0.0/sweeps/finished", "1.0.0/sweeps/interrupted"
METHODS = "bare", "likelihood", "rejection", "smc"
FIGURES = "mean", "sd", "q05", "q50", "q95", "ess", "r_hat"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_whole(run, stored):
    for name, column in stored.columns.items():
        assert np.isfinite(column).all()
        np.testing.assert_array_equal(run.read(name), column, name, strict=True)
    problem, burn_in = stored.header["problem"], stored.header["burn_in_rows"]
    assert list(run.names) == [parameter["name"] for parameter in problem["parameters"]]
    assert (run.problem.source, run.problem.seed) == (problem["source"], problem["seed"])
    assert list(run.problem.notes) == problem["notes"]
    assert (run.rows_written, run.finished) == (stored.rows, stored.rows == stored.header["rows"])
    assert_includes(run.provenance, stored.provenance)
    for name in run.names:
        draws = stored.columns[f"chains/{name}"][:, burn_in:]
        np.testing.assert_array_equal(run.posterior()[name], draws, name, strict=True)
    np.testing.assert_equal(run.weights(), stored.columns.get("steps/weight"))
    if stored.summary is None:
        assert run.summary is None
        return
    summary = {key: value for key, value in stored.summary.items() if key != "format_version"}
    assert_includes(run.summary, summary)
    assert set(run.warnings) >= set(summary["warnings"])
    for name, found in mfabc.summarise(run).items():
        figures = {figure: getattr(found, figure) for figure in FIGURES}
        assert_includes(figures, stored.summary["parameters"][name], name)


@pytest.mark.parametrize("folder", [folder for folder in RUNS if has_chains(folder)])
def test_a_run_opens_whole_and_is_left_as_it_was(folder, tmp_path):
    stored = Stored(folder)
    run = mfabc.load_run(folder)
    assert run.folder.samefile(folder)
    assert_whole(run, stored)
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        assert path.read_bytes() == FILES[path.relative_to(tmp_path).as_posix()]


@pytest.mark.parametrize("folder", [folder for folder in RUNS if not has_chains(folder)])
def test_a_run_with_no_chains_yet_says_so(folder):
    with pytest.raises(mfabc.InputError, match=r"chains\.h5"):
        mfabc.load_run(unpack(folder))


@pytest.mark.parametrize("folder", RUNS)
def test_status_shows_where_a_run_stands(folder):
    printed, stored = status(unpack(folder)), stored_json(folder, "progress.json")
    assert stored["state"].replace("running", "killed") in printed.splitlines()[0]
    if stored["state"] == "finished" and not stored["total"]:  # the synthetic likelihood's
        return
    assert stored["phase"] in printed
    assert not stored["done"] or f", {stored['done']} " in printed


@pytest.mark.parametrize("folder", SWEEPS)
def test_a_sweep_opens_whole(folder):
    names = [task["name"] for task in stored_json(folder, "sweep.json")["tasks"]]
    stored = {name: Stored(f"{folder}/{name}") for name in names if has_chains(f"{folder}/{name}")}
    sweep = mfabc.load_sweep(unpack(folder))
    assert sweep.folder.samefile(folder)
    assert sweep.runs.keys() == stored.keys()
    assert sweep.unreadable.keys() == set(names) - stored.keys()
    for name, run in sweep.runs.items():
        assert_whole(run, stored[name])
    printed = status(folder)
    assert all(name in printed for name in names)
    assert f"{sum(run.finished for run in sweep.runs.values())} finished" in printed


def assert_reduces(folders, means):
    """`means` are the posterior means that the table must hold, for any parameters and groups."""
    out = mfabc.reduce(folders, "reduced").out
    found = [float(row["mean"]) for row in rows_of(out / "posterior_summary.csv")]
    assert sorted(found) == pytest.approx(sorted(means), rel=1e-5)
    assert json.loads((out / "reduction.json").read_text())["fit"]["tail_probability"] > 0
    assert (out / "report.html").stat().st_size
    with h5py.File(out / "posterior.nc") as file:
        assert len(file["posterior"])


def posterior_means(*repeats):
    first = repeats[0]
    for name in filter(lambda name: name.startswith("chains/"), first.columns):
        draws = [run.columns[name][:, run.header["burn_in_rows"] :] for run in repeats]
        yield np.average(np.concatenate(draws), weights=first.columns.get("steps/weight"))


def slow(name, release, finished, others=()):
    folders = [*(f"finished/{each}" for each in finished), *others]
    return pytest.param([f"{release}/{each}" for each in folders], id=name, marks=pytest.mark.slow)


# Figures are slow to draw, so runs of different methods are reduced together.
@pytest.mark.parametrize(
    "folders",
    [
        pytest.param(["1.0.0/finished/imported"], id="sbml"),
        slow("one-rank", "1.0.0", [*METHODS, "leaky", "auto", "isotropic"], ["longer/mcmc"]),
        slow(
            "parts-and-interrupted",
            "1.0.0",
            [f"{name}-2-ranks" for name in METHODS],
            ["interrupted/mcmc-sampling-2-ranks", "interrupted/leaky-sampling"],
        ),
        slow("format-2", "1.1.0", ["smc"], ["interrupted/mcmc-sampling"]),
        slow("synthetic", "1.1.0", ["gene", "stated"]),
        slow("conditions", "1.1.0", ["doses"]),
        slow("histograms", "1.1.0", ["cells"]),
    ],
)
def test_runs_reduce(folders):
    means = [mean for folder in folders for mean in posterior_means(Stored(folder))]
    assert_reduces(folders, means)


@pytest.mark.slow
@pytest.mark.parametrize("folder", SWEEPS)
def test_a_sweep_reduces(folder):
    groups = {}
    for task in stored_json(folder, "sweep.json")["tasks"]:
        if has_chains(run := f"{folder}/{task['name']}"):
            recipe = task["method"], task["mean_first"], task["epsilon"]
            groups.setdefault(recipe, []).append(Stored(run))
    means = [mean for repeats in groups.values() for mean in posterior_means(*repeats)]
    assert_reduces(unpack(folder), means)
