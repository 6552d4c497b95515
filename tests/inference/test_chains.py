"""What must not change a chain, what a chain records, and how a run fails."""

import jobs
import numpy as np
import pytest
from posterior_harness import example, sample

import mfabc_hpc as mfabc
from mfabc_hpc.engines.outcomes import STORED, Outcome
from mfabc_hpc.runtime.mpi.sharing import Sharing

slow = pytest.mark.slow
SHORT = {"steps": 1_500, "chains": 5, "epsilon": 0.3, "draws": 100}


def one_species(reactions, parameters, sampler=None, start=5, **data):
    return mfabc.make_problem(
        model={"species": {"X": start}, "reactions": reactions},
        parameters=parameters,
        data={"time": [1, 2], "mean": [6, 8], "variance": [2, 4], "n": 10} | data,
        sampler={"epsilon": 2, "steps": 300, "chains": 4} | (sampler or {}),
    )


def uniform(lower, upper):
    return {"prior": "uniform", "lower": lower, "upper": upper}


@pytest.mark.parametrize("method", ["abc-mcmc", pytest.param("abc-smc", marks=slow)])
def test_early_stopping_changes_no_draw(tmp_path, method):
    on, off = (
        sample(
            example("birth_death", early_stopping=flag, method=method, **SHORT),
            tmp_path / str(flag),
        )
        for flag in (True, False)
    )
    for column in on.header.columns.keys() - {"steps/outcome"}:
        np.testing.assert_array_equal(on.read(column), off.read(column))
    assert on.summary["proposals"]["stopped_early"] > 0 == off.summary["proposals"]["stopped_early"]


def test_the_look_ahead_changes_nothing(tmp_path, monkeypatch):
    for depth in (1, 9):
        monkeypatch.setattr(Sharing, "look_ahead", lambda *_, depth=depth: depth)
        sample(example("birth_death", **SHORT), tmp_path / str(depth))
    jobs.assert_same_chains(tmp_path / "1", tmp_path / "9")


def test_a_rejected_step_records_the_old_state_and_thinning_keeps_every_seventh(tmp_path):
    run = sample(example("birth_death", **SHORT), tmp_path / "all")
    outcomes = run.read("steps/outcome")
    for column in ("chains/lambda", "steps/screen_distance"):
        moved = np.diff(run.read(column)) != 0
        np.testing.assert_array_equal(moved, outcomes[:, 1:] == Outcome.ACCEPTED)
    for outcome in STORED:
        assert run.summary["proposals"][outcome.name.lower()] == (outcomes == outcome).sum()
    thinned = sample(example("birth_death", thin=7, **SHORT), tmp_path / "thin")
    np.testing.assert_array_equal(thinned.read("chains/nu"), run.read("chains/nu")[:, 6::7])
    assert thinned.summary["proposals"] == run.summary["proposals"]
    assert any("not converged" in text for text in run.summary["warnings"])


@slow
@pytest.mark.parametrize(("epsilon", "falls_short"), [(2, False), (0.1, True)])
def test_the_isotropic_kernel_meets_its_rate_or_says_why_not(tmp_path, epsilon, falls_short):
    problem = example(
        "birth_death", proposal="isotropic", epsilon=epsilon, steps=4_000, burn_in=0.7
    )
    summary = sample(problem, tmp_path).summary
    counts = summary["proposals_after_burn_in"]
    rate = counts["accepted"] / counts["total"]
    assert any("out of useful reach" in text for text in summary["warnings"]) == falls_short
    assert 0.03 < rate < 0.15 if falls_short else 0.4 < rate < 0.6


@pytest.mark.parametrize(
    "settings",
    [
        {},
        pytest.param({"start_up": "prior", "start_up_budget": 2_000}, marks=slow),
        pytest.param({"method": "abc-rejection", "start_up_budget": 2_000}, marks=slow),
        pytest.param({"method": "abc-smc", "start_up_budget": 50, "draws": 100}, marks=slow),
    ],
)
def test_an_epsilon_out_of_reach_names_the_points_and_frees_the_folder(tmp_path, settings):
    reactions, parameters = [{"equation": "-> X", "rate": "k"}], {"k": uniform(0, 5)}
    problem = one_species(reactions, parameters, settings, variance=[2, 4000])
    with pytest.raises(mfabc.MfabcError) as caught:
        sample(problem, tmp_path)
    assert caught.value.exit_status == 1
    opening, best, largest, *_ = str(caught.value).splitlines()
    assert "ε = 2 is out of reach" in opening
    assert "The best distance was" in best
    assert "the variance of X at time 2: measured 4000" in largest
    assert sample(one_species(reactions, parameters), tmp_path).finished


def test_runaways_that_could_have_fitted_are_counted_and_reported(tmp_path):
    problem = one_species(
        [{"equation": "X -> 2 X", "rate": "k"}], {"k": uniform(0, 9)}, {"max_events": 7}
    )
    summary = sample(problem, tmp_path).summary
    assert summary["runaways"] > 0
    assert any("sampler.max_events" in text for text in summary["warnings"])


@pytest.mark.parametrize(
    ("equation", "start", "times", "message"),
    [
        ("X -> 2 X", 0, [1, 2], "X at time 1 has the mean 6, but the model is always 0"),
        ("-> X", 0, [0, 2], "X at time 0 has the mean 6, but the model is always 0"),
    ],
)
def test_data_that_nothing_can_fit_are_refused(tmp_path, equation, start, times, message):
    reactions = [{"equation": equation, "rate": "k"}]
    with pytest.raises(mfabc.InputError, match=message):
        sample(one_species(reactions, {"k": uniform(0, 5)}, start=start, time=times), tmp_path)


def test_auto_takes_the_median_distance_at_the_best_fit_and_records_it(tmp_path):
    n, mean = 400, 50.0
    reactions, settings = [{"equation": "-> X", "rate": "k"}], {"epsilon": "auto"}
    data = {"time": [1], "mean": [mean], "variance": [mean], "n": n}
    run = sample(
        one_species(reactions, {"k": uniform(0, 500)}, settings, start=0, **data), tmp_path
    )
    counts = np.random.default_rng(1).poisson(mean, (n, 5_000))
    distances = (
        np.log(counts.mean(axis=0) / mean) ** 2 + np.log(counts.var(axis=0, ddof=1) / mean) ** 2
    )
    assert (
        run.summary["epsilon"]
        == run.header.epsilon
        == pytest.approx(np.median(distances), rel=0.35)
    )


def test_rejection_is_lengthened_to_the_draws_of_a_longer_run(tmp_path):
    settings = {"method": "abc-rejection", "epsilon": 4}
    sample(example("birth_death", draws=50, **settings), tmp_path / "short")
    longer = example("birth_death", draws=200, **settings)
    resumed = mfabc.run(longer, tmp_path / "short", resume=True, quiet=True)
    whole = sample(longer, tmp_path / "long")
    jobs.assert_same_chains(resumed.folder, whole.folder)
    assert resumed.summary["proposals"] == whole.summary["proposals"]


def test_likelihood_chains_from_the_prior_find_both_modes(tmp_path):
    reactions, k = [{"equation": "-> X", "rate": "k^2"}], uniform(-3, 3) | {"start": 1}
    settings = {"method": "likelihood", "start_up": "prior", "chains": 24}
    last = sample(one_species(reactions, {"k": k}, settings), tmp_path).read("chains/k")[:, -1]
    assert last.min() < -0.5
    assert last.max() > 0.5
