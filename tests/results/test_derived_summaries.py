"""Derived values are summarised like parameters."""

import csv

import numpy as np
import pytest
from poisson_models import load

import mfabc_hpc as mfabc

DERIVED = 'derived={ level = "k / 0.5", wait = "1 / k", two = "2", never = "log(-k)" }'
SHORT = "sampler.chains=4", "sampler.steps=3000", "sampler.draws=500"


@pytest.mark.parametrize("method", ["likelihood", "abc-smc", "synthetic-likelihood"])
def test_every_method_summarises_them(tmp_path, method):
    problem = load(tmp_path, DERIVED, *SHORT, f"sampler.method={method}")
    run = mfabc.run(problem, tmp_path / "run", quiet=True)
    k, level, wait, two = (found := run.summary["parameters"]).values()
    assert list(found) == list(mfabc.summarise(run)) == ["k", "level", "wait", "two"]
    for key in "mean", "sd", "q05", "q50", "q95":
        assert level[key] == pytest.approx(2 * k[key])
    assert wait["q05"] == pytest.approx(1 / k["q95"], rel=0.01)
    assert (two["q05"], two["sd"]) == (2, 0)
    about = [(each.code, each.subject) for each in run.findings if each.subject in problem.derived]
    assert about == [("derived-undefined", "never")]


@pytest.mark.usefixtures("small_figures")
def test_reduce_pools_them_whatever_other_runs_derive(tmp_path):
    settings = {"a": [DERIVED], "b": ["seed=2"], "c": ["sampler.likelihood=as-published"]}
    runs = [
        mfabc.run(
            load(tmp_path, *SHORT, "sampler.method=likelihood", *own), tmp_path / name, quiet=True
        )
        for name, own in settings.items()
    ]
    out = mfabc.reduce(runs, quiet=True).out
    with (out / "posterior_summary.csv").open() as file:
        k, level, *_ = csv.DictReader(file)
    assert (level["parameter"], level["repeats"]) == ("level", "2")
    assert float(level["q95"]) == pytest.approx(2 * float(k["q95"]))


def test_calibrate_scores_them(tmp_path):
    """A monotonic function's interval holds its truth just when the parameter's does."""
    settings = *SHORT, "sampler.method=likelihood"
    found = mfabc.calibrate(load(tmp_path, DERIVED, *settings), tmp_path / "out", 6, quiet=True)
    k, level, wait, _, never = found.rows
    assert k.coverage_50 == level.coverage_50 == wait.coverage_50
    assert level.relative_width == pytest.approx(k.relative_width, rel=0.03)
    assert never.fitted == 0
    assert np.isnan(never.coverage_90)
    with pytest.raises(mfabc.InputError, match="derived"):
        mfabc.calibrate(load(tmp_path, *settings), tmp_path / "out", 6, resume=True, quiet=True)
