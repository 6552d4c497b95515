"""Where the rate equations are far from the true mean, and where there is no mean to be had."""

import numpy as np
import pytest
from posterior_harness import mismatches, sample

import mfabc_hpc as mfabc


def colony(**sampler):
    """One founder, which leaves no line half of the time. The rate equations never die out."""
    return mfabc.make_problem(
        model={
            "species": {"X": 1},
            "reactions": [
                {"equation": "X -> 2 X", "rate": 1},
                {"equation": "X ->", "rate": 0.5},
                {"equation": "2 X -> X", "rate": "1 / capacity"},
            ],
        },
        parameters={"capacity": {"prior": "uniform", "lower": 2, "upper": 60}},
        data={"time": [12], "mean": [8.5], "variance": [100], "n": 30},
        sampler={"epsilon": 0.8, "steps": 4_000} | sampler,
    )


def test_the_papers_screen_biases_a_nonlinear_model_and_the_default_does_not(tmp_path):
    bare = sample(colony(mean_first=False), tmp_path / "bare").summary["parameters"]
    default = sample(colony(), tmp_path / "default")
    papers = sample(colony(screen_leak=0), tmp_path / "paper")
    assert default.header.screen_leak == 0.1
    assert mismatches(default, bare) == []
    assert any("outside the mean-first screen" in text for text in default.summary["warnings"])
    biased, truth = papers.summary["parameters"]["capacity"], bare["capacity"]
    assert biased["mean"] < truth["mean"] - 0.5 * truth["sd"]
    assert any("may bias" in text for text in papers.summary["warnings"])


def test_with_no_means_the_screen_is_off_and_says_so(tmp_path):
    run = sample(colony(mean_weight=0, steps=200), tmp_path)
    assert run.header.screen_leak is None
    assert run.summary["proposals"]["screened_out"] == 0
    assert any("screen is off" in text for text in run.summary["warnings"])


@pytest.mark.parametrize("design", ["snapshot", "tracked"])
def test_a_settled_gene_and_a_drug_keep_the_screen_and_find_the_rates(tmp_path, design):
    times = np.array([0, 2, 5, 9])
    mean = 20 * np.exp(-0.3 * times)  # Poisson throughout, from the steady state of 6 / 0.3
    problem = mfabc.make_problem(
        model={
            "species": {"X": 0},
            "reactions": [
                {"equation": "-> X", "rate": "k * on"},
                {"equation": "X ->", "rate": "decay"},
            ],
            "start_time": -25,
            "events": [{"time": 0, "set": {"on": 0}}],
        },
        parameters={
            "on": 1,
            "k": {"prior": "log-uniform", "lower": 1, "upper": 20},
            "decay": {"prior": "log-uniform", "lower": 0.1, "upper": 1},
        },
        data={
            "time": times,
            "mean": mean,
            "variance": mean,
            "n": [40, 30, 50, 20],
            "design": design,
        },
        sampler={"epsilon": 0.3, "steps": 1_000, "chains": 8},
    )
    run = sample(problem, tmp_path)
    assert run.summary["proposals"]["screened_out"] > 0
    for name, truth in {"k": 6, "decay": 0.3}.items():
        found = run.summary["parameters"][name]
        assert abs(found["q50"] - truth) < found["sd"] < truth / 3
