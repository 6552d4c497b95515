"""Each recipe is taken from docs/recipes.md, and simulated against its closed form."""

import re

import jobs
import numpy as np
import pytest
from scipy import stats

import mfabc_hpc

PAGE = (jobs.ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
RECIPES = dict(re.findall(r"^## (.*?)\n.*?```toml\n(.*?)```", PAGE, re.MULTILINE | re.DOTALL))
TIMES, CELLS = np.array([1.0, 2, 4, 8]), 10_000


def moments(law):
    mean, variance, excess = law.stats("mvk")
    return mean, variance, (excess + 3) * variance**2


def filled(duration, decay=0.5):
    """The mean count after making one molecule in each unit of time."""
    return -np.expm1(-decay * np.maximum(duration, 0)) / decay


def dose_series():
    doses = np.array([[1], [10], [100]])
    return moments(stats.poisson(10 * doses / (5 + doses) * filled(TIMES)))


def pulse():
    return moments(stats.poisson(10 * (filled(TIMES - 0.5) - filled(TIMES - 3))))


def shut_off():
    """Geometric bursts give a negative binomial, which decay thins."""
    frequency, size, decay = 1, 5, 0.25
    shape, scale = frequency / decay * size / (size - 1), (size - 1) * np.exp(-decay * TIMES)
    return moments(stats.nbinom(shape, 1 / (1 + scale)))


def smfish():
    """A Poisson count with a gamma mean is a negative binomial."""
    shape, mean = 1 / 0.3**2, 0.6 * 10 * filled(TIMES)
    return moments(stats.nbinom(shape, shape / (shape + mean)))


def nascent_rna():
    return moments(stats.poisson(10 * filled(TIMES - 0.6)))


def wells():
    """The cumulants of a Poisson number of clones are that mean times a clone's raw moments."""
    density, birth, death = 3, 0.3, 0.1
    growth = np.exp((birth - death) * TIMES)
    last = (birth - death) / (birth * growth - death)  # a living clone's size is geometric
    clone = [growth * last * stats.geom(last).moment(order) for order in (1, 2, 4)]
    mean, variance, fourth_cumulant = density * np.array(clone)
    return mean, variance, fourth_cumulant + 3 * variance**2


# With a change of the model that the closed form must detect.
TRUTHS = {
    "A dose series": (dose_series, "parameters.half_dose=5.5"),
    "A pulse": (pulse, "inputs.inducer.time=[0, 0.5, 3.1, 8]"),
    "A shut-off after steady state": (shut_off, "parameters.decay=0.26"),
    "Imperfect smFISH": (smfish, "parameters.spread=0.25"),
    "Nascent RNA": (nascent_rna, "parameters.elongation=0.63"),
    "Wells seeded with a random number of cells": (wells, "model.species.Alive=density"),
}


def agrees(simulated, mean, variance, fourth):
    """The DSMTS's Z and Y, with Y scaled by the true kurtosis. One point may miss by a little."""
    z = np.abs(simulated.mean[..., 0] - mean) / np.sqrt(variance / CELLS)
    y = np.abs(simulated.variance[..., 0] - variance) / np.sqrt((fourth - variance**2) / CELLS)
    return (z >= 3).sum() <= 1 and z.max() < 4 and y.max() < 5


@pytest.fixture
def path(tmp_path, title):
    path = tmp_path / "study.toml"
    path.write_text(RECIPES[title], encoding="utf-8")
    return path


@pytest.mark.slow
@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_follows_its_closed_form(path, title):
    truth, change = TRUTHS[title]
    assert agrees(mfabc_hpc.simulate(path, TIMES, CELLS), *truth())
    assert not agrees(mfabc_hpc.simulate(path, TIMES, CELLS, overrides=[change]), *truth())


@pytest.mark.slow
@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_reads_its_own_cells_with_no_warning(path):
    simulated = mfabc_hpc.simulate(path, TIMES, 300, cells=True)
    path.with_name("cells.csv").write_text(simulated.to_csv())
    problem = mfabc_hpc.load_problem(path)
    means = [measured["mean"] for measured in problem.experiment.points.values()]
    assert means == pytest.approx(simulated.mean.ravel())
    assert not problem.warnings
