"""`reduce` on runs of the real samplers, with the real predictive simulations."""

import csv
import json
from importlib.resources import files

import arviz
import pytest

import mfabc_hpc as mfabc

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_figures")]
INPUTS = files("mfabc_hpc.inputs")


def fit_of(reduction):
    return json.loads((reduction.out / "reduction.json").read_text())["fit"]


@pytest.mark.parametrize("method", ["abc-mcmc", "abc-smc"])
def test_the_birth_death_data_pass_the_predictive_check(tmp_path, method):
    overrides = [f"sampler.method={method}", "sampler.steps=5000", "sampler.draws=500"]
    run = mfabc.run(INPUTS / "birth_death.toml", tmp_path, overrides=overrides, quiet=True)
    reduction = mfabc.reduce(tmp_path)
    assert reduction.verdict[0].startswith("The model fits the data")
    assert not [sentence for sentence in reduction.verdict if "prior" in sentence]
    assert fit_of(reduction)["best_fit"]["x0"] == 5
    with (tmp_path / "predictive_check.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert sum(float(row["q05"]) < float(row["measured"]) < float(row["q95"]) for row in rows) >= 7

    if method == "abc-mcmc":
        with arviz.rc_context({"data.load": "eager"}):
            data = arviz.from_netcdf(tmp_path / "posterior.nc")
        for name, ours in run.summary["parameters"].items():
            theirs = float(arviz.ess(data)[name]), float(arviz.rhat(data)[name])
            assert (ours["ess"], ours["r_hat"]) == pytest.approx(theirs, rel=1e-9)


def test_a_one_state_gene_fails_on_the_lacz_data_however_wide_epsilon_is(tmp_path):
    problem = mfabc.make_problem(
        model={
            "species": {"mRNA": 0},
            "reactions": [
                {"equation": "-> mRNA", "rate": "transcription"},
                {"equation": "mRNA ->", "rate": "decay"},
            ],
        },
        parameters={
            "transcription": {"prior": "log-uniform", "lower": 1e-2, "upper": 10},
            "decay": {"prior": "log-uniform", "lower": 1e-4, "upper": 0.1},
        },
        data={"file": INPUTS / "lacz.csv", "design": "snapshot", "time_range": [60, 240]},
        sampler={"epsilon": 25, "chains": 4, "steps": 500},
    )
    mfabc.run(problem, tmp_path, quiet=True)
    reduction = mfabc.reduce(tmp_path)
    assert reduction.verdict[0].startswith("The model does not fit")
    fit = fit_of(reduction)
    assert fit["distance"] > 100 * fit["noise_distance"]


def test_a_posterior_far_from_the_best_fit_is_not_passed(tmp_path):
    problem = mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": {"prior": "normal", "mean": 1, "sd": 0.1, "lower": 0}},
        data={"time": [1, 2], "mean": [3, 6], "variance": [3, 6], "n": 100},
        sampler={"method": "likelihood", "steps": 1_000},
    )
    verdict = mfabc.reduce(mfabc.run(problem, tmp_path, quiet=True).folder).verdict
    assert verdict[0].startswith("Do not rely on this posterior: the best fit, with k = ")
