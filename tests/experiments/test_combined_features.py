"""Every feature of an experiment at once: against exact laws, and through every workflow."""

import csv
import signal

import jobs
import numpy as np
import pytest
from combined_models import (
    CONSTITUTIVE,
    DOSES,
    SWITCHING,
    TIMES,
    constitutive_law,
    exact_statistic,
    switching_law,
    with_cells,
)
from matplotlib.image import imsave

import mfabc_hpc
from mfabc_hpc.api.check import paragraphs
from mfabc_hpc.data.methods import METHODS
from mfabc_hpc.engines.batch import PARAMETERS, keep_all
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.errors import InputError
from mfabc_hpc.report.figures.style import Drawing
from mfabc_hpc.results.draws import Sample
from mfabc_hpc.results.predictive import ExperimentSimulator

slow = pytest.mark.slow
CELLS, TRUTH = 10_000, {"k": 3, "efficiency": 0.6}
AT_TRUTH = np.array([list(TRUTH.values())])
SHORT = "[sampler]\nchains = 4\nsteps = 300\ndraws = 100\nepsilon = 4\n"


def simulated_statistics(problem):
    return ExperimentSimulator(problem).simulate(Sample.of(AT_TRUTH), np.random.default_rng(1))[0]


def expected_statistics(problem):
    planned = plan(problem.network, problem.names, problem.experiment)
    engine = moment_engine(*planned, keep_all, with_variances=True)
    engine.batch.proposals[:1, PARAMETERS:] = AT_TRUTH
    engine.evaluate(1)
    return engine.batch.statistics[0]


@slow
@pytest.mark.parametrize(
    ("model", "law_at", "control"),
    [
        (CONSTITUTIVE, constitutive_law, "cells.size.cv=0.25"),
        (SWITCHING, switching_law, "inputs.signal.value=[0.3, 2, 0]"),
    ],
    ids=["constitutive", "switching"],
)
def test_every_statistic_follows_the_exact_law(tmp_path, model, law_at, control):
    path = with_cells(tmp_path, model, CELLS)
    problem = mfabc_hpc.load_problem(path, ["sampler.mean_first=false"])
    statistics, laws = problem.experiment.statistics, {c: law_at(d) for c, d in DOSES.items()}
    exact, variance = np.transpose(
        [
            exact_statistic(each, laws[each.point.condition][TIMES.index(each.point.time)])
            for each in statistics
        ]
    )
    kinds = np.array([each.kind for each in statistics])
    assert set(kinds) == {"mean", "variance", "covariance", "histogram"}

    def agrees(found):
        """Every kind is held to the DSMTS's Z. Of about 100 points, two may miss by a little."""
        z = np.abs(found - exact) / np.sqrt(variance / CELLS)
        return (z >= 3).sum() <= 2 and z.max() < 4

    assert agrees(problem.experiment.measured)
    assert agrees(simulated_statistics(problem))
    changed = mfabc_hpc.load_problem(path, ["sampler.mean_first=false", control])
    assert not agrees(simulated_statistics(changed))
    is_moment = kinds != "histogram"
    assert expected_statistics(problem)[is_moment] == pytest.approx(exact[is_moment], rel=1e-3)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return with_cells(tmp_path_factory.mktemp("combined"), CONSTITUTIVE + SHORT, 40)


@pytest.fixture(scope="module")
def run_of(path):
    """Each method's run, made once."""

    def run(method, *overrides):
        stated = [f"sampler.method={method}", *overrides]
        folder = path.with_name(method)
        return mfabc_hpc.run(path, folder, overrides=stated, resume=True, quiet=True)

    return run


@slow
@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_the_truth(run_of, method):
    overrides = []
    if method == "likelihood":
        with pytest.raises(InputError, match="likelihood cannot describe the histogram"):
            run_of(method)
        overrides = ["data.statistics=['mean', 'variance']"]
    found = run_of(method, *overrides).summary["parameters"]
    for name, truth in TRUTH.items():
        assert abs(found[name]["mean"] - truth) < 3 * found[name]["sd"] < 0.75 * truth


@slow
@pytest.mark.parametrize(
    "method", [pytest.param("abc-mcmc", marks=pytest.mark.long), "synthetic-likelihood"]
)
def test_a_stop_and_a_resume_on_three_ranks_give_the_bits_of_one(path, run_of, tmp_path, method):
    run = "run", path, "--out", tmp_path, "--resume", *jobs.sampler(method=method)
    jobs.stop_at("checkpoint", *run, "--checkpoint-every", 0.001, number=signal.SIGUSR1, count=40)
    jobs.completed(*run, "--team-size", 3, ranks=3)
    jobs.assert_same_chains(tmp_path, run_of(method).folder)


@slow
def test_check_lists_every_feature(path):
    text = "\n".join(paragraphs(path, ["sampler.method=synthetic-likelihood"]))
    for feature in "high", "signal", "steady state", "gamma", "binomial", "covariance", "Best fit":
        assert feature in text


@slow
@pytest.mark.long
def test_a_sweep_is_reduced_beside_the_synthetic_likelihood(path, run_of, tmp_path, monkeypatch):
    def draw_without_saving(drawing, folder):
        """Laying out these many panels would take most of the test's time."""
        drawn[drawing.name] = drawing.figure
        imsave(image := folder / f"{drawing.name}.png", np.zeros((1, 1)))
        return image

    drawn = {}
    monkeypatch.setattr(Drawing, "save", draw_without_saving)
    sweep = mfabc_hpc.sweep(path, tmp_path / "sweep", [4, 6], quiet=True)
    narrow, wide = (run.summary["parameters"]["k"]["sd"] for run in sweep.runs.values())
    assert narrow < wide
    folders = [sweep.folder, run_of("synthetic-likelihood").folder]
    out = mfabc_hpc.reduce(folders, out=tmp_path / "report").out
    rows = list(csv.DictReader((out / "predictive_check.csv").read_text().splitlines()))
    assert {row["condition"] for row in rows} == set(DOSES)
    assert "The model fits" in (out / "report.html").read_text()
    assert {"trajectories_covariance", "predictive_check_histogram"} <= set(drawn)
    _, labels = drawn["trajectories"].axes[0].get_legend_handles_labels()
    assert "Expected, at the best fit" in labels
