"""Start-up on expected moments saves simulations, and decides nothing."""

import numpy as np
import pytest
from posterior_harness import example, sample

import mfabc_hpc as mfabc
from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.samplers.moment_annealing import Rehearsal, is_worth_rehearsing
from mfabc_hpc.workflows.targets import model_of, open_target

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


def rehearse(problem):
    with open_target(Ranks(), problem) as target:
        rehearsal = Rehearsal(target, model_of(problem), 8, problem.settings.epsilon)
        rehearsal.advance(1_000)
    assert rehearsal.finished
    return rehearsal


def test_it_ends_at_distinct_points_whose_expected_distance_is_within_epsilon():
    rehearsal = rehearse(arrivals(0.5))
    k = rehearsal.starts.position[:, 0]
    assert rehearsal.has_succeeded
    assert rehearsal.score == pytest.approx(2 * np.log(k / 3) ** 2 + 2 * np.log(k / 5) ** 2)
    assert rehearsal.score.max() <= 0.5
    assert np.ptp(k) > 0.3


def test_an_epsilon_that_only_lucky_ensembles_meet_is_left_to_the_real_search(tmp_path):
    problem = arrivals(0.95 * np.log(5 / 3) ** 2)  # the least expected distance, less 5%
    assert not rehearse(problem).has_succeeded
    assert sample(problem, tmp_path).read("steps/distance").max() <= problem.settings.epsilon


def test_lacz_starts_within_epsilon_after_few_simulations(tmp_path):
    run = sample(example("lacz", steps=2), tmp_path)
    assert 8 <= run.summary["start_up_simulations"] < 200
    assert run.read("steps/distance").max() <= 2


@pytest.mark.parametrize(
    ("changes", "is_worth"),
    [
        ({}, True),
        ({"n": 100}, False),
        ({"mean_first": False}, False),
        ({"reactions": [BIRTH, {"equation": "2 X ->", "rate": 0.1}], "screen_leak": 0}, False),
        ({"model": {"division": {"period": 3}}}, False),
    ],
)
def test_only_costly_ensembles_with_exact_moments_are_rehearsed(changes, is_worth):
    problem = arrivals(1, **changes)
    with open_target(Ranks(), problem) as target:
        assert is_worth_rehearsing(target, model_of(problem)) == is_worth
