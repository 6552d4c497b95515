"""The paper's two studies, against posteriors that were computed another way."""

import numpy as np
import pytest
from posterior_harness import example, mismatches, reference, sample

slow = pytest.mark.slow
RATES = ["lambda", "nu"]


@pytest.mark.parametrize(
    ("key", "settings"),
    [
        ("mean_first@1", {"epsilon": 1, "steps": 6_000}),
        ("mean_first@2", {"epsilon": 2, "steps": 6_000, "start_up": "prior"}),
        ("abc@1", {"epsilon": 1, "steps": 6_000, "mean_first": False}),
        ("mean_first@2", {"method": "abc-rejection", "epsilon": 2}),
        pytest.param("mean_first@0.1", {"steps": 20_000}, marks=slow),
        pytest.param("mean_first@0.1", {"method": "abc-smc", "draws": 3_000}, marks=slow),
        pytest.param("abc@0.1", {"steps": 30_000, "mean_first": False}, marks=slow),
        pytest.param("abc@2", {"epsilon": 2, "steps": 8_000, "mean_first": False}, marks=slow),
        pytest.param("mean_first@1", {"epsilon": 1, "proposal": "isotropic"}, marks=slow),
        pytest.param("mean_first@1", {"method": "abc-rejection", "epsilon": 1}, marks=slow),
        pytest.param("mean_first@1", {"method": "abc-smc", "epsilon": 1}, marks=slow),
        pytest.param("abc@2", {"method": "abc-smc", "epsilon": 2, "mean_first": False}, marks=slow),
    ],
)
@pytest.mark.long
def test_birth_death_by_abc(tmp_path, key, settings):
    run = sample(example("birth_death", **settings), tmp_path)
    assert mismatches(run, reference("birth_death", key)) == []
    counts = dict(run.summary["proposals"])
    assert counts.pop("total") == sum(counts.values())
    assert (counts["screened_out"] > 0) == key.startswith("mean_first")
    assert run.read("steps/distance").max() <= run.header.epsilon


def test_the_harness_rejects_the_posterior_of_a_nearby_epsilon(tmp_path):
    run = sample(example("birth_death", epsilon=1.5, steps=6_000), tmp_path)
    assert mismatches(run, reference("birth_death", "mean_first@1"))


@pytest.mark.parametrize(
    ("form", "own", "other"),
    [
        ("corrected", "likelihood", "likelihood_as_published"),
        ("as-published", "likelihood_as_published", "likelihood"),
    ],
)
def test_birth_death_by_each_likelihood_and_not_the_other(tmp_path, form, own, other):
    problem = example("birth_death", method="likelihood", likelihood=form, steps=4_000)
    run = sample(problem, tmp_path)
    assert mismatches(run, reference("birth_death", own), RATES) == []
    assert mismatches(run, reference("birth_death", other), RATES)
    assert np.mean(run.posterior()["x0"] == 5) > 0.999


@pytest.mark.parametrize(
    "settings",
    [
        {"epsilon": 8, "method": "abc-smc"},
        pytest.param({"epsilon": 8, "steps": 6_000}, marks=slow),
        pytest.param({"epsilon": 2, "steps": 40_000}, marks=slow),
        pytest.param({"epsilon": 2, "method": "abc-smc"}, marks=slow),
    ],
)
def test_induction(tmp_path, settings):
    run = sample(example("induction", chains=16, **settings), tmp_path)
    assert mismatches(run, reference("induction", f"mean_first@{settings['epsilon']}")) == []


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "abc-smc", "draws": 20_000},
        pytest.param({"steps": 200_000}, marks=slow),
    ],
)
@pytest.mark.long
def test_a_leak_gives_bare_abc_and_measures_what_the_screen_would_cut(tmp_path, settings):
    run = sample(example("birth_death", screen_leak=0.1, **settings), tmp_path)
    assert mismatches(run, reference("birth_death", "abc@0.1")) == []
    # Ours has a standard error of about 0.007, and the reference's is 0.0034.
    expected = reference("birth_death", "mean_first@0.1")["screen_miss_rate"]
    assert run.summary["screen_miss_rate"] == pytest.approx(expected, abs=0.028)
