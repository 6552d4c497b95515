"""The error model, on Poisson counts whose noise between dishes is made here, apart from it."""

import jobs
import numpy as np
import pytest
from scipy import stats

import mfabc_hpc as mfabc
from mfabc_hpc.data.batch_effects import error_model
from mfabc_hpc.inference.fit import fit

TIMES, DECAY, N = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8]), 0.5, 200
MOMENTS, HISTOGRAMS = ["mean", "variance"], ["mean", "variance", "histogram"]
MISFITS = {"misfit", "residual-pattern", "influential-batch", "variance-offset", "fit-too-good"}


def means(synthesis=20, times=TIMES):
    return synthesis * -np.expm1(-DECAY * times) / DECAY


def table(cells, times=TIMES, **columns):
    return {"time": np.repeat(times, cells.shape[1]), "X": cells.ravel(), **columns}


def problem(table, statistics=MOMENTS, discrepancy="auto", decay=DECAY):
    reactions = [{"equation": "-> X", "rate": "k"}, {"equation": "X ->", "rate": "g"}]
    return mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": reactions},
        parameters={"k": {"prior": "log-uniform", "lower": 0.2, "upper": 2000}, "g": decay},
        data={"table": table, "observe": "X", "design": "snapshot", "statistics": statistics},
        sampler={"method": "synthetic-likelihood", "discrepancy": discrepancy},
    )


def fitted(*arguments, **options):
    posterior = fit(problem(*arguments, **options))
    return np.log(posterior.draws.posterior()["k"]), posterior


def codes(posterior):
    return {each.code for each in posterior.findings}


def dishes(factors, seed=1, n=N):
    return np.random.default_rng(seed).poisson((means() * factors)[:, None], (len(TIMES), n))


def exact_posterior(logs, noise, sizes):
    """The mean and sd of the log rate, where each of `logs` measures it with its own effect."""
    variances = noise + sizes[:, None] ** 2
    precision = (1 / variances).sum(axis=1)
    centre = (logs / variances).sum(axis=1) / precision
    log_weights = stats.norm.logpdf(logs, centre[:, None], np.sqrt(variances)).sum(axis=1)
    weights = np.exp(log_weights - log_weights.max()) / np.sqrt(precision)
    mean = np.average(centre, weights=weights)
    return mean, np.sqrt(np.average(1 / precision + (centre - mean) ** 2, weights=weights))


@pytest.mark.parametrize("statistics", [MOMENTS, HISTOGRAMS], ids=["moments", "histograms"])
def test_noise_between_dishes_gives_the_posterior_of_the_hierarchical_model(statistics):
    cells = dishes(np.exp(0.2 * np.array([1.1, -0.9, 0.2, -1.6, 0.7, 1.3, -0.4, -0.3])))
    draws, posterior = fitted(table(cells), statistics)
    errors = error_model(posterior.draws.problem)
    sizes = errors.draw_sizes(np.random.default_rng(0), 20_000)[:, errors.at_level("batches")[0]]
    mean, sd = exact_posterior(np.log(cells.mean(axis=1) / means(1)), 1 / cells.sum(axis=1), sizes)
    assert draws.mean() == pytest.approx(mean, abs=0.3 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.2)
    (effect,) = posterior.summary["batch_effects"]
    assert effect["evident"]
    assert effect["q05"] < 0.2 < effect["q95"]
    assert not codes(posterior)


def test_a_stated_size_is_not_defeated_by_histograms():
    draws, _ = fitted(table(dishes(1.0)), HISTOGRAMS, discrepancy=0.1)
    assert 0.95 < draws.std() / (0.1 / np.sqrt(len(TIMES))) < 1.5


@pytest.mark.parametrize("form", ["cells", "moments"])
def test_replicates_are_fitted_apart_and_only_under_a_discrepancy(form):
    days = np.array([0.8, 0.95, 1.3])
    cells = np.vstack([dishes(day, seed, 60) for seed, day in enumerate(days)])
    times, labels = np.tile(TIMES, 3), np.repeat(["a", "b", "c"], len(TIMES))
    given = table(cells, times, replicate=np.repeat(labels, 60))
    if form == "moments":
        given = {"time": times, "replicate": labels, "n": np.full(len(times), 60)}
        given |= {"mean": cells.mean(axis=1), "variance": cells.var(axis=1, ddof=1)}
    draws, posterior = fitted(given)
    scatter = np.log(days).std(ddof=1) / np.sqrt(3)
    assert draws.mean() == pytest.approx(np.log(20 * days).mean(), abs=0.3 * scatter)
    assert 0.7 < draws.std() / scatter < 1.5
    assert "each replicate" in posterior.summary["data_form"]
    assert not error_model(problem(given, discrepancy=0)).effects


def test_wrong_cells_are_named_and_do_not_move_the_estimate():
    clean = dishes(1.0, seed=2)
    wrong = clean.copy()
    wrong[0, 3] *= 100
    wrong[4:, :2] += wrong[4:, 2:4]
    (before, right), (after, posterior) = fitted(table(clean)), fitted(table(wrong))
    assert not codes(right)
    (finding,) = posterior.findings
    assert finding.code == "wrong-cells"
    assert 6 <= finding.numbers["count"] <= 12
    assert after.mean() == pytest.approx(before.mean(), abs=0.7 * before.std())
    assert after.std() == pytest.approx(before.std(), rel=0.4)


def test_a_lag_is_named():
    cells = np.random.default_rng(3).poisson(means(times=TIMES - 0.25)[:, None], (len(TIMES), N))
    assert codes(fitted(table(cells))[1]) & MISFITS == {"residual-pattern"}


def test_one_spoilt_dish_is_named():
    factors = np.where(TIMES == 3, 0.6, 1.0)
    (finding,) = fitted(table(dishes(factors)))[1].findings
    assert (finding.code, finding.subject) == ("influential-batch", "k")
    assert "time 3" in finding.message


def test_cells_that_differ_show_in_the_variances():
    random = np.random.default_rng(4)
    cells = random.poisson(means()[:, None] * random.gamma(25, 1 / 25, (len(TIMES), N)))
    assert "variance-offset" in codes(fitted(table(cells))[1])


def test_tracked_cells_that_are_fitted_as_snapshots_are_too_smooth():
    random, times = np.random.default_rng(5), np.arange(1, 21) / 5
    counts, survival, paths = np.zeros(N, int), np.exp(-DECAY / 5), []
    for _ in times:
        counts = random.binomial(counts, survival) + random.poisson(means(times=times[0]), N)
        paths.append(counts)
    assert codes(fitted(table(np.array(paths), times))[1]) == {"fit-too-good"}


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.xfail(reason="summary statistics lose a rare state: docs/synthetic-likelihood.md")
def test_a_rare_state_that_the_model_can_reach_is_not_taken_for_wrong_cells():
    posterior = fit(mfabc.load_problem(jobs.ROOT / "tests/validation/problems/rare_state.toml"))
    assert "wrong-cells" not in codes(posterior)
    low, high = np.quantile(posterior.draws.posterior()["b"], [0.02, 0.98])
    assert 40 < low < 83 < high < 300


@pytest.mark.slow
def test_the_draws_do_not_depend_on_the_ranks(tmp_path):
    cells = dishes(1.0, n=50)
    cells[2, 0] *= 30
    stated = problem(table(cells), HISTOGRAMS)
    one, two = (mfabc.run(stated, tmp_path / f"{n}", ranks=n, quiet=True) for n in (None, 2))
    assert np.array_equal(one.posterior()["k"], two.posterior()["k"])
    assert "wrong-cells" in [each.code for each in two.findings]
