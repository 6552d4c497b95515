"""The moment equations of stiff models, against closed forms and scipy's Radau."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats

import mfabc_hpc as mfabc
from mfabc_hpc.engines.batch import PARAMETERS, keep_all
from mfabc_hpc.engines.moments.engine import MomentEngine
from mfabc_hpc.engines.schedule import plan

TIMES = np.array([0.5, 2, 9, 34])
RATIOS = [1, 1e2, 1e4, 1e6, 1e8]


def stated(species, reactions, observe):
    listed = [{"equation": equation, "rate": rate} for equation, rate in reactions.items()]
    return mfabc.make_problem(
        model={"species": species, "reactions": listed},
        parameters={"fast": {"prior": "uniform", "lower": 0, "upper": 1e9}},
        data={"time": TIMES, "mean": TIMES, "variance": TIMES, "n": 50, "observe": observe},
    )


def moments(problem, fast, with_variances=True):
    planned = plan(problem.network, problem.names, problem.experiment)
    engine = MomentEngine(*planned, keep_all, with_variances)
    engine.batch.proposals[0, PARAMETERS] = fast
    engine.evaluate(1)
    assert engine.batch.loss[0] == 0
    return engine.batch.statistics[0].reshape(-1, 2).T


def radau(slopes, start):
    return integrate.solve_ivp(
        slopes, (0, TIMES[-1]), start, "Radau", TIMES, rtol=1e-8, atol=1e-10
    ).y


@pytest.mark.parametrize("fast", RATIOS)
def test_a_linear_chain_too_long_for_the_matrix_exponential(fast):
    """Each molecule moves alone, and its fast last step leaves the others' law as it is."""
    names = [f"S{index}" for index in range(8)]
    links = {f"{a} -> {b}": 0.3 for a, b in pairwise(names)}
    problem = stated(dict.fromkeys(names, 0) | {"S0": 100}, links | {"S7 ->": "fast"}, "S2")
    share = stats.poisson.pmf(2, 0.3 * TIMES)
    expected = np.array([100 * share, 100 * share * (1 - share)])
    np.testing.assert_allclose(moments(problem, fast), expected, rtol=1e-6)
    np.testing.assert_allclose(moments(problem, fast, False)[0], expected[0], rtol=1e-3)


@pytest.mark.parametrize("fast", RATIOS)
def test_a_gene_whose_product_binds_it_quickly(fast):
    reactions = {"G + P -> B": "fast / 10", "B -> G + P": "fast", "G -> G + P": 8, "P ->": 0.1}
    problem = stated({"G": 1, "B": 0, "P": 0}, reactions, "P")

    # In the bound share b and the total q = P + b, only one slope has large terms.
    def slopes(_, y):
        (b, q), covariance = y[:2], y[2:].reshape(2, 2)
        rates = np.array([fast / 10 * (1 - b) * (q - b), fast * b, 8 * (1 - b), 0.1 * (q - b)])
        changes = np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
        binding = [fast / 10 * (2 * b - q - 1) - fast, fast / 10 * (1 - b)]
        drift = np.array([binding, [-7.9, -0.1]]) @ covariance
        return [*changes @ rates, *(drift + drift.T + changes * rates @ changes.T).flat]

    b, q, bb, bq, _, qq = radau(slopes, np.zeros(6))
    np.testing.assert_allclose(moments(problem, fast), [q - b, qq - 2 * bq + bb], rtol=1e-5)
    np.testing.assert_allclose(moments(problem, fast, False)[0], q - b, rtol=1e-3)


@pytest.mark.parametrize("fast", RATIOS)
def test_a_source_that_follows_the_clock(fast):
    problem = stated({"X": 0}, {"-> X": "fast * (2 + exp(-time / 5))", "X ->": "fast"}, "X")
    left = np.exp(-fast * TIMES)
    mean = 2 * (1 - left) + fast / (fast - 0.2) * (np.exp(-TIMES / 5) - left)
    np.testing.assert_allclose(moments(problem, fast), [mean, mean], rtol=1e-6)
