"""The engines' shares and covariances, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from mfabc_hpc.data.experiment import Experiment, Point, Statistic
from mfabc_hpc.engines.batch import KEY, keep_all
from mfabc_hpc.engines.moments.engine import MomentEngine
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.model.formula import ONE, ZERO, Number, Symbol
from mfabc_hpc.model.network import Network, Reaction
from mfabc_hpc.readers.run_file.simulation import load_model
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks

N, MOLECULES = 10_000, 40
TIMES = np.linspace(0.2, 3, 15)
EDGES = np.array([2.5, 7.5, 12.5, 20.5])


def planned(statistics, cells_per_sample=1):
    """Each molecule goes its own way, so the counts of A and B are multinomial."""
    reactions = (
        Reaction("A -> B", {"A": 1}, {"B": 1}, ONE, mass_action=True),
        Reaction("B ->", {"B": 1}, {}, Number(0.5), mass_action=True),
    )
    network = Network({"A": Number(float(MOLECULES)), "B": ZERO}, reactions)
    observables = {name: Symbol(name) for name in network.species}
    return plan(
        network, (), Experiment(observables, tuple(statistics), "snapshot", cells_per_sample)
    )


def simulated(model, schedule):
    engine = SharedEnsembles(Ranks(), model, schedule, 10**6, capacity=1)
    engine.batch.proposals.view(np.int64)[:, KEY] = 7
    engine.lead(lambda: engine.evaluate(1))
    return engine.batch.statistics[0]


def chances(times, rate=1.0):
    return np.exp(-rate * times), rate / (rate - 0.5) * (np.exp(-times / 2) - np.exp(-rate * times))


def covariances():
    return [Statistic(Point(time, "A", N, partner="B"), "covariance") for time in TIMES]


@pytest.mark.parametrize("each", [1, 3])
def test_shares_follow_the_binomial_distribution(each):
    points = [Point(time, name, N) for time in TIMES for name in "AB"]
    statistics = [Statistic(point, "histogram", edge=edge) for point in points for edge in EDGES]
    shares = simulated(*planned(statistics, each)).reshape(len(TIMES), 2, len(EDGES))

    def scores(rate):
        chance = np.transpose(chances(TIMES, rate))[..., None]
        exact = stats.binom.cdf(EDGES * each, MOLECULES * each, chance)
        is_normal = N * np.minimum(exact, 1 - exact) > 20
        return abs(shares - exact)[is_normal] / np.sqrt(exact * (1 - exact) / N)[is_normal]

    assert len(scores(1)) > 25
    assert (scores(1) > 3).sum() <= 1
    assert (scores(1.03) > 3).mean() > 0.3


@pytest.mark.parametrize("each", [1, 3])
def test_covariances_follow_the_multinomial_distribution(each):
    a, b = chances(TIMES)
    exact = -MOLECULES * a * b / each
    error = np.sqrt((exact**2 + MOLECULES**2 * a * (1 - a) * b * (1 - b) / each**2) / N)
    found = simulated(*planned(covariances(), each))
    assert (abs(found - exact) > 3 * error).sum() <= 1
    assert (abs(found - 1.15 * exact) > 3 * error).mean() > 0.5


def test_the_moment_engine_gives_covariances_and_no_shares():
    share = Statistic(Point(4.0, "A", N), "histogram", edge=0.5)
    engine = MomentEngine(*planned([*covariances(), share]), keep_all, with_variances=True)
    engine.evaluate(1)
    *found, unknown = engine.batch.statistics[0]
    assert found == pytest.approx(-MOLECULES * np.prod(chances(TIMES), axis=0))
    assert np.isnan(unknown)


SIZED_CELLS = """
model.species = { A = 0, B = 0 }
model.reactions = [
  { equation = "-> A", rate = "8 * size" },
  { equation = "-> B", rate = "4 * size" },
]
cells.size = { distribution = "gamma", mean = 1, cv = 0.5 }
data.observe.A = { distribution = "binomial", n = "A", p = 0.5 }
data.observe.B = { distribution = "normal", mean = "B - 6", sd = 3 }
"""


def test_cells_that_differ_and_noisy_readings_give_their_covariance_and_shares(tmp_path):
    """The counted A is negative binomial, and the size alone ties it to B."""
    (tmp_path / "run.toml").write_text(SIZED_CELLS)
    fixed = load_model(tmp_path / "run.toml")
    statistics = (
        *(Statistic(Point(1.0, "A", N), "histogram", edge=edge) for edge in (0.5, 3.5, 7.5)),
        Statistic(Point(1.0, "A", N, partner="B"), "covariance"),
    )
    both = plan(fixed.network, (), replace(fixed.experiment, statistics=statistics))
    shares = stats.nbinom.cdf([0, 3, 7], 4, 0.5)
    errors = np.sqrt(np.append(shares * (1 - shares), 8 * 17 + 4**2) / N)
    assert (abs(simulated(*both) - [*shares, 4]) < 3.5 * errors).all()
    engine = moment_engine(*both, keep_all, with_variances=True)
    engine.evaluate(1)
    assert engine.batch.statistics[0] == pytest.approx([np.nan] * 3 + [4], nan_ok=True)
