"""Start-up on expected moments saves simulations, and decides nothing."""

import numpy as np
import pytest
from posterior_harness import example, sample

import mfabc_hpc as mfabc
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.inference.samplers.search import MomentAnnealing, moments_can_guide
from mfabc_hpc.runtime.mpi.ranks import Ranks

TIMES = np.array([1.0, 2.0])
MEANS, VARIANCES = 3 * TIMES, 5 * TIMES
BIRTH = {"equation": "-> X", "rate": "k"}


def arrivals(epsilon, reactions=(BIRTH,), model=None, n=2_000, **sampler):
    """A Poisson process, with data whose variance is too large for one."""
    return mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": list(reactions)} | (model or {}),
        parameters={"k": {"prior": "uniform", "lower": 0, "upper": 50}},
        data={"time": TIMES, "mean": MEANS, "variance": VARIANCES, "n": n},
        sampler={"epsilon": epsilon, "steps": 5, "chains": 8} | sampler,
    )


def anneal_on_moments(problem):
    with open_target(Ranks(), problem) as target:
        guide = MomentAnnealing(target, target.objective.screen, 8)
        guide.advance(1_000)
    assert guide.finished
    return guide


def test_it_ends_at_distinct_points_whose_expected_distance_is_within_epsilon():
    guide = anneal_on_moments(arrivals(0.5))
    k = guide.state.starts.position[:, 0]
    assert guide.has_succeeded
    assert guide.state.reach == pytest.approx(2 * np.log(k / 3) ** 2 + 2 * np.log(k / 5) ** 2)
    assert guide.state.reach.max() <= 0.5
    assert np.ptp(k) > 0.3


def test_an_epsilon_that_only_lucky_ensembles_meet_is_left_to_the_real_search(tmp_path):
    problem = arrivals(0.95 * np.log(5 / 3) ** 2)  # the least expected distance, less 5%
    assert not anneal_on_moments(problem).has_succeeded
    assert sample(problem, tmp_path).read("steps/distance").max() <= problem.settings.epsilon


def test_where_an_automatic_epsilon_is_mostly_misfit_the_chains_begin_where_the_pilot_ended(
    tmp_path,
):
    run = sample(arrivals("auto", mean_first=False), tmp_path)
    assert run.summary["start_up_simulations"] < 100
    assert run.read("steps/distance").max() <= run.summary["epsilon"]
    assert len(set(run.read("chains/k")[:, 0])) == 8


def test_lacz_starts_within_epsilon_after_few_simulations(tmp_path):
    run = sample(example("lacz", steps=2), tmp_path)
    assert 8 <= run.summary["start_up_simulations"] < 200
    assert run.read("steps/distance").max() <= 2


@pytest.mark.parametrize(
    ("changes", "is_guided"),
    [
        ({}, True),
        ({"n": 100}, False),
        ({"mean_first": False}, False),
        ({"reactions": [BIRTH, {"equation": "2 X ->", "rate": 0.1}], "screen_leak": 0}, False),
        ({"model": {"division": {"period": 3}}}, False),
    ],
)
def test_only_costly_ensembles_with_exact_moments_are_guided(changes, is_guided):
    problem = arrivals(1, **changes)
    with open_target(Ranks(), problem) as target:
        screen = target.objective.screen
        assert bool(screen and moments_can_guide(target, screen)) == is_guided
