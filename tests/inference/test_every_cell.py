"""The master equation as a method, on Poisson counts whose posteriors have closed forms."""

from contextlib import suppress
from itertools import count

import jobs
import numpy as np
import pytest
from scipy import special, stats

import mfabc_hpc as mfabc
from mfabc_hpc.data.batch_effects import error_model
from mfabc_hpc.inference.choice import choose_method
from mfabc_hpc.inference.fit import fit
from mfabc_hpc.runtime.stopping import StopRequests

TIMES, DECAY = np.array([0.5, 1, 2, 3, 5, 8]), 0.5
EXPOSURES = -np.expm1(-DECAY * TIMES) / DECAY  # the mean count for a rate of 1
SHAPE, SCALE = 2, 20
GAMMA = {"prior": "gamma", "shape": SHAPE, "scale": SCALE}
MODEL = {
    "species": {"X": 0},
    "reactions": [{"equation": "-> X", "rate": "k"}, {"equation": "X ->", "rate": "g"}],
}


def dishes(rates=20.0, n=200, seed=1):
    return np.random.default_rng(seed).poisson((rates * EXPOSURES)[:, None], (len(TIMES), n))


def table(cells, **columns):
    return {
        "time": np.resize(np.repeat(TIMES, cells.shape[-1]), cells.size),
        "X": cells.ravel(),
    } | columns


def problem(table, discrepancy=0, method="master-equation", model=MODEL, **parameters):
    return mfabc.make_problem(
        model=model,
        parameters={"k": GAMMA, "g": DECAY} | parameters,
        data={"table": table, "observe": "X", "design": "snapshot"},
        sampler={"method": method, "discrepancy": discrepancy},
    )


def codes(posterior):
    return {each.code for each in posterior.findings}


def assert_follows(posterior, name, grid, log_density, slack=0.0):
    """Its draws and evidence are those of a density on an even grid, within 4 standard errors."""
    weights, draws = special.softmax(log_density), posterior.draws.posterior()[name]
    mean = weights @ grid
    sd, error = (
        np.sqrt(weights @ (grid - mean) ** 2),
        4 / posterior.summary["effective_draws"] ** 0.5,
    )
    assert draws.mean() == pytest.approx(mean, abs=(error + slack) * sd)
    assert draws.std() == pytest.approx(sd, rel=error + slack)
    evidence = special.logsumexp(log_density) + np.log(grid[1] - grid[0])
    tolerance = 4 * posterior.summary["log_evidence_error"] + 4 * slack
    assert posterior.log_evidence == pytest.approx(evidence, abs=tolerance)


def log_likelihoods(cells, rates):
    """As (rate, dish)."""
    means = rates[..., None] * EXPOSURES
    return cells.sum(1) * np.log(means) - cells.shape[1] * means - special.gammaln(cells + 1).sum(1)


@pytest.mark.parametrize(("rate", "n"), [(20, 200), (0.05, 10)])
def test_with_no_discrepancy_it_is_the_plain_posterior(rate, n):
    cells, grid = dishes(rate, n), np.linspace(1e-4, 30 * rate, 20_000)
    posterior = fit(problem(table(cells)))
    logs = log_likelihoods(cells, grid).sum(axis=1) + stats.gamma.logpdf(grid, SHAPE, scale=SCALE)
    assert_follows(posterior, "k", grid, logs)
    assert not codes(posterior)
    assert posterior.summary["data_form"] == "every cell"


def test_a_curved_ridge_is_followed_to_the_priors_bounds():
    """One time fixes only the mean count, so the decay rate keeps its prior."""
    cells = dishes()[2]
    wide = {"prior": "log-uniform", "lower": 1e-3, "upper": 1e5}
    decay = {"prior": "log-uniform", "lower": 0.005, "upper": 50}
    posterior = fit(problem({"time": np.full(len(cells), 2), "X": cells}, k=wide, g=decay))
    shares = np.log(posterior.draws.posterior()["g"].ravel() / 0.005) / np.log(1e4)
    distance = stats.kstest(shares, "uniform").statistic
    assert distance < 2 / np.sqrt(posterior.summary["effective_draws"] / 2)


def test_an_integer_that_trades_off_against_a_rate_takes_all_its_values():
    cells = dishes(3 * 5.0, n=50)
    model = MODEL | {
        "reactions": [{"equation": "-> X", "rate": "k * copies"}, MODEL["reactions"][1]]
    }
    rate = {"prior": "log-uniform", "lower": 0.1, "upper": 100}
    copies = {"prior": "integer", "lower": 1, "upper": 6}
    posterior = fit(problem(table(cells), model=model, k=rate, copies=copies))
    shares = np.bincount(posterior.draws.posterior()["copies"].astype(int).ravel())[1:] / 2000
    error = 4 * np.sqrt(2 / 6 / posterior.summary["effective_draws"])
    assert shares == pytest.approx(np.full(6, 1 / 6), abs=error)


@pytest.mark.parametrize("size", [0.0, 0.2])
def test_noise_between_dishes_gives_the_posterior_of_the_hierarchical_model(size):
    cells = dishes(20 * np.exp(size * np.random.default_rng(2).standard_normal(len(TIMES))))
    stated = problem(table(cells), "auto")
    posterior = fit(stated)

    # Each dish's effect, by a normal in the log of its rate, which thousands of molecules make it.
    own, noise = cells.mean(axis=1) / EXPOSURES, 1 / cells.sum(axis=1)
    peaks = np.diagonal(log_likelihoods(cells, own)) + np.log(2 * np.pi * noise) / 2
    sizes, grid = (
        error_model(stated).draw_sizes(np.random.default_rng(3), 1500),
        np.linspace(8, 50, 900),
    )
    terms = stats.norm.logpdf(np.log(own), np.log(grid)[:, None, None], np.sqrt(noise + sizes**2))
    logs = special.logsumexp((terms + peaks).sum(axis=2), axis=1) - np.log(len(sizes))
    shares = np.geomspace(3e-5, 0.03, 7)  # of wrong cells, of which there are none
    logs += np.log(np.mean((1 - shares) ** cells.size))
    assert_follows(posterior, "k", grid, logs + stats.gamma.logpdf(grid, SHAPE, scale=SCALE), 0.05)
    (effect,) = posterior.summary["batch_effects"]
    assert effect["evident"] == bool(size)
    assert set(posterior.draws.nuisance()) == {"rate k between batches"}


def test_the_days_effect_enters_the_interval():
    cells = np.array([dishes(20 * day, n=60, seed=seed) for seed, day in enumerate([0.8, 1, 1.25])])
    replicates = np.repeat([1, 2, 3], cells[0].size)
    posterior = fit(problem(table(cells, replicate=replicates), "auto"))
    logs = np.log(posterior.draws.posterior()["k"])
    assert logs.mean() == pytest.approx(np.log(20), abs=0.04)
    assert 0.08 < logs.std() < 0.17  # three days that scatter by 0.22 give 0.13
    assert posterior.summary["data_form"] == "every cell of each replicate"


def test_wrong_cells_are_named_and_do_not_steer_the_fit():
    clean = dishes()
    cells = clean.copy()
    cells[-1, :4] *= 3
    cells[3, 7] *= 100
    before, after = (fit(problem(table(each), "auto")) for each in (clean, cells))
    draws = before.draws.posterior()["k"]
    assert after.draws.posterior()["k"].mean() == pytest.approx(draws.mean(), abs=draws.std() / 2)
    (finding,) = after.findings
    assert (finding.code, finding.numbers["count"]) == ("wrong-cells", 5)
    assert not before.findings


def test_cells_that_are_too_varied_widen_the_intervals_or_are_distrusted():
    random = np.random.default_rng(1)
    cells = random.poisson(20 * EXPOSURES[:, None] * random.gamma(25, 1 / 25, (len(TIMES), 400)))
    assert "gross-misfit" in codes(fit(problem(table(cells))))
    posterior = fit(problem(table(cells), "auto"))
    assert {"distributions-missed", "variance-offset"} <= codes(posterior)
    assert posterior.summary["dispersion"] > 2


def test_it_stops_and_resumes_at_every_step(tmp_path, monkeypatch):
    stated = problem(table(dishes(n=30)), "auto")
    monkeypatch.setattr(StopRequests, "reason", lambda _: "a test")
    for stops in count():  # noqa: B007
        with suppress(mfabc.Stopped):
            run = mfabc.run(stated, tmp_path, resume=True, quiet=True)
            break
    assert stops > 4
    np.testing.assert_array_equal(run.posterior()["k"], fit(stated).draws.posterior()["k"])


def moments(n):
    return {
        "time": TIMES,
        "mean": 20 * EXPOSURES,
        "variance": 20 * EXPOSURES,
        "n": [n] * len(TIMES),
    }


def test_auto_takes_the_sharpest_method_that_suits():
    dividing = MODEL | {"division": {"period": 3}}
    for stated, method, cause in [
        (problem(table(dishes(n=5)), method="auto"), "master-equation", "every cell"),
        (problem(table(dishes()), method="auto", model=dividing), "synthetic-likelihood", "divi"),
        (problem(table(dishes()), method="auto"), "master-equation", "every cell"),
        (problem(table(dishes()), "auto", "auto"), "synthetic-likelihood", "batch effects"),
        (problem(moments(100), method="auto"), "synthetic-likelihood", "moments"),
        (problem(moments(5), method="auto"), "abc-smc", "30 or more"),
    ]:
        chosen, reason = choose_method(stated)
        assert chosen == method
        assert cause in reason


def test_what_it_cannot_take_is_refused_with_a_method_that_can():
    with pytest.raises(mfabc.InputError, match=r"make_problem: .*moments.*synthetic-likelihood"):
        fit(problem(moments(100)))


@pytest.mark.slow
def test_the_ranks_do_not_change_the_draws(tmp_path):
    stated = problem(table(dishes(n=50)), "auto", g={"prior": "uniform", "lower": 0, "upper": 5})
    mfabc.run(stated, tmp_path / "one", quiet=True)
    mfabc.run(stated, tmp_path / "three", ranks=3, quiet=True)
    jobs.assert_same_chains(tmp_path / "three", tmp_path / "one")


@pytest.mark.slow
def test_the_other_commands_take_it(tmp_path, small_figures):
    stated = problem(table(dishes(n=25)), "auto", "auto")
    assert "uses every cell" in repr(mfabc.check(stated, quiet=True))

    run = mfabc.run(stated, tmp_path / "right", quiet=True)
    assert run.summary["method"] == "master-equation"
    assert "method-chosen" in codes(run)
    mfabc.reduce(run)
    assert "Laplace" in (tmp_path / "right" / "report.html").read_text()
    assert len(mfabc.predict(run, times=[4]).to_dataframe())

    wrong = mfabc.run(problem(table(dishes(n=25)), "auto", g=3), tmp_path / "wrong", quiet=True)
    assert mfabc.compare([wrong, run]).rows[0].run.endswith("right")
    rough = problem(table(dishes(n=25)), "auto", "synthetic-likelihood")
    with pytest.raises(mfabc.InputError, match="same form"):
        mfabc.compare([run, mfabc.run(rough, tmp_path / "rough", quiet=True)])


@pytest.mark.slow
@pytest.mark.long
def test_its_intervals_hold_the_truth(tmp_path):
    (row,) = mfabc.calibrate(problem(table(dishes(n=10))), tmp_path, 60, quiet=True).rows
    assert row.fitted == 60
    assert row.coverage_90 == pytest.approx(0.9, abs=3 * np.sqrt(0.9 * 0.1 / 60))
