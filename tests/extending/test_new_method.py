"""A worked example: a whole new method, from a log-likelihood in numpy and no engine.

In the package, `METHOD` would be in inference/poisson/method.py and `PoissonCounts` beside it, and
a line in `METHODS` would name it. Tempering gives it draws, an evidence and checkpoints.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from scipy import special, stats

import mfabc_hpc as mfabc
from mfabc_hpc.data.methods import METHODS, Method
from mfabc_hpc.data.problem import Settings
from mfabc_hpc.inference.fit import fit
from mfabc_hpc.inference.objective import LogLikelihood
from mfabc_hpc.report.summaries import closing_text
from mfabc_hpc.runtime.stopping import StopRequests


class PoissonCounts(LogLikelihood):
    """Molecules arrive at the rate k, so n cells hold a Poisson number whose mean is n·k·t."""

    def log_likelihood(self, values):
        experiment = self.problem.experiment
        cells, times = np.array([(point.n, point.time) for point in experiment.points]).T
        totals = np.rint(cells * [each["mean"] for each in experiment.points.values()])
        return stats.poisson.logpmf(totals, values * cells * times).sum(axis=1)


class PoissonMethod(Method):
    def describe(self, problem, epsilon, screen_leak, simulations):
        return ["The total counts were taken to be Poisson."]


def cost(target, pilot, world):
    yield "A run takes no time to speak of."


METHOD = PoissonMethod(
    title="Poisson counts",
    objective=f"{__name__}:PoissonCounts",
    sampler="mfabc_hpc.inference.samplers.tempered:TemperedSampler",
    cost=f"{__name__}:cost",
    work_unit="draws",
    gives_evidence=True,
    is_resampled=True,
)
CELLS, TIMES, TOTALS = 4, np.array([1, 3]), np.array([9, 22])
SHAPE, RATE = 3, 0.1


@pytest.fixture
def problem(monkeypatch):
    monkeypatch.setitem(METHODS, "poisson", f"{__name__}:METHOD")
    return mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": {"prior": "gamma", "shape": SHAPE, "scale": 1 / RATE}},
        data={"time": TIMES, "mean": TOTALS / CELLS, "n": CELLS, "design": "snapshot"},
        sampler={"method": "poisson"},
    )


def test_a_gamma_prior_gives_the_conjugate_posterior_and_evidence(problem):
    posterior = fit(problem)

    shape, rate = SHAPE + TOTALS.sum(), RATE + CELLS * TIMES.sum()
    exact, draws = stats.gamma(shape, scale=1 / rate), posterior.draws.posterior()["k"]
    error = 4 / np.sqrt(posterior.summary["effective_draws"])
    assert error < 0.1
    assert draws.mean() == pytest.approx(exact.mean(), abs=error * exact.std())
    assert draws.std() == pytest.approx(exact.std(), rel=error)

    evidence = (TOTALS * np.log(CELLS * TIMES) - special.gammaln(TOTALS + 1)).sum()
    evidence += special.gammaln(shape) - shape * np.log(rate)
    evidence -= special.gammaln(SHAPE) - SHAPE * np.log(RATE)
    tolerance = 4 * posterior.summary["log_evidence_error"]
    assert tolerance < 0.1
    assert posterior.log_evidence == pytest.approx(evidence, abs=tolerance)


def test_it_stops_and_resumes_at_every_step(problem, tmp_path, monkeypatch):
    monkeypatch.setattr(StopRequests, "reason", lambda _: "a test")
    for stops in count():  # noqa: B007
        with suppress(mfabc.Stopped):
            run = mfabc.run(problem, tmp_path, resume=True, quiet=True)
            break
    assert stops > 1
    np.testing.assert_array_equal(run.posterior()["k"], fit(problem).draws.posterior()["k"])


def test_a_run_tells_what_its_draws_are_worth(problem, tmp_path):
    said = closing_text(mfabc.run(problem, tmp_path, quiet=True))
    assert "independent ones" in said
    assert "accepted" not in said


def test_its_evidence_is_not_ranked_against_another_methods(problem, tmp_path, monkeypatch):
    monkeypatch.setitem(METHODS, "other", METHODS["poisson"])
    runs = [
        mfabc.run(replace(problem, settings=Settings(name)), tmp_path / name, quiet=True)
        for name in ("poisson", "other")
    ]
    with pytest.raises(mfabc.InputError, match="need the data in the same form"):
        mfabc.compare(runs)


@pytest.mark.slow
def test_the_other_commands_take_it_as_it_is(problem, tmp_path):
    assert "no time to speak of" in repr(mfabc.check(problem, quiet=True))

    reduction = mfabc.reduce(mfabc.run(problem, tmp_path / "run", quiet=True))
    assert reduction.table.startswith("Poisson counts")
    assert "taken to be Poisson" in (tmp_path / "run" / "report.html").read_text()

    (row,) = mfabc.calibrate(problem, tmp_path / "calibration", 60, quiet=True).rows
    assert row.fitted == 60
    assert row.coverage_90 == pytest.approx(0.9, abs=3 * np.sqrt(0.9 * 0.1 / 60))
