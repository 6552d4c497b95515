"""A worked example: a compiled objective for MCMC, the likelihood of Poisson counts.

In the package it would be a sub-package of inference/, and a line in `METHODS` would name it.
"""

import math

import numpy as np
import pytest
from scipy import stats

import mfabc_hpc as mfabc
from mfabc_hpc.data.methods import METHODS, Method
from mfabc_hpc.engines.batch import THRESHOLD
from mfabc_hpc.engines.codegen.native import Bound, compiled
from mfabc_hpc.engines.moments.engine import MomentEngine
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.objective import CompiledObjective


class PoissonLikelihood(CompiledObjective):
    """The counts of n cells add up to a Poisson number, whose mean is n times the model's."""

    def __init__(self, problem, simulator):
        super().__init__(problem, simulator)
        experiment = problem.experiment.at(problem.experiment.points, ["mean"])
        cells = np.array([point.n for point in experiment.points])
        totals = cells * experiment.measured

        def rule(batch):
            return Bound(judge, batch, cells, totals)

        model, schedule = plan(problem.network, problem.names, experiment)
        self.engine = MomentEngine(model, schedule, rule, with_variances=False)


@compiled
def judge(batch, cells, totals, count):
    """Add the fresh statistics to each live proposal's loss, which is minus its log-likelihood."""
    for row in batch.alive[:count]:
        for index in range(batch.fresh[0], batch.fresh[1]):
            expected, total = cells[index] * batch.statistics[row, index], totals[index]
            batch.loss[row] += expected - total * math.log(expected) + math.lgamma(total + 1)
        if batch.loss[row] > batch.proposals[row, THRESHOLD]:
            batch.outcome[row] = Outcome.REJECTED
    return count


METHOD = Method(
    title="Poisson",
    objective=f"{__name__}:PoissonLikelihood",
    sampler="mfabc_hpc.inference.samplers.mcmc:Mcmc",
    has_chains=True,
)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, "poisson", f"{__name__}:METHOD")


CELLS, TIMES, TOTALS = 4, np.array([1, 3]), np.array([9, 22])


@pytest.mark.slow
def test_a_gamma_prior_gives_the_conjugate_posterior(tmp_path):
    problem = mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": {"prior": "gamma", "shape": 3, "scale": 0.25}},
        data={"time": TIMES, "mean": TOTALS / CELLS, "n": CELLS, "design": "snapshot"},
        sampler={"method": "poisson", "steps": 2_000},
    )
    run = mfabc.run(problem, tmp_path, quiet=True)

    exact = stats.gamma(3 + TOTALS.sum(), scale=1 / (1 / 0.25 + CELLS * TIMES.sum()))
    found = run.summary["parameters"]["k"]
    assert found["ess"] > 2_000  # so each tolerance is over four standard errors
    assert found["mean"] == pytest.approx(exact.mean(), abs=0.1 * exact.std())
    assert found["sd"] == pytest.approx(exact.std(), rel=0.1)

    expected = run.read("chains/k")[..., None] * CELLS * TIMES
    log_likelihood = stats.poisson.logpmf(TOTALS, expected).sum(axis=-1)
    np.testing.assert_allclose(run.read("steps/log_likelihood"), log_likelihood, rtol=1e-9)

    reduction = mfabc.reduce(tmp_path)
    assert reduction.table.startswith("Poisson")
    assert any("The model fits" in sentence for sentence in reduction.verdict)
