"""Fixed delays, in the simulator and in the moment equations, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import dblquad, quad

from mfabc_hpc import InputError, make_problem, simulate
from mfabc_hpc.data.experiment import Point
from mfabc_hpc.data.record import differences, from_record, to_record
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.moments.support import moments_are_exact
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.report.problem_tables import _model_rows

N, TIMES = 20_000, (0.0, 1.0, 2.5, 4.0, 9.0)
RATE, DELAY, DECAY = 6.0, 2.0, 0.4
MAKING = {"equation": "-> N", "rate": "k"}
DELAYED = {"equation": "N -> M", "delay": "tau"}
DECAYING = {"equation": "M ->", "rate": "g"}


def stated(reactions=(MAKING, DELAYED, DECAYING), species=None, design="snapshot", **tables):
    model = {"species": {"N": 0, "M": 0} | (species or {}), "reactions": list(reactions)}
    delay = {"prior": "uniform", "lower": -1, "upper": 10, "reference": DELAY}
    data = {"time": [1, 1], "observable": ["N", "M"], "mean": [1, 1], "variance": [1, 1], "n": 9}
    return make_problem(
        model=model | tables.pop("model", {}),
        parameters={"k": RATE, "g": DECAY, "tau": delay} | tables.pop("parameters", {}),
        data=data | {"observe": {"N": "N", "M": "M"}, "design": design} | tables.pop("data", {}),
        **tables,
    )


def solved(problem, delay=DELAY, with_variances=True, is_rough=False):
    """The expected means and variances, each as (time, observable)."""
    points = [Point(time, name, N) for time in TIMES for name in "NM"]
    experiment = problem.experiment.at(points, ("mean", "variance"))
    model, schedule = plan(problem.network, problem.names, experiment)
    assert moments_are_exact(model, with_variances)
    engine = moment_engine(model, schedule, keep_all, with_variances, is_rough)
    ((_, loss, statistics),) = engine.in_batches(np.array([[delay]]))
    assert loss[0] == 0
    return np.moveaxis(statistics.reshape(len(TIMES), 2, 2), 2, 0)


def nascent(age):
    return float(0 <= age < DELAY)


def mature(age):
    return np.exp(-DECAY * (age - DELAY)) if age >= DELAY else 0.0


def by_campbell(rate, weights=(nascent, mature), burst=1.0, since=0.0):
    """The moments, where bursts come at `rate(time)`, and `weights(age)` of a molecule count."""

    def total(weight, power, time):
        corners = [-40, 0, 1, 3, time - DELAY, time - 1.5 * DELAY]
        return quad(lambda s: rate(s) * weight(time - s) ** power, since, time, points=corners)[0]

    first, second = (
        np.array([[total(weight, power, time) for weight in weights] for time in TIMES])
        for power in (1, 2)
    )
    return burst * first, burst * first + 2 * burst * (burst - 1) * second


def with_first_molecules(mean, variance):
    left = np.outer(np.exp(-DECAY * np.array(TIMES)), [0, 1])
    return mean + 30 * left, variance + 30 * left * (1 - left)


def largest_error(found, mean, variance):
    """In standard errors. That of a variance allows for the kurtosis of bursts."""
    of_mean = abs(found.mean - mean) / np.sqrt(variance / N + 1e-12)
    of_variance = abs(found.variance - variance) / np.sqrt(
        (3 * variance + 20) * variance / N + 1e-12
    )
    return max(of_mean.max(), of_variance.max())


STEADY = {"steady_state": True}
SHUT_OFF = {"events": [{"time": 0, "set": {"k": 0}}, {"time": 3, "set": {"k": 2}}]}
CHAIN = [{"equation": "N -> P", "delay": "tau"}, {"equation": "P -> M", "delay": "tau / 2"}]
CASES = {
    "from a start with molecules": (
        {"species": {"M": 30}},
        lambda: with_first_molecules(*by_campbell(lambda s: RATE)),
    ),
    "steady bursts, shut off at the start": (
        {"reactions": [MAKING | {"burst": 3}, DELAYED, DECAYING], "model": STEADY | SHUT_OFF},
        lambda: by_campbell(lambda s: RATE if s < 0 else 2.0 * (s > 3), burst=3, since=-80),
    ),
    "steady under an input": (
        {
            "reactions": [MAKING | {"rate": "k * u + time"}, DELAYED, DECAYING],
            "model": STEADY,
            "inputs": {"u": {"time": [-1, 0, 1, 3], "value": [9, 1, 3, 0]}},
        },
        lambda: by_campbell(
            lambda s: RATE * np.interp(s, [0, 1, 3], [1, 3, 0]) + max(s, 0), since=-80
        ),
    ),
    "two in a row": (
        {"reactions": [MAKING, *CHAIN, DECAYING], "species": {"P": 0, "M": 30}},
        lambda: with_first_molecules(
            *by_campbell(lambda s: RATE, (nascent, lambda age: mature(age - DELAY / 2)))
        ),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_both_engines_give_the_closed_form(case):
    tables, exact = CASES[case]
    problem, (mean, variance) = stated(**tables), exact()
    np.testing.assert_allclose(solved(problem), [mean, variance], rtol=1e-4, atol=1e-5)
    assert largest_error(simulate(problem, TIMES, N, quiet=True), mean, variance) < 4.5
    longer = simulate(problem, TIMES, N, parameters={"tau": 1.05 * DELAY}, quiet=True)
    assert largest_error(longer, mean, variance) > 8


def test_the_screen_and_the_rough_solver_give_it_too():
    tables, exact = CASES["steady bursts, shut off at the start"]
    problem, expected = stated(**tables), exact()
    np.testing.assert_allclose(solved(problem, with_variances=False)[0], expected[0], atol=1e-4)
    np.testing.assert_allclose(solved(problem, is_rough=True), expected, rtol=5e-3, atol=0.02)


def test_a_steady_two_state_gene_keeps_its_covariance():
    on, off = 0.3, 0.7
    gene = [{"equation": "Off -> On", "rate": on}, {"equation": "On -> Off", "rate": off}]
    reactions = [*gene, {"equation": "On -> On + N", "rate": "k"}, DELAYED, DECAYING]
    problem = stated(reactions, {"Off": 1, "On": 0}, model=STEADY)
    exact = dblquad(
        lambda a, b: RATE**2 * on * off * np.exp(a - b) * mature(b), DELAY, 60, 0, DELAY
    )[0]
    cells = simulate(problem, [0], N, cells=True, quiet=True).cells[0]
    products = np.prod(cells - cells.mean(axis=0), axis=1)
    assert abs(products.mean() - exact) < 4 * products.std() / N**0.5 < exact / 5


def test_tracked_molecules_keep_their_ages():
    problem = stated(design="tracked", model=STEADY)
    found = simulate(problem, TIMES, N, cells=True, quiet=True)
    assert largest_error(found, *by_campbell(lambda s: RATE, since=-80)) < 4.5
    early, later = found.cells[1], found.cells[2]
    covariances = np.cov(early[:, 0], later.T)[0, 1:]
    gap = TIMES[2] - TIMES[1]
    exact = [RATE * (DELAY - gap), RATE * (1 - np.exp(-DECAY * gap)) / DECAY]
    np.testing.assert_allclose(covariances, exact, atol=4.5 * 15 / N**0.5)


def test_each_condition_and_each_cell_may_have_its_own_delay():
    problem = stated(
        [MAKING, {"equation": "N ->", "delay": "tau * slow * own"}],
        cells={"own": {"distribution": "uniform", "lower": 0.5, "upper": 1.5}},
        parameters={"slow": 1},
        conditions={"none": {"slow": 0}, "slow": {"slow": 2}},
        data={"condition": ["none", "slow"]},
    )
    found = simulate(problem, [20], N, quiet=True)
    mean = RATE * DELAY * 2
    assert found.mean[0, 0, 0] == 0
    assert found.mean[1, 0, 0] == pytest.approx(mean, abs=0.3)
    assert found.variance[1, 0, 0] == pytest.approx(mean + mean**2 / 12, rel=0.05)


def test_a_negative_delay_and_too_many_tracked_times_are_refused():
    with pytest.raises(InputError, match="delay of reaction 'N -> M' is -1, but cannot be neg"):
        simulate(stated(), [1], 10, parameters={"tau": -1}, quiet=True)
    with pytest.raises(InputError, match="tracked through at most 250 times"):
        simulate(stated(design="tracked"), np.arange(251), 10, quiet=True)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"reactions": [MAKING | {"delay": 1}]}, "cannot be given together with rate"),
        ({"reactions": [{"equation": "N + M ->", "delay": 1}]}, "needs one molecule"),
        ({"reactions": [DELAYED, {"equation": "N ->", "rate": 1}]}, "'N ->' depends on 'N'"),
        ({"reactions": [MAKING | {"rate": "k / (1 + M)"}, DELAYED]}, "'M' acts on what comes"),
        ({"reactions": [DELAYED, DECAYING | {"rate": "time"}]}, "its rate varies with time"),
        ({"reactions": [DELAYED | {"delay": "M"}]}, "depends on 'M', which is a species"),
        ({"species": {"N": 3}}, "'N' does not start at 0"),
        ({"model": {"division": {"period": 9}}}, "the cells divide"),
        ({"model": {"events": [{"time": 1, "set": {"g": 0}}]}}, "an event changes its rate"),
        ({"model": {"events": [{"time": 1, "set": {"M": 0}}]}}, "'M' follows a delay"),
        ({"model": {"events": [{"trigger": "N > 3", "set": {"k": 0}}]}}, "reads or sets 'N'"),
        (
            {"reactions": [DELAYED, {"equation": "P -> M", "delay": 1}], "species": {"P": 0}},
            "a delay of another length",
        ),
    ],
)
def test_other_delays_are_refused_by_name(tables, message):
    with pytest.raises(InputError, match=message):
        stated(**tables)


def test_a_delay_is_stored_and_shown():
    problem = stated()
    assert from_record(to_record(problem)) == problem
    other = stated([MAKING, DELAYED | {"delay": "2 * tau"}, DECAYING])
    assert "was delay = tau" in differences(problem, other)["model.reactions"]
    assert ["N -> M", "delay tau"] in _model_rows(problem.network)
