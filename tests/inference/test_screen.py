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


def immigration(data, upper=20, **sampler):
    return mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": {"prior": "uniform", "lower": 0, "upper": upper}},
        data={"time": [4], "mean": [12], "n": 30} | data,
        sampler={"steps": 20_000, "draws": 8_000} | sampler,
    )


@pytest.mark.parametrize("method", ["abc-mcmc", "abc-smc", "abc-rejection"])
def test_means_alone_are_not_narrowed_by_the_default_screen(tmp_path, method):
    # Sums from 357 to 363 are within ε, and each gives k the posterior Gamma(sum + 1, 120).
    run = sample(
        immigration({}, upper=6, epsilon=1e-4, method=method, steps=60_000, draws=3_000), tmp_path
    )
    assert run.header.screen_leak == 0.1
    assert mismatches(run, {"k": {"mean": 361 / 120, "sd": (361 + 4) ** 0.5 / 120}}) == []


@pytest.mark.parametrize(
    ("settings", "leak"),
    [
        ({"epsilon": 0.02}, 0),
        ({"epsilon": 0.01}, 0.1),  # the mean's noise is 12 / (30 · 12²) = 0.0028
        ({"epsilon": 0.01, "screen_leak": 0}, 0),
        ({"epsilon": 1, "variance_weight": 0}, 0.1),
    ],
)
def test_a_linear_network_leaks_where_its_means_are_noisy(tmp_path, settings, leak):
    run = sample(immigration({"variance": [12]}, steps=10, **settings), tmp_path)
    assert run.header.screen_leak == leak


@pytest.mark.slow
def test_smc_finds_its_way_from_a_far_too_wide_prior(tmp_path):
    narrow, wide = (
        sample(
            immigration({"variance": [12]}, upper, method="abc-smc", epsilon=0.3, draws=2_000),
            tmp_path / str(upper),
        )
        for upper in (20, 1e6)
    )
    assert mismatches(wide, narrow.summary["parameters"]) == []
