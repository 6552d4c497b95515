"""Every function, argument and class member that release 1.1.0 added, but for figures."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal

import mfabc_hpc as mfabc

BANDS = ["median", "lower_50", "upper_50", "lower_90", "upper_90"]
COVERAGES = ["coverage_50", "coverage_90", "coverage_50_error", "coverage_90_error"]
COUNTS = ["fitted", "distrusted", "failed"]
GENE = {
    "model": {
        "species": {"M": 0},
        "reactions": [{"equation": "-> M", "rate": "k"}, {"equation": "M ->", "rate": "g"}],
    },
    "parameters": {
        "k": {"prior": "log-uniform", "lower": 0.5, "upper": 8},
        "g": {"prior": "log-uniform", "lower": 0.1, "upper": 2, "reference": 0.5},
    },
}


def expected(times, k=2, g=0.5):
    """The counts are Poisson, so this is both their mean and their variance."""
    return k / g * (1 - np.exp(-g * np.asarray(times)))


def are_sentences(texts):
    return all(isinstance(text, str) for text in texts)


def assert_written(result, out, *names):
    assert result.out.samefile(out)
    assert {path.resolve() for path in result.files} >= {Path(out, n).resolve() for n in names}
    assert result.verdict
    assert are_sentences([*result.verdict, result.table])
    stored = pd.read_csv(Path(out, names[0]), encoding="utf-8-sig")
    assert list(result.to_dataframe()) == list(stored)
    assert all(hasattr(row, column) for row in result.rows for column in stored)


def problems():
    hours = np.repeat([1, 4], 200)
    frame = pd.DataFrame({"time": hours, "M": np.random.default_rng(1).poisson(expected(hours))})
    frame.to_csv("frame.csv", index=False)
    sampler = {"epsilon": 5, "chains": np.int64(2), "steps": 20}
    forms = frame, {"table": frame}, Path("frame.csv"), "frame.csv"
    for data in *forms, {"time": frame["time"], "value": frame["M"]}:
        problem = mfabc.make_problem(**GENE, data=data, sampler=sampler)
        assert are_sentences([*problem.notes, *problem.warnings])
        run = mfabc.run(problem, "same data", resume=True, quiet=True)  # other data are refused
    assert {"chain", "draw", "k", "g"} <= set(run.to_dataframe())

    problem = mfabc.make_problem(**GENE, data={"table": frame, "where": {"time": 1}})
    assert mfabc.load_problem(problem, {"seed": 8}).seed == 8
    assert mfabc.load_problem(path=run.problem, overrides={"sampler": {"steps": 40}}).seed == 1
    changes = {
        "parameters.k": {"prior": "gamma", "shape": 2, "scale": 3, "reference": 2},
        "model.reactions.0.rate": "2 * k",
        "data.where": None,
    }
    changed = mfabc.load_problem(mfabc.load_problem(problem, changes), {"data": frame[:300]})
    assert_allclose(mfabc.simulate(changed, [1], 20_000).mean, [expected([1], k=4)], rtol=0.03)

    checked = mfabc.check(problem="gene.toml", overrides={"sampler.draws": 600}, quiet=True)
    assert are_sentences(checked.warnings)
    assert "log-uniform" in str(checked)


def simulations():
    times = pd.Series([1, 4])
    options = {"parameters": {"k": 3}, "cells": True, "quiet": True}
    simulated = mfabc.simulate(mfabc.load_problem("gene.toml"), times, 5000, **options)
    assert simulated.cells.shape == (2, 5000, 1)
    assert_allclose(simulated.cells.mean(axis=1), simulated.mean)
    assert_allclose(simulated.mean[:, 0], expected(times, k=3), rtol=0.04)
    assert len(simulated.to_dataframe()) == 2 * 5000
    simulated.to_csv(path="cells.csv")
    assert Path("cells.csv").read_text(encoding="utf-8-sig") == simulated.to_csv()
    moments = mfabc.simulate("gene.toml", [0], 2, parameters={"M": 7}).to_dataframe()
    assert (list(moments["mean"]), list(moments["variance"])) == ([7], [0])

    for lamp in (frame := pd.DataFrame({"time": [0, 9], "value": [1, 1]})), {"table": frame}:
        problem = mfabc.make_problem(
            model={"species": {"M": "x0"}, "reactions": [{"equation": "-> M", "rate": "k * lamp"}]},
            parameters={"k": GENE["parameters"]["k"]},
            cells={"x0": {"distribution": "poisson", "mean": 2}},
            inputs={"lamp": lamp},
            conditions={"low": {}, "high": {"k": "3 * k"}},
            data={"condition": ["low", "high"], "time": [1, 1], "mean": [3, 5], "n": 50},
        )
        simulated = mfabc.simulate(problem, [1], 5000, parameters={"k": 1}, cells=True)
        assert list(simulated.conditions) == ["low", "high"]
        assert simulated.cells.shape == (2, 1, 5000, 1)
        assert_allclose([simulated.mean, simulated.variance], [[[[3]], [[5]]]] * 2, rtol=0.1)


def runs():
    run = mfabc.run("gene.toml", quiet=True)
    assert run.folder.parent.samefile("mfabc-runs")
    assert mfabc.run("gene.toml", None, quiet=True).summary["cost"] == run.summary["cost"]
    assert list(run.warnings) == run.summary["warnings"]
    assert run.summary["log_evidence_error"] > 0
    assert run.summary["effective_draws"] == run.summary["parameters"]["k"]["ess"]
    assert run.read("steps/log_likelihood").shape == run.read("steps/weight").shape == (1, 500)
    on_two = mfabc.run("gene.toml", "on two", ranks=2, overrides={"seed": 4}, quiet=True)
    assert_array_equal(on_two.posterior()["k"], run.posterior()["k"])

    draws = run.to_dataframe()
    assert_array_equal(draws["k"], run.posterior()["k"][0])
    assert_allclose(draws["weight"].sum(), 1)
    assert len(run.to_dataframe(max_draws=50)) == len(run.to_dataframe(50)) == 50
    assert {"k", "g"} <= set(run.to_arviz().posterior)
    assert "weight" in run.to_arviz().weighted_posterior
    for given in run, run.folder, str(run.folder):
        summaries = mfabc.summarise(given)
        assert list(summaries.warnings) == list(run.warnings)
        assert abs(summaries.to_dataframe().loc["k", "mean"] - 2) < 4 * summaries["k"].sd
    sweep = mfabc.sweep("birth_death.toml", "sweep", [2], ranks=2, overrides={"sampler.steps": 40})
    assert [run.rows_written for run in sweep.runs.values()] == [40]


def predictions():
    run = mfabc.run("doses.toml", "doses", quiet=True)
    assert run.summary["discrepancy"]["variance"] == {"mean": 0.15, "sd": 0}
    fitted = mfabc.predict("doses", quiet=True).to_dataframe()
    labels = ["condition", "time", "observable", "statistic"]
    assert {*labels, *BANDS, "measured", "n", "failed"} <= set(fitted)
    assert list(fitted.query("statistic == 'mean'")["measured"]) == [1.1, 1.5, 1.9, 5.6]

    dark = {"dark": {"k": 2, "g": 0.5, "dose": 1, "lamp": {"time": [0, 9], "value": [0, 0]}}}
    options = {"n": 5000, "draws": 50, "discrepancy": False, "seed": 2, "quiet": True}
    new = mfabc.predict(run=run, times=[2], conditions=dark, problem="doses.toml", **options)
    assert_allclose(new.to_dataframe()["median"], expected([2, 2]), rtol=0.02)
    assert are_sentences([*new.notes, *new.warnings])
    run.predict([2], dark, **options).to_csv(path="bands.csv")
    assert Path("bands.csv").read_text(encoding="utf-8-sig") == new.to_csv()
    mixed = run.predict(times=[2], conditions=["low", {"slow": {"g": "g / 2"}}], draws=20)
    assert {row["condition"] for row in csv.DictReader(mixed.to_csv().splitlines())} == {
        "low",
        "slow",
    }


def comparisons():
    free = mfabc.run("gene.toml", quiet=True)
    fixed = mfabc.run("gene.toml", "models/fixed", overrides={"parameters.g": 0.35}, quiet=True)
    ranking = mfabc.compare(folders={"fixed": fixed, "free": free}, out="ranking")
    assert_written(ranking, "ranking", "comparison.csv")
    assert list(ranking.to_dataframe()) == ["run", "log_evidence", "error", "probability"]
    assert [row.run for row in ranking.rows] == ["free", "fixed"]
    assert mfabc.compare(["models/fixed", free.folder]).out.samefile("models/compared")


def calibrations():
    options = {"overrides": {"data.n": 100}, "resume": True, "walltime": "01:00:00", "quiet": True}
    mfabc.calibrate("gene.toml", "calibration", 1, **options)
    found = mfabc.calibrate(problem="gene.toml", out="calibration", repeats=2, ranks=2, **options)
    assert_written(found, "calibration", "calibration.csv", "repeats.csv")
    others = "parameter", "relative_width", "coverage_90_trusted"
    assert {*COVERAGES, *COUNTS, *others} <= set(found.to_dataframe())
    assert [(row.parameter, row.fitted) for row in found.rows] == [("k", 2), ("g", 2)]
    assert json.loads(Path("calibration/calibration.json").read_bytes())["verdict"]


for part in problems, simulations, runs, predictions, comparisons, calibrations:
    part()
print("All is as released.")
