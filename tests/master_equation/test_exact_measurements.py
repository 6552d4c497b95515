"""Imperfect measurements, cells that differ, and tracked cells."""

import math

import numpy as np
import pytest
from dense import (
    GENE,
    RATES,
    SOLVERS,
    after,
    gene,
    largest_difference,
    model_of,
    problem_of,
    references,
    snapshots,
    steady,
)
from scipy import stats
from scipy.linalg import expm

from mfabc_hpc.engines.master_equation.likelihood import CellLikelihood

CLOSE = 1e-3  # in a log probability
COUNTS = np.arange(60)
LAW = after(gene(**RATES), [3.0], (2, -1))[3.0].sum(axis=0)
GLOW = {"distribution": "normal", "mean": "5 + 3 * RNA", "sd": "sqrt(4 + RNA)"}
MEAN = 5 + 3 * COUNTS
NOISES = {
    "binomial": ({"n": "RNA", "p": 0.3}, stats.binom(COUNTS, 0.3).pmf),
    "poisson": ({"mean": "0.5 + RNA / 2"}, stats.poisson(0.5 + COUNTS / 2).pmf),
    "normal": (GLOW, stats.norm(MEAN, np.sqrt(4 + COUNTS)).pdf),
    "gamma": ({"mean": "5 + 3 * RNA", "cv": 0.5}, stats.gamma(4, scale=MEAN / 4).pdf),
    "log-normal": (
        {"mean": "5 + 3 * RNA", "cv": 0.5},
        stats.lognorm(math.sqrt(math.log(1.25)), scale=MEAN / math.sqrt(1.25)).pdf,
    ),
    "uniform": ({"lower": "RNA - 0.5", "upper": "RNA + 2.5"}, stats.uniform(COUNTS - 0.5, 3).pdf),
}


def scaled_gene(**rest):
    return model_of({"RNA": 0}, ("-> RNA", "made * size"), ("RNA ->", 1), **rest)


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
@pytest.mark.parametrize("name", NOISES)
def test_noise_of_measurement(name, solver):
    arguments, density = NOISES[name]
    observe = {"y": {"distribution": name, **arguments}}
    problem = problem_of(GENE, RATES, snapshots([3.0], y=range(1, 9)), observe)
    assert largest_difference(problem, lambda _, y: LAW @ density(y), solver) < CLOSE
    assert largest_difference(problem, lambda _, y: LAW[y], solver) > 100 * CLOSE


@pytest.mark.parametrize("sd", [0.6, 4.0], ids=["a peak for each count", "smooth"])
def test_many_intensities_are_interpolated(sd):
    random = np.random.default_rng(5)
    glows = random.normal(random.choice(MEAN, 3000, p=LAW / LAW.sum()), sd)
    problem = problem_of(GENE, RATES, {"time": 3.0, "y": glows}, {"y": GLOW | {"sd": sd}})
    exact = np.log(stats.norm.pdf(np.sort(glows)[:, None], MEAN, sd) @ LAW)
    likelihood = CellLikelihood(problem).refined([references(problem)], 0.02)
    found = likelihood.evaluate([references(problem)]).log_probabilities[0][0]
    assert max(abs((found - exact).sum()), np.linalg.norm(found - exact)) < 0.02


def test_a_gain_scales_an_intensity_beside_an_exact_count():
    table = snapshots([3.0], glow=[4.5, 20.25, 41.0], On=[0, 1])
    problem = problem_of(GENE, RATES, table, {"glow": GLOW, "On": "On"})
    joint = after(gene(**RATES), [3.0], (2, -1))[3.0]

    def expected(_, glow, on):
        return joint[on] @ NOISES["normal"][1](glow / 1.2) / 1.2

    assert largest_difference(problem, expected, gains=[[1.2, 7.0]]) < CLOSE


@pytest.mark.parametrize(
    ("size", "law"),
    [
        ({"distribution": "gamma", "mean": 1, "cv": 0.4}, stats.gamma(6.25, scale=0.16)),
        ({"distribution": "uniform", "lower": 0.5, "upper": 2}, stats.uniform(0.5, 1.5)),
        ({"distribution": "normal", "mean": 1, "sd": 0.1}, stats.norm(1, 0.1)),
        ({"distribution": "binomial", "n": 3, "p": 0.4}, stats.binom(3, 0.4)),
        (
            {"distribution": "log-normal", "mean": 1, "cv": 0.5},
            stats.lognorm(math.sqrt(math.log(1.25)), scale=1 / math.sqrt(1.25)),
        ),
    ],
)
def test_cells_that_differ(size, law):
    table = snapshots([0.0], RNA=range(8, 40, 8))
    model = scaled_gene(steady_state=True)
    problem = problem_of(model, {"made": 20.0}, table, "RNA", cells={"size": size})

    def expected(_, x):
        return law.expect(
            lambda s: np.exp(x * np.log(20 * abs(s) + 1e-9) - 20 * abs(s) - math.lgamma(x + 1))
        )

    assert largest_difference(problem, expected) < CLOSE


def test_a_drawn_initial_count():
    model = model_of({"X": "seeded"}, ("X ->", "decay"))
    cells = {"seeded": {"distribution": "poisson", "mean": "mean"}}
    table = snapshots([1.0], X=range(4, 20))
    problem = problem_of(model, {"decay": 0.5, "mean": 20.0}, table, "X", cells=cells)
    assert largest_difference(problem, lambda _, x: stats.poisson.pmf(x, 20 / math.e**0.5)) < CLOSE


@pytest.mark.parametrize("place", ["rate", "counting", "both"])
def test_values_that_were_measured_for_each_cell(place):
    random = np.random.default_rng(1)
    sizes = random.uniform(0.1, 1, 60)
    power = 2 if place == "both" else 1
    table = {"time": 2.0, "y": random.poisson(35 * sizes**power), "size": sizes}
    model = scaled_gene()
    if place == "counting":
        model["reactions"][0]["rate"] = "made"
    observe = "RNA" if place == "rate" else {"distribution": "binomial", "n": "RNA", "p": "size"}
    cells = {"size": {"column": "size"}}
    problem = problem_of(model, {"made": 40.0}, table, {"y": observe}, cells=cells)

    def expected(_, y, size):
        return stats.poisson.pmf(y, 40 * -math.expm1(-2) * size**power)

    assert largest_difference(problem, expected) < CLOSE


@pytest.mark.parametrize("cells", [3, 70], ids=["each cell", "by a matrix"])
@pytest.mark.parametrize("is_noisy", [False, True])
def test_tracked_cells_with_gaps(cells, is_noisy):
    random, times = np.random.default_rng(2), [1.0, 2.0, 3.0, 4.5]
    table = snapshots(times, cell=range(cells))
    table["y"] = random.poisson(4, len(table)) * (3 if is_noisy else 1)
    table = table.drop([1, cells, 2 * cells + 1])
    problem = problem_of(GENE, RATES, table, {"y": GLOW if is_noisy else "RNA"}, "tracked")
    steps = [expm(gene(**RATES) * gap) for gap in np.diff(times, prepend=0)]
    chances = [NOISES["normal"][1](y) if is_noisy else y == COUNTS for y in range(60)]

    def expected(_, *path):
        vector = np.eye(120)[0]
        for step, y in zip(steps, path, strict=True):
            vector = vector @ step * (1 if math.isnan(y) else np.tile(chances[y], 2))
        return vector.sum()

    assert largest_difference(problem, expected) < CLOSE


@pytest.mark.parametrize(
    "observe", ["RNA", {"distribution": "binomial", "n": "RNA", "p": 1 - 1e-9}]
)
def test_tracked_cells_through_a_change_of_rate(observe):
    model = GENE | {"steady_state": True, "events": [{"time": 1.5, "set": {"made": 2}}]}
    rates = {name: rate for name, rate in RATES.items() if name != "made"}
    table = {
        "cell": [1, 1, 1, 2, 2, 3, 3],
        "time": [1, 2, 3, 1, 3, 2, 3],
        "y": [5, 6, 2, 9, 4, 0, 1],
    }
    problem = problem_of(model, rates, table, {"y": observe}, "tracked", fixed={"made": 9})
    before, treated = gene(**RATES), gene(**RATES | {"made": 2})
    steps = np.eye(120), expm(before / 2) @ expm(treated / 2), expm(treated)

    def expected(_, *path):
        vector = steady(before)
        for step, y in zip(steps, path, strict=True):
            vector = vector @ step * (1 if math.isnan(y) else np.tile(y == COUNTS, 2))
        return vector.sum()

    assert largest_difference(problem, expected) < CLOSE


def test_a_tracked_cell_keeps_the_value_that_it_drew():
    """With no decay, a path is a negative binomial total that is dealt out among the times."""
    model = model_of({"RNA": 0}, ("-> RNA", "made * size"))
    table = {"cell": [1, 1, 2, 2], "time": [1.0, 3.0, 1.0, 3.0], "RNA": [1, 5, 6, 14]}
    cells = {"size": {"distribution": "gamma", "mean": 1, "cv": 0.5}}
    problem = problem_of(model, {"made": 3.0}, table, "RNA", "tracked", cells=cells)

    def expected(_, first, last):
        return stats.nbinom.pmf(last, 4, 4 / 13) * stats.binom.pmf(first, last, 1 / 3)

    assert largest_difference(problem, expected) < CLOSE


@pytest.mark.parametrize("design", ["snapshot", "tracked"])
def test_predicted_distributions(design):
    table = snapshots([1.0, 3.0], cell=range(9))
    table["RNA"], table["glow"] = 3 * table.cell, 9.5 * table.cell + 1
    problem = problem_of(GENE, RATES, table, {"RNA": "RNA", "glow": GLOW}, design)
    row = references(problem)
    likelihood = CellLikelihood(problem).refined([row], 1e-3)
    batch = len(likelihood.batches) - 1
    counts, chances = likelihood.distribution(row, batch, "RNA", 3.0)
    assert chances[:20] == pytest.approx(LAW[:20], rel=1e-3)
    assert list(counts[:20]) == list(range(20))
    glows, chances = likelihood.distribution(row, batch, "glow", 3.0)
    assert (chances.sum(), glows @ chances) == pytest.approx((1, LAW @ MEAN), rel=1e-3)
