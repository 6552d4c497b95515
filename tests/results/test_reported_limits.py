"""What `reduce` says of ridges, discrepancies and replicates."""

import json
import re

import numpy as np
import pytest
from poisson_models import FREE_DECAY, load

import mfabc_hpc as mfabc
from mfabc_hpc.data.experiment import Experiment, Replicates, TableTraits
from mfabc_hpc.data.record import from_record, to_record
from mfabc_hpc.results.discrepancy import Discrepancy, discrepancy_findings


@pytest.mark.parametrize("scatter", [0, 0.2])
def test_the_scatter_of_replicates_leaves_out_sampling_noise(tmp_path, scatter):
    """The sampling noise of these variances is 0.26. A Poisson variance moves with its mean."""
    problem = load(tmp_path, cells=30, days=20, scatter=scatter, times=np.arange(1, 21) / 4)
    found = problem.experiment.traits.replicates
    assert (found.column, found.count) == ("replicate", 20)
    assert found.scatter["mean"] == pytest.approx(scatter, abs=0.03)
    assert found.scatter["variance"] == pytest.approx(scatter, abs=0.12)
    assert from_record(json.loads(json.dumps(to_record(problem)))).experiment.traits == (
        problem.experiment.traits
    )
    (finding,) = discrepancy_findings([], problem.experiment)
    assert (finding.code == "scatter-not-allowed-for") == bool(scatter)


def test_one_replicate_has_no_scatter(tmp_path):
    assert load(tmp_path).experiment.traits.replicates is None


@pytest.mark.parametrize(("scatter", "lacks_something"), [(0.3, False), (0.1, True)])
def test_a_discrepancy_in_words(scatter, lacks_something):
    replicates = Replicates("day", 3, {"mean": scatter})
    experiment = Experiment({}, (), traits=TableTraits(replicates=replicates))
    findings = discrepancy_findings([Discrepancy("mean", 0.25, 0.04)], experiment)
    said = " ".join(each.message for each in findings)
    assert "the model misses the means by 25%" in said
    assert f"the means by {scatter:.0%}" in said
    assert ("lacks something" in said) == lacks_something


@pytest.mark.slow
@pytest.mark.usefixtures("small_figures")
def test_a_steady_state_tells_only_the_ratio_of_its_rates(tmp_path):
    settings = FREE_DECAY, "parameters.g.lower=0.2"
    run = mfabc.run(load(tmp_path, *settings, times=[30, 40]), tmp_path / "run", quiet=True)
    assert "Of k and g, only k/g is determined" in " ".join(mfabc.reduce(run.folder).verdict)
    ratio = json.loads((run.folder / "reduction.json").read_text())["identifiability"][0]
    assert ratio["quantity"] == "k/g"
    assert 14 < ratio["q05"] < ratio["q95"] < 18
    assert "What the data cannot tell" in (run.folder / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("small_figures")
def test_a_model_with_a_discrepancy_is_not_just_said_to_misfit(tmp_path):
    table = {"cells": 150, "days": 2, "scatter": 0.25, "times": np.arange(1, 9) / 2}
    run = mfabc.run(load(tmp_path, "sampler.discrepancy=auto", **table), tmp_path / "r", quiet=True)
    said = " ".join(mfabc.reduce(run.folder).verdict)
    assert re.search(r"k varies by (1[5-9]|2\d|3[0-5])% between dishes", said)
    assert "Between the replicates in 'replicate'" in said
    assert "fits the data to within its discrepancy" in said
    assert "Scatter of replicates" in (run.folder / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("small_figures")
def test_a_stated_discrepancy_may_be_too_small(tmp_path):
    problem = load(tmp_path, "sampler.discrepancy=0.02", cells=300, scatter=0.4)
    run = mfabc.run(problem, tmp_path / "run", quiet=True)
    assert mfabc.reduce(run.folder).verdict[0] in run.warnings
    assert (
        json.loads((run.folder / "reduction.json").read_text())["fit"]["outcome"] == "does not fit"
    )
