import csv
from dataclasses import replace

import jobs
import numpy as np
import pandas as pd
import pytest
from poisson_models import FREE_DECAY, TIMES, load, write_run_file

import mfabc_hpc as mfabc
from mfabc_hpc.results.calibration import coverages, describe_calibration, rank_of
from mfabc_hpc.results.mock_data import MockData
from mfabc_hpc.runtime.stopping import StopRequests
from mfabc_hpc.runtime.storage.repeats import Repeat, StoredRepeats

QUICK = ["sampler.method=likelihood", "sampler.chains=4", "sampler.steps=2000"]


def data_sets(problem, count):
    mock, random = MockData(problem), np.random.default_rng(1)
    return [mock.draw(random) for _ in range(count)]


def test_simulated_cells_are_measured_as_their_table_would_be(tmp_path):
    """At the first time all cells hold 0."""
    settings = ('data.statistics=["mean", "variance", "histogram"]',)
    mock = MockData(load(tmp_path, *settings, times=[1e-6, *TIMES]))
    _, simulated = mock.draw(np.random.default_rng(0))
    rows = [f"{e.time},{x}" for e in simulated.experiment.snapshots for x in e.cells.values["X"]]
    (tmp_path / "cells.csv").write_text("\n".join(["time,value", *rows]))
    read = mfabc.load_problem(tmp_path / "model.toml", settings).experiment.statistics
    assert simulated.experiment.measured[0] == 0
    for own, other in zip(simulated.experiment.statistics, read, strict=True):
        assert (own.measured, own.unit) == pytest.approx((other.measured, other.unit))
        assert replace(own, measured=0, unit=1) == replace(other, measured=0, unit=1)


@pytest.mark.parametrize("discrepancy", [0, 0.3])
def test_data_sets_have_the_designs_sizes_gaps_and_discrepancy(discrepancy):
    n = np.array([10, 400, 50])
    problem = mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": {"prior": "uniform", "lower": 20, "upper": 40}},
        data={"time": [1, 2, 3], "mean": [1, 2, 3], "variance": [1, None, 3], "n": n},
        sampler={"method": "synthetic-likelihood", "discrepancy": discrepancy},
    )
    scores = []
    for (k,), own in data_sets(problem, 400):
        assert np.isnan(own.experiment.measured).tolist() == [0, 0, 0, 1, 0, 0]
        expected = k * np.array([1, 2, 3])
        # Tracked cells are one batch, so the discrepancy is the independent error that a fit adds.
        assert own.experiment.added_errors.get("mean", 0) == discrepancy
        sd = (n * expected) ** -0.5
        scores.append(np.log(own.experiment.measured[::2] / expected) / sd)
    assert np.mean(scores, axis=0) == pytest.approx([0] * 3, abs=0.2)
    assert np.std(scores, axis=0) == pytest.approx([1] * 3, abs=0.15)


def test_the_rank_of_an_integer_is_uniform():
    random, values, chances = np.random.default_rng(0), np.arange(3), np.array([0.05, 0.9, 0.05])
    truths = random.choice(values, 4000, p=chances)
    ranks = [rank_of(truth, values, chances, random.random()) for truth in truths]
    assert np.histogram(ranks, 4, (0, 1))[0] == pytest.approx([1000] * 4, abs=110)


@pytest.mark.parametrize(("sd", "words"), [(1, "honest"), (0.6, "too narrow"), (2, "wider than")])
def test_the_verdict_on_normal_posteriors(sd, words):
    from scipy.special import ndtr

    ranks = ndtr(np.random.default_rng(0).standard_normal(200) / sd)
    repeats = [Repeat(number, [0], [rank], [0.1]) for number, rank in enumerate(ranks)]
    (row,) = coverages(["k"], repeats)
    assert row.coverage_90 == pytest.approx(2 * ndtr(1.645 * sd) - 1, abs=0.1)
    assert words in describe_calibration([row], repeats)[0]


@pytest.mark.slow
def test_failed_and_distrusted_repeats_are_counted(tmp_path, monkeypatch):
    """A large k runs away, but only if its events are simulated one by one."""
    monkeypatch.setattr("mfabc_hpc.engines.gillespie.layout.find_leaves", lambda _: [])
    short = [*QUICK, "sampler.steps=100", "sampler.max_events=80"]
    found = mfabc.calibrate(load(tmp_path, *short), tmp_path / "out", 8, quiet=True)
    (row,) = found.rows
    assert row.distrusted == row.fitted == 8 - row.failed > 0 < row.failed
    said = " ".join(found.verdict)
    assert f"{row.failed} of 8 repeats failed" in said
    assert f"{row.fitted} of 8 repeats warned" in said
    with (tmp_path / "out" / "repeats.csv").open() as file:
        assert [each["state"] for each in csv.DictReader(file)].count("failed") == row.failed


def test_a_stopped_calibration_goes_on_to_the_same_result(tmp_path, monkeypatch):
    problem, out = load(tmp_path, *QUICK), tmp_path / "stopped"
    whole = mfabc.calibrate(problem, tmp_path / "whole", 4, quiet=True)
    with monkeypatch.context() as patch:
        in_third = (StoredRepeats(out).folder / "1.json").exists
        patch.setattr(StopRequests, "reason", lambda _: "a signal" if in_third() else None)
        with pytest.raises(mfabc.Stopped, match="2 of 4 repeats finished"):
            mfabc.calibrate(problem, out, 4, quiet=True)
    with pytest.raises(mfabc.InputError, match="resume=True"):
        mfabc.calibrate(problem, out, 4, quiet=True)
    with pytest.raises(mfabc.InputError, match="seed: was 1, now 2"):
        mfabc.calibrate(replace(problem, seed=2), out, 4, resume=True, quiet=True)
    resumed = mfabc.calibrate(problem, out, 4, resume=True, quiet=True)
    assert [path.read_bytes() for path in resumed.files] == [p.read_bytes() for p in whole.files]
    pd.testing.assert_frame_equal(resumed.to_dataframe(), pd.read_csv(out / "calibration.csv"))
    assert resumed.verdict[0][:30] in repr(resumed)


@pytest.mark.slow
def test_any_number_of_ranks_gives_the_same_repeats(tmp_path):
    file = write_run_file(tmp_path, times=TIMES[:2])
    for ranks in (1, 4):  # two teams of two
        jobs.completed(
            "calibrate", file, "--out", tmp_path / f"{ranks}", "--repeats=2", ranks=ranks
        )
    assert (tmp_path / "1/repeats.csv").read_text() == (tmp_path / "4/repeats.csv").read_text()


@pytest.mark.slow
def test_cells_that_are_tracked_make_the_analytic_likelihood_too_narrow(tmp_path):
    """It takes the times as independent, which they are for snapshots."""
    times, slow_decay = np.arange(1, 13) / 4, [*QUICK, "parameters.g=0.01"]
    for design, words in ("snapshot", "honest"), ("tracked", "too narrow"):
        problem = load(tmp_path, *slow_decay, f"data.design={design}", times=times)
        found = mfabc.calibrate(problem, tmp_path / design, 30, quiet=True)
        assert words in found.verdict[0]


@pytest.mark.slow
def test_early_times_cannot_find_a_decay_rate(tmp_path):
    problem = load(tmp_path, *QUICK, FREE_DECAY, cells=400, times=[0.02])
    found = mfabc.calibrate(problem, tmp_path / "out", 10, quiet=True)
    assert "finds k" in found.verdict[1]
    assert "cannot find g" in found.verdict[1]
