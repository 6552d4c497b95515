"""The problems on which the README makes its claims, against posteriors from exact laws.

`python -m benchmarks.validation.references` computes those posteriors again.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import mfabc_hpc as mfabc

TESTS = Path(__file__).parents[1]
PROBLEMS = TESTS / "validation" / "problems"
BIRTH_DEATH = TESTS.parent / "inputs" / "birth_death.toml"
SYNTHETIC = {"sampler.method": "synthetic-likelihood"}
# What the docs call accurate. It is 8 and 6 standard errors of a mean and an sd from 1,000 draws,
# so about half of it is left for the emulator's own noise.
ACCURATE_SHIFT, ACCURATE_WIDTH, LEAST_ESS = 0.25, 0.15, 1_000

pytestmark = pytest.mark.slow


def reference(path, key):
    return json.loads(path.read_text())[key]


def misses(draws, exact):
    """Each mean's distance from the exact one in sds, and each sd's relative error."""
    shifts = [
        (each.mean() - exact[name]["mean"]) / exact[name]["sd"] for name, each in draws.items()
    ]
    widths = [each.std() / exact[name]["sd"] - 1 for name, each in draws.items()]
    return np.abs(shifts), np.abs(widths)


def is_accurate(draws, exact):
    shifts, widths = misses(draws, exact)
    return shifts.max() < ACCURATE_SHIFT and widths.max() < ACCURATE_WIDTH


def synthetic_draws(file, folder, **more):
    run = mfabc.run(file, folder, overrides=SYNTHETIC | more, quiet=True)
    assert not run.warnings
    assert run.summary["effective_draws"] > LEAST_ESS
    return run.posterior()


def gene_draws(gene, folder, **more):
    draws = synthetic_draws(PROBLEMS / f"{gene}.toml", folder, **more)
    return {name: np.log10(each) for name, each in draws.items()}


@pytest.mark.parametrize("gene", ["two_state", "repressed"])
def test_the_synthetic_likelihood_gives_the_posterior_of_a_genes_moments(gene, tmp_path):
    draws, path = gene_draws(gene, tmp_path), PROBLEMS / f"{gene}_reference.json"
    assert is_accurate(draws, reference(path, "moments")), misses(draws, reference(path, "moments"))
    if gene == "two_state":  # the control: its cells hold far more than its moments do
        assert not is_accurate(draws, reference(path, "cells"))


@pytest.mark.parametrize("gene", ["two_state", "repressed"])
def test_histograms_bring_it_near_the_posterior_of_every_cell(gene, tmp_path):
    """A few bins hold less than the cells do. An sd 30% wider lets a mean differ by 0.8 sd."""
    draws = gene_draws(gene, tmp_path, **{"data.statistics": ["mean", "variance", "histogram"]})
    shifts, widths = misses(draws, reference(PROBLEMS / f"{gene}_reference.json", "cells"))
    assert widths.max() < 0.3
    assert shifts.max() < np.sqrt(1.3**2 - 1) + ACCURATE_SHIFT


def test_the_synthetic_likelihood_gives_the_posterior_of_the_birth_death_moments(tmp_path):
    draws = synthetic_draws(BIRTH_DEATH, tmp_path)
    rates = {"lambda": draws["lambda"], "growth": draws["lambda"] - draws["nu"]}
    exact = reference(PROBLEMS / "birth_death_moments_reference.json", "moments")
    assert is_accurate(rates, exact), misses(rates, exact)
    assert np.mean(draws["x0"] == 5) > 0.99


@pytest.mark.parametrize(("epsilon", "is_the_papers"), [(0.1, True), (0.2, False)])
def test_abc_gives_its_reference_at_the_papers_epsilon_and_not_at_twice_it(
    epsilon, is_the_papers, tmp_path
):
    """Within four standard errors. Those of an sd grow with the kurtosis, which is high for x0."""
    overrides = {"sampler.epsilon": epsilon, "sampler.steps": 20_000}
    run = mfabc.run(BIRTH_DEATH, tmp_path, overrides=overrides, quiet=True)
    exact = reference(TESTS / "inference" / "birth_death_reference.json", "mean_first@0.1")
    draws, summaries = run.posterior(), mfabc.summarise(run)
    ess = np.array([summaries[name].ess for name in draws])
    assert ess.min() > 500
    kurtosis = np.array([np.mean((x - x.mean()) ** 4) / x.var() ** 2 for x in draws.values()])
    error = np.sqrt(1 / ess + 1 / exact["draws"])
    shifts, widths = misses(draws, exact)
    scores = np.concatenate([shifts / error, widths / (error * np.sqrt(kurtosis - 1) / 2)])
    assert (scores.max() < 4) == is_the_papers, scores
