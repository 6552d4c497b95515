"""The rough moment engine, which solves several proposals at once, against closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import erf

import mfabc_hpc as mfabc
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.moments.solver import suits_lanes
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import plan

TIMES = np.array([1.0, 2.5, 6.0, 10.0])
COUNT = 19  # fills no whole number of vectors
ROUGH = 2e-3


def rough_engine(reactions, species=None, model=None, **tables):
    """X is observed, and `k` is the parameter."""
    listed = [{"equation": equation, "rate": rate} for equation, rate in reactions.items()]
    problem = mfabc.make_problem(
        model={"species": species or {"X": 0}, "reactions": listed, **(model or {})},
        parameters={"k": {"prior": "uniform", "lower": 0, "upper": 1e9}},
        data={"time": TIMES, "mean": TIMES, "variance": TIMES, "n": 50, "observe": "X"},
        **tables,
    )
    planned = plan(problem.network, problem.names, problem.experiment)
    return moment_engine(*planned, keep_all, with_variances=True, is_rough=True)


def solved(engine, k):
    """Means and variances, as (proposal, time), which must not depend on a proposal's company."""

    def statistics(values):
        ((_, losses, found),) = engine.in_batches(values[:, None])
        return np.where(np.isnan(losses[:, None]), np.nan, found)

    alone = np.concatenate([statistics(k[row : row + 1]) for row in range(len(k))])
    np.testing.assert_array_equal(statistics(k), alone)
    return alone[:, ::2], alone[:, 1::2]


def test_a_switch_of_any_speed():
    """One molecule flips between two states, and is counted in a third once it has escaped."""
    k = np.geomspace(1e-2, 1e8, COUNT)
    reactions = {"A -> B": "k", "B -> A": "2 * k", "B -> X": 0.6}
    engine = rough_engine(reactions, {"A": 30, "B": 0, "X": 0})
    assert suits_lanes(engine.model, with_variances=True)
    rates = np.array([[[-each, each], [2 * each, -2 * each - 0.6]] for each in k])
    share = 1 - expm(rates[:, None] * TIMES[:, None, None])[:, :, 0].sum(axis=-1)
    mean, variance = solved(engine, k)
    assert mean == pytest.approx(30 * share, rel=ROUGH)
    assert variance == pytest.approx(30 * share * (1 - share), rel=ROUGH)


def test_each_proposal_meets_its_own_pulse_and_event():
    k = np.linspace(0.3, 9.2, COUNT)
    events = [{"time": "10 - k", "set": {"X": "X + 7"}}]
    engine = rough_engine({"-> X": "1000 * exp(-((time - k) / 0.01)^2)"}, model={"events": events})
    made = 5 * np.sqrt(np.pi) * (1 + erf((TIMES - k[:, None]) / 0.01))
    mean, variance = solved(engine, k)
    assert mean == pytest.approx(made + 7 * (10 - k[:, None] <= TIMES), rel=ROUGH, abs=1e-4)
    assert variance == pytest.approx(made, rel=ROUGH, abs=1e-4)


def test_a_fault_in_one_lane_leaves_the_others_alone():
    k = np.random.default_rng(1).permutation(np.linspace(0.5, 9.5, COUNT))
    table = {"time": [0, 3, 3.001, 8], "value": [0, 500, 0, -4], "interpolation": "step"}
    engine = rough_engine({"-> X": "k + u"}, inputs={"u": table})
    made = np.outer(k, TIMES) + 0.5 * (TIMES > 3) - 4 * np.maximum(TIMES - 8, 0)
    made[k < 4] = np.nan
    assert solved(engine, k)[0] == pytest.approx(made, rel=ROUGH, nan_ok=True)
    assert list(engine.batch.outcome[:COUNT] == Outcome.FAULTY) == list(k < 4)


def test_cells_that_differ_start_steady_unless_they_grow():
    k = np.random.default_rng(1).permutation(np.linspace(0.05, 1.85, COUNT))
    cells = {"size": {"distribution": "gamma", "mean": 1, "cv": 0.5}}
    reactions = {"-> X": "20 * size", "X -> 2 X": "k", "X ->": 1.2}
    engine = rough_engine(reactions, model={"steady_state": True}, cells=cells)
    level = np.outer(np.where(k < 1.2, 20 / (1.2 - k), np.nan), np.ones(len(TIMES)))
    mean, variance = solved(engine, k)
    assert mean == pytest.approx(level, rel=1e-8, nan_ok=True)
    assert variance == pytest.approx(0.06 * level**2 + (0.5 * level) ** 2, rel=1e-8, nan_ok=True)
