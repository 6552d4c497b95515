"""A worked example: fitting a new kind of statistic, the Fano factor.

In the package, `FANO` would be in data/statistics.py, and a line in `STATISTICS` would name it.
"""

import csv

import numpy as np
import pytest
from scipy import stats

import mfabc_hpc as mfabc
from mfabc_hpc.data.statistics import STATISTICS, SummaryStatistic, X, sample_mean, sample_variance
from mfabc_hpc.model.formula import call

FANO = SummaryStatistic(call("/", sample_variance(X), sample_mean(X)))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(STATISTICS, "fano", FANO)


# Each cell has one molecule, which decays at the rate k. After an hour, 15 cells of 40 have it.
CELLS, MEAN, VARIANCE, EPSILON = 40, 15 / 40, 15 * 25 / (40 * 39), 0.02


def exact_posterior():
    """Its mean and sd, by quadrature. With s survivors, the Fano factor is (n − s)/(n − 1)."""
    k, survivors = np.linspace(0, 4, 4001), np.arange(1, CELLS)
    fano = (CELLS - survivors) / (CELLS - 1)
    accepted = survivors[np.log(fano / (VARIANCE / MEAN)) ** 2 <= EPSILON]
    density = stats.binom.pmf(accepted[:, None], CELLS, np.exp(-k)).sum(axis=0)
    mean = np.average(k, weights=density)
    return mean, np.sqrt(np.average((k - mean) ** 2, weights=density))


@pytest.mark.slow
def test_a_rate_is_inferred_from_the_fano_factor_alone(tmp_path):
    problem = mfabc.make_problem(
        model={"species": {"X": 1}, "reactions": [{"equation": "X ->", "rate": "k"}]},
        parameters={"k": {"prior": "uniform", "lower": 0, "upper": 4}},
        data={"time": [1], "mean": [MEAN], "variance": [VARIANCE], "n": CELLS}
        | {"statistics": ["fano"]},
        sampler={"epsilon": EPSILON, "steps": 4_000},
    )
    found = mfabc.run(problem, tmp_path, quiet=True).summary["parameters"]["k"]

    mean, sd = exact_posterior()
    assert found["ess"] > 2_000  # so each tolerance is over four standard errors
    assert found["mean"] == pytest.approx(mean, abs=0.1 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.1)

    assert any("The model fits" in sentence for sentence in mfabc.reduce(tmp_path).verdict)
    (row,) = csv.DictReader((tmp_path / "predictive_check.csv").read_text().splitlines())
    assert row["moment"] == "fano"
    assert float(row["measured"]) == pytest.approx(25 / 39)
