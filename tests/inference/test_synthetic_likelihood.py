"""The synthetic likelihood against quadrature, and what it says where it cannot be right."""

import jobs
import numpy as np
import poisson_reference as poisson
import pytest
from poisson_reference import log_uniform

import mfabc_hpc as mfabc
from mfabc_hpc.inference.synthetic import emulator as patch
from mfabc_hpc.runtime.job import Job

DATA = poisson.draw_data(6.0, 0.7, np.random.default_rng(11))
PRIORS = poisson.CASES["plain"][3]


def fit(folder, data=DATA, birth="k", decay="g", priors=PRIORS, **options):
    return mfabc.run(poisson.problem(data, birth, decay, priors, **options), folder, quiet=True)


def doubts(run):
    return [warning for warning in run.summary["warnings"] if "not to be trusted" in warning]


def assert_matches(run, grid, weights):
    for shift, width in poisson.errors(run, grid, weights).values():
        assert abs(shift) < 0.25
        assert width == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("case", poisson.CASES)
def test_the_posterior_and_the_evidence_match_quadrature(tmp_path, case):
    birth, decay, rates, priors, nodes = poisson.CASES[case]
    evidence, grid, weights = poisson.quadrature(DATA, rates, priors, nodes // 2)
    run = fit(tmp_path, DATA, birth, decay, priors)
    assert_matches(run, grid, weights)
    assert run.summary["log_evidence"] == pytest.approx(evidence, abs=0.3)
    assert 0 < run.summary["log_evidence_error"] < 0.3
    bounds_reached = ["a", "b"] if case == "ridge" else []
    assert [each.split()[3] for each in run.summary["warnings"]] == bounds_reached
    assert mfabc.summarise(run)[run.names[0]].ess == pytest.approx(run.summary["effective_draws"])
    if case == "two modes":
        lower = weights @ (grid["a"] < np.log(3))
        assert (run.posterior()["a"] < 3).mean() == pytest.approx(lower, abs=0.08)
    if case == "plain":  # the control: data that are 5% higher are told apart
        higher = {kind: 1.05 * values for kind, values in DATA.items()}
        with pytest.raises(AssertionError):
            assert_matches(run, *poisson.quadrature(higher, rates, priors, nodes // 2)[1:])


def test_it_finds_the_posterior_with_no_guide(tmp_path):
    _, grid, weights = poisson.quadrature(DATA, poisson.CASES["plain"][2], PRIORS, 500)
    assert_matches(fit(tmp_path, mean_first=False), grid, weights)


def test_it_finds_rates_in_a_far_corner_of_flat_priors(tmp_path):
    vague = {"k": 2000, "g": 300}
    priors = {name: {"prior": "uniform", "lower": 0, "upper": top} for name, top in vague.items()}
    _, grid, weights = poisson.quadrature(DATA, poisson.CASES["plain"][2], PRIORS, 500)
    weights = weights * np.exp(grid["k"] + grid["g"])
    assert_matches(fit(tmp_path, priors=priors), grid, weights / weights.sum())


def test_a_prior_that_shuts_out_the_truth_is_named_though_a_discrepancy_hides_the_misfit(tmp_path):
    run = fit(tmp_path, DATA, "k", 0.7, {"k": log_uniform(0.1, 3)}, discrepancy="auto")
    assert any("k" in each and "bound" in each for each in run.summary["warnings"])


def test_a_table_of_zeros_is_not_trusted(tmp_path):
    zeros = dict.fromkeys(DATA, np.zeros(4))
    assert (
        "every measurement is 0"
        in doubts(fit(tmp_path, zeros, "k", 0.7, {"k": log_uniform(1e-5, 1)}))[0]
    )


def test_a_prior_that_allows_negative_rates_is_cut_at_zero(tmp_path):
    data = poisson.draw_data(6.0, 1e-6, np.random.default_rng(3))
    run = fit(tmp_path, data, 6.0, "g", {"g": {"prior": "normal", "mean": 0, "sd": 0.01}})
    decays = np.linspace(1e-6, 0.06, 2000)
    density = np.exp(poisson.log_likelihood(data, 6.0, decays) - decays**2 / 2e-4)
    draws, mean = run.posterior()["g"], np.average(decays, weights=density)
    assert draws.min() >= 0
    assert draws.mean() == pytest.approx(mean, abs=0.25 * draws.std())
    evidence = 2 * np.trapezoid(density, decays) / (0.01 * np.sqrt(2 * np.pi))
    assert run.summary["log_evidence"] == pytest.approx(np.log(evidence), abs=0.3)


def test_a_gross_misfit_is_not_trusted_until_a_discrepancy_allows_for_it(tmp_path):
    factors = np.array([1.3, 0.75, 1.25, 0.8])
    data = {"mean": DATA["mean"] * factors, "variance": DATA["variance"] * factors}
    sharp, wide = fit(tmp_path / "sharp", data), fit(tmp_path / "wide", data, discrepancy="auto")
    assert 'Set sampler.discrepancy = "auto"' in doubts(sharp)[0]
    assert not doubts(wide)
    sizes = [each["mean"] for each in wide.summary["batch_effects"]]
    assert 0.15 < np.linalg.norm([*sizes, wide.summary["discrepancy"]["mean"]["mean"]]) < 0.5
    assert np.log(wide.posterior()["k"]).std() > 3 * np.log(sharp.posterior()["k"]).std()


def test_a_stated_discrepancy_adds_its_variance(tmp_path):
    """Each log mean measures the rate's logarithm, and the variances are made vague."""
    priors, stated = {"k": log_uniform(0.1, 100)}, {"mean": 0.2, "variance": 10.0}
    run = fit(tmp_path, DATA, "k", 0.7, priors, discrepancy=stated)
    precision = (1 / (0.2**2 + 1 / (poisson.N * DATA["mean"]))).sum()
    assert np.log(run.posterior()["k"]).std() == pytest.approx(precision**-0.5, rel=0.1)
    assert mfabc.load_run(tmp_path).problem.settings.discrepancy == stated


def test_fresh_ensembles_expose_an_emulator_that_is_too_sure(tmp_path, monkeypatch):
    fit_noise = patch.fit_noise
    monkeypatch.setattr(
        patch, "fit_noise", lambda terms, own, *rest: fit_noise(terms, 0.6 * own, *rest)
    )
    run = fit(tmp_path, DATA, "k", 0.7, {"k": log_uniform(0.1, 100)})
    assert "for k: fresh ensembles did not scatter" in doubts(run)[-1]


def test_observables_with_a_fixed_sum_say_no_more_than_one_of_them(tmp_path):
    times = np.array([0.3, 1.0, 3.0])
    cells = np.random.default_rng(5).binomial(10, np.exp(-0.8 * times), (60, 3))
    cells = np.column_stack([cells, np.zeros(60)])  # at the last time none is left in any cell

    def posterior(name, values):
        problem = mfabc.make_problem(
            model={
                "species": {"A": 10, "B": 0},
                "reactions": [{"equation": "A -> B", "rate": "k"}],
            },
            parameters={"k": log_uniform(0.01, 10)},
            data={
                "time": [*times, 15] * len(values),
                "observable": np.repeat(list(values), 4),
                "value": [own for each in values.values() for own in each.T],
                "design": "snapshot",
            },
            sampler={"method": "synthetic-likelihood"},
        )
        run = mfabc.run(problem, tmp_path / name, quiet=True)
        assert not doubts(run)
        return np.log(run.posterior()["k"])

    one, both = posterior("one", {"A": cells}), posterior("both", {"A": cells, "B": 10 - cells})
    left = np.exp(-0.8 * times)
    exact_sd = (600 * (0.8 * times) ** 2 * left / (1 - left)).sum() ** -0.5
    assert one.std() == pytest.approx(exact_sd, rel=0.15)
    assert both.std() == pytest.approx(exact_sd, rel=0.15)
    assert abs(both.mean() - one.mean()) < 0.4 * exact_sd


def test_other_methods_say_that_they_ignore_a_discrepancy(tmp_path):
    run = fit(tmp_path, method="likelihood", steps=200, discrepancy=0.1)
    assert any("does not use sampler.discrepancy" in each for each in run.summary["warnings"])


def test_a_run_that_is_stopped_after_every_block_gives_the_same_draws(tmp_path, monkeypatch):
    problem = poisson.problem(
        DATA, "k", 0.7, {"k": log_uniform(0.1, 100)}, discrepancy={"mean": "auto"}
    )
    whole = mfabc.run(problem, tmp_path / "whole", quiet=True)
    agree, stops = Job._agree, 0

    def stop_between_steps(job, *arguments):
        *rest, _ = agree(job, *arguments)
        return *rest, None if job._status.total and job._status.done > 1 else "a test"

    monkeypatch.setattr(Job, "_agree", stop_between_steps)
    while True:
        try:
            resumed = mfabc.run(problem, tmp_path / "stopped", resume=True, quiet=True)
            break
        except mfabc.Stopped:
            stops += 1
    assert stops > 10
    assert np.array_equal(resumed.posterior()["k"], whole.posterior()["k"])
    assert resumed.summary["log_evidence"] == whole.summary["log_evidence"]


@pytest.mark.slow
def test_the_birth_death_example_is_as_narrow_as_its_moments_allow_on_any_ranks(tmp_path):
    file, method = jobs.PROBLEM, jobs.sampler(method="synthetic-likelihood")
    jobs.completed("run", file, "--out", tmp_path / "1", *method, ranks=1)
    for name, ranks, team_size in (("team", 2, 2), ("teams", 3, 1)):
        jobs.completed(
            "run", file, "--out", tmp_path / name, *method, "--team-size", team_size, ranks=ranks
        )
        jobs.assert_same_chains(tmp_path / name, tmp_path / "1")
    draws = mfabc.load_run(tmp_path / "1").posterior()
    growth = draws["lambda"] - draws["nu"]
    for own, mean, sd in ((draws["lambda"], 0.1040, 0.0104), (growth, 0.0178, 0.0029)):
        assert own.mean() == pytest.approx(mean, abs=0.25 * sd)
        assert own.std() == pytest.approx(sd, rel=0.15)
    assert any("fits the data" in line for line in mfabc.reduce(tmp_path / "1").verdict)


@pytest.mark.slow
@pytest.mark.long
def test_several_hundred_statistics_leave_it_right(tmp_path):
    times = np.linspace(0.2, 4, 150)
    cells = np.random.default_rng(8).poisson(3 * times, (50, len(times)))
    data = {
        "time": times,
        "mean": cells.mean(axis=0),
        "variance": cells.var(axis=0, ddof=1),
        "n": 50,
    }
    draws = fit(tmp_path, data, "k", 0, {"k": log_uniform(0.1, 100)}).posterior()["k"]
    exposure = 50 * times.sum()
    assert draws.std() == pytest.approx(np.sqrt(cells.sum()) / exposure, rel=0.15)
    assert draws.mean() == pytest.approx(cells.sum() / exposure, abs=0.5 * draws.std())
