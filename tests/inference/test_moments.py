"""The compiled moment equations and the likelihood, against closed forms and scipy."""

import numpy as np
import pytest
from posterior_harness import example
from scipy import integrate, stats

import mfabc_hpc as mfabc
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.runtime.mpi.ranks import Ranks

TIMES = np.array([2.0, 9, 21, 34])
KEY = np.zeros(1, np.int64)


def stated(model, names, observe="X", method="likelihood", **data):
    return mfabc.make_problem(
        model=model,
        parameters={name: {"prior": "uniform", "lower": 0, "upper": 1e6} for name in names},
        data={"time": TIMES, "mean": TIMES, "variance": TIMES, "n": 50, "observe": observe} | data,
        sampler={"method": method},
    )


def network(species, *reactions, **more):
    listed = [{"equation": equation, "rate": rate} for equation, rate in reactions]
    return {"species": species, "reactions": listed} | more


def moments(problem, *values):
    with open_target(Ranks(), problem) as target:
        return target.statistics(np.array([values], float), KEY).reshape(-1, 2).T


def screen_distance(problem, *values):
    with open_target(Ranks(), problem) as target:
        return target.objective.screen.engine.losses(np.array([values], float))[0]


@pytest.mark.parametrize(("birth", "death"), [(0.1, 0.08), (0.02, 0.4), (0.5, 0), (0.2, 0.2)])
def test_birth_death(birth, death):
    mean = 5 * np.exp((birth - death) * TIMES)
    if birth == death:
        variance = 2 * birth * 5 * TIMES
    else:
        variance = mean * (mean / 5 - 1) * (birth + death) / (birth - death)
    found = moments(example("birth_death", method="likelihood"), birth, death, 5)
    np.testing.assert_allclose(found, [mean, variance], rtol=1e-10)


@pytest.mark.parametrize("decay", [0.1, 1e5])
def test_bursts_however_stiff_and_samples_of_many_cells(decay):
    model = network({"X": 0}, ("-> X", "k"), ("X ->", "decay"))
    model["reactions"][0]["burst"] = 4
    left = np.exp(-decay * TIMES)
    mean = 4 * 3 / decay * (1 - left)
    variance = mean * (1 + 3 * (1 + left))
    found = moments(stated(model, ["k", "decay"], cells_per_sample=10), 3, decay)
    np.testing.assert_allclose(found, [mean, variance / 10], rtol=1e-8)


def test_a_covariance_and_an_observable_that_is_a_formula():
    model = network({"A": 30, "B": 0}, ("A -> B", "k"))
    left = np.exp(-0.1 * TIMES)
    found = moments(stated(model, ["k"], observe="3 * B - A + 40"), 0.1)
    np.testing.assert_allclose(found, [130 - 120 * left, 16 * 30 * left * (1 - left)], rtol=1e-10)


def test_events_at_a_measurement_and_between_two():
    events = [{"time": 9, "set": {"X": "2 * X"}}, {"time": 15, "set": {"X": 7}}]
    model = network({"X": 0}, ("-> X", "k"), events=events, start_time=-1)
    expected = [[3, 20, 13, 26], [3, 40, 6, 19]]
    np.testing.assert_allclose(moments(stated(model, ["k"]), 1), expected, rtol=1e-10)


def test_a_long_linear_chain_takes_the_other_solver():
    names = [f"S{index}" for index in range(8)]
    links = [(f"{a} -> {b}", "k") for a, b in zip(names, [*names[1:], ""], strict=True)]
    model = network(dict.fromkeys(names, 0) | {"S0": 100}, *links)
    share = stats.poisson.pmf(4, 0.3 * TIMES)
    found = moments(stated(model, ["k"], observe="S4"), 0.3)
    np.testing.assert_allclose(found, [100 * share, 100 * share * (1 - share)], rtol=1e-5)


def test_a_nonlinear_network_gets_the_linear_noise_approximation_and_a_warning():
    def slopes(_, y):
        return 5 - 0.01 * y[0] ** 2, -0.04 * y[0] * y[1] + 5 + 0.02 * y[0] ** 2

    expected = integrate.solve_ivp(slopes, (0, 34), [0, 0], t_eval=TIMES, rtol=1e-10, atol=1e-12).y
    problem = stated(network({"X": 0}, ("-> X", 5), ("2 X ->", "k")), ["k"])
    np.testing.assert_allclose(moments(problem, 0.01), expected, rtol=1e-5)
    with open_target(Ranks(), problem) as target:
        assert "linear noise" in target.objective.findings()[0].message


def test_the_screen_takes_division_as_a_loss():
    mean = 0.14 / 0.01 * (1 - np.exp(-0.01 * np.array([30, 60, 120])))
    expected = (np.log(mean / [2.653, 5.678, 9.55]) ** 2).sum()
    assert screen_distance(example("induction"), 0.14, 0.01, 4) == pytest.approx(expected)


def test_a_solver_that_fails_rejects_nothing():
    problem = stated(network({"X": 5}, ("2 X -> 3 X", "k")), ["k"], method="abc-mcmc")
    assert np.isnan(screen_distance(problem, 1.0))  # the solution is infinite from t = 0.4
    assert np.isfinite(screen_distance(problem, 1e-3))


@pytest.mark.parametrize("form", ["corrected", "as-published"])
def test_the_likelihood_is_a_normal_and_a_chi_square_density(form):
    problem = example("birth_death", method="likelihood", likelihood=form)
    mean, variance = moments(problem, 0.1, 0.08, 5)
    m, v = problem.experiment.measured.reshape(-1, 2).T
    expected = stats.norm.logpdf(m, mean, np.sqrt(variance / 100))
    if form == "corrected":
        expected += stats.chi2.logpdf(v, 99, scale=variance / 99)
    else:
        expected += stats.chi2.logpdf(v * 99 / variance, 99)
    with open_target(Ranks(), problem) as target:
        scores = target.evaluate(np.array([[0.1, 0.08, 5]]), KEY, np.full(1, np.inf), False)
    assert -scores.loss[0] == pytest.approx(expected.sum(), rel=1e-10)


def test_the_likelihood_refuses_by_name(tmp_path):
    with pytest.raises(mfabc.InputError, match=r"model\.division"):
        mfabc.run(example("induction", method="likelihood"), tmp_path, quiet=True)
    with pytest.raises(mfabc.InputError, match=r"data\.n"):
        mfabc.run(stated(network({"X": 0}, ("-> X", "k")), ["k"], n=None), tmp_path, quiet=True)
