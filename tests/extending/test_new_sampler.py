"""A worked example: a new sampler of weighted draws, importance sampling from the prior.

In the package, `Importance` and its state would be a file in inference/samplers/, and a `Method`
would join it to an objective. It knows nothing of ranks, files or checkpoints.
"""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import mfabc_hpc as mfabc
from mfabc_hpc.common.streams import Purpose, draw_keys, generator
from mfabc_hpc.data.methods import METHODS, Method, method_named
from mfabc_hpc.engines.outcomes import TALLIED, Outcome
from mfabc_hpc.runtime.phase import Progress, WeightedDraws


class ImportanceState(NamedTuple):
    """All that a checkpoint must hold."""

    position: np.ndarray
    loss: np.ndarray
    tally: np.ndarray
    chunks: int


class Importance:
    """A `WeightedSampler`. The prior proposes, and the objective gives the weights."""

    def __init__(self, target):
        self.target, self.wanted = target, target.problem.settings.draws
        positions = np.zeros((0, len(target.problem.parameters)))
        self.state = ImportanceState(positions, np.zeros(0), np.zeros(TALLIED, np.int64), 0)

    @property
    def finished(self):
        return len(self.state.loss) >= self.wanted

    @property
    def progress(self):
        return Progress("sampling", min(len(self.state.loss), self.wanted), self.wanted, "draws")

    @property
    def tally(self):
        return self.state.tally

    def advance(self, effort):
        """One chunk. Its number keys its stream, so no rank or interruption changes a draw."""
        target, state = self.target, self.state
        random = generator(target.problem.seed, Purpose.DRAWS, state.chunks)
        positions = target.coordinates.draw(random, target.chunk)
        thresholds = np.full(target.chunk, target.objective.weighing.epsilon)
        keys = draw_keys(random, target.chunk)
        scores = target.evaluate(positions, keys, thresholds, screened=False)
        kept = scores.outcome == Outcome.ACCEPTED
        self.state = ImportanceState(
            position=np.concatenate([state.position, positions[kept]]),
            loss=np.concatenate([state.loss, scores.loss[kept]]),
            tally=state.tally + np.bincount(scores.outcome, minlength=TALLIED),
            chunks=state.chunks + 1,
        )
        return 1

    def result(self):
        position, loss = self.state.position[: self.wanted], self.state.loss[: self.wanted]
        weight = np.exp(-self.target.objective.slope * (loss - loss.min()))
        return WeightedDraws(
            position, loss, np.zeros_like(loss), weight / weight.mean(), self.tally
        )


METHOD = Method(
    title="Importance",
    objective=method_named("likelihood").objective,
    sampler=f"{__name__}:Importance",
    can_be_lengthened=True,
)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(METHODS, "importance", f"{__name__}:METHOD")


CELLS, MEAN, VARIANCE = 6, 4.0, 3.0


def arrivals(draws):
    """At time 1 the count is Poisson, so both its mean and its variance are k."""
    return mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": {"prior": "gamma", "shape": 4, "scale": 0.5}},
        data={"time": [1], "mean": [MEAN], "variance": [VARIANCE], "n": CELLS},
        sampler={"method": "importance", "draws": draws},
    )


def exact_posterior():
    """Its mean and sd, by quadrature."""
    k = np.linspace(0.01, 20, 4000)
    density = stats.gamma.pdf(k, 4, scale=0.5) * stats.norm.pdf(MEAN, k, np.sqrt(k / CELLS))
    density *= stats.chi2.pdf(VARIANCE, CELLS - 1, scale=k / (CELLS - 1))
    mean = np.average(k, weights=density)
    return mean, np.sqrt(np.average((k - mean) ** 2, weights=density))


@pytest.mark.slow
def test_the_weighted_draws_follow_the_posterior(tmp_path):
    found = mfabc.run(arrivals(20_000), tmp_path, quiet=True).summary["parameters"]["k"]

    mean, sd = exact_posterior()
    assert found["ess"] > 2_000  # so each tolerance is over four standard errors
    assert found["mean"] == pytest.approx(mean, abs=0.1 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.1)

    reduction = mfabc.reduce(tmp_path)
    assert reduction.table.startswith("Importance")
    assert any("The model fits" in sentence for sentence in reduction.verdict)


def test_its_declared_state_is_enough_to_go_on_from_a_checkpoint(tmp_path):
    mfabc.run(arrivals(5_000), tmp_path / "resumed", quiet=True)
    resumed = mfabc.run(arrivals(20_000), tmp_path / "resumed", resume=True, quiet=True)
    whole = mfabc.run(arrivals(20_000), tmp_path / "whole", quiet=True)
    for column in whole.header.columns:
        np.testing.assert_array_equal(resumed.read(column), whole.read(column))
