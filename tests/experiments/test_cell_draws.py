"""Simulated cells that differ, and measurements that are draws."""

from dataclasses import replace

import numpy as np
import pytest
from differing_cells import CASES, EMPTY, SIZE, SOURCE, TIMES, expected, loaded, made
from scipy import stats

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.data.record import differences, from_record, to_record
from mfabc_hpc.engines.codegen.native import Bound, compiled
from mfabc_hpc.engines.gillespie.draws import variate
from mfabc_hpc.engines.keys import subkey
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.distributions import Family
from mfabc_hpc.model.formula import call

N = 10_000


@compiled
def _fill(values, first, last, family):
    for index in range(len(values)):
        values[index] = variate(family, first, last, subkey(1, index))
    return 0


def draws(family, first, last, count=200_000):
    values = np.zeros(count)
    Bound(_fill, values, float(first), float(last))(family)
    return values


def fits(values, law, bins=50):
    edges = np.unique(law.ppf(np.r_[1e-4, 1e-3, np.arange(1, bins) / bins, 0.999, 0.9999]))
    edges = edges[law.cdf(edges) < 1]
    seen = np.bincount(np.searchsorted(edges, values), minlength=len(edges) + 1)
    shares = np.diff(np.r_[0, law.cdf(edges), 1])
    return stats.chisquare(seen, shares * len(values)).pvalue > 1e-5


LAWS = [
    *((Family.GAMMA, 3, cv, stats.gamma(cv**-2, scale=3 * cv**2)) for cv in (0.01, 0.4, 1, 1.1, 4)),
    (Family.GAMMA, 1, 1e-11, stats.norm(1, 1e-11)),
    (Family.LOG_NORMAL, 2, 1, stats.lognorm(np.log(2) ** 0.5, scale=2**0.5)),
    (Family.LOG_NORMAL, 1, 1e-11, stats.norm(1, 1e-11)),
    (Family.NORMAL, -5, 2, stats.norm(-5, 2)),
    (Family.UNIFORM, -1, 3, stats.uniform(-1, 4)),
]


@pytest.mark.parametrize(("family", "first", "last", "law"), LAWS)
def test_draws_follow_their_law(family, first, last, law):
    assert fits(draws(family, first, last), law)


def test_a_law_that_is_slightly_off_is_told_apart():
    assert not fits(draws(Family.GAMMA, 1, 0.4), stats.lognorm(0.385, scale=0.928))


@pytest.mark.parametrize(
    ("family", "first", "last", "value"),
    [
        (Family.GAMMA, 3, 0, 3), (Family.GAMMA, 0, 2, 0), (Family.LOG_NORMAL, 3, 0, 3),
        (Family.NORMAL, 3, 0, 3), (Family.UNIFORM, 3, 3, 3),
    ],
)  # fmt: skip
def test_a_law_with_no_spread_gives_its_one_value(family, first, last, value):
    assert set(draws(family, first, last, 100)) == {value}


def meets_standard(simulated, mean, variance):
    """That of the DSMTS, which lets a point in a few hundred fall just outside."""
    z = N**0.5 * (simulated.mean[:, 0] - mean) / np.sqrt(variance)
    y = (N / 2) ** 0.5 * (simulated.variance[:, 0] / variance - 1)
    excess = np.maximum(abs(z) / 3, abs(y) / 5)
    return np.median(excess) < 1 and excess.max() < 1.5


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("design", ["tracked", pytest.param("snapshot", marks=pytest.mark.slow)])
def test_moments_are_those_of_the_closed_form(name, design, tmp_path):
    problem = loaded(tmp_path, f'data.design = "{design}"\n' + CASES[name].text)
    assert meets_standard(simulate(problem, TIMES, N), *expected(CASES[name]))


def test_cells_at_the_average_rate_fail_the_standard(tmp_path):
    simulated = simulate(loaded(tmp_path, CASES["decay"].text), TIMES, N)
    assert not meets_standard(simulated, made(TIMES), expected(CASES["decay"])[1])


def test_each_cell_divides_at_its_own_period(tmp_path):
    text = "model.species.X = 64\n" + SOURCE % (0, 0) + 'model.division.period = "1 + slow"\n'
    text += 'cells.slow = { distribution = "binomial", n = 1, p = 0.5 }'
    simulated = simulate(loaded(tmp_path, text), [2], N)  # after two divisions, or one
    assert meets_standard(simulated, 24, (12 + 16) / 2 + 8**2)


@pytest.mark.parametrize("design", ["tracked", "snapshot"])
def test_tracked_cells_keep_their_values_and_a_reading_is_drawn_once_at_each_time(design, tmp_path):
    text = (
        EMPTY + SOURCE % (20, 1) + SIZE + f'data.design = "{design}"\ndata.observe.size = "size"\n'
    )
    noise = '{ distribution = "normal", mean = 0, sd = 1 }'
    problem = loaded(tmp_path, text + f"data.observe.a = {noise}\ndata.observe.b = {noise}")
    _, a, b = (observables := problem.experiment.observables).values()
    observables = observables | {"twice": call("+", a, a), "both": call("+", a, b)}
    problem = replace(problem, experiment=replace(problem.experiment, observables=observables))
    simulated = simulate(problem, TIMES, N)
    assert len(set(simulated.mean[:, 0])) == (1 if design == "tracked" else len(TIMES))
    assert len(set(simulated.mean[:, 1])) == len(TIMES)
    assert simulated.variance[:, 3] == pytest.approx(4 * simulated.variance[:, 1], rel=1e-12)
    assert simulated.variance[:, 4] == pytest.approx(2, rel=0.07)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('cells.s = { distribution = "gamma", mean = 1, cv = -1 }', "cells.s.cv is -1, but must"),
        ('cells.s = { distribution = "gamma", mean = 1, sd = 1 }', "cells.s.sd: does not apply"),
        ('cells.s = { distribution = "gamma", mean = 1 }', "cells.s.cv: is missing"),
        ('cells.s = { distribution = "gama", mean = 1 }', "did you mean 'gamma'"),
        ('cells.s = { distribution = "uniform", lower = 2, upper = 1 }', "upper less lower is -1"),
        ('cells.s = { distribution = "binomial", n = 2.5, p = 1 }', "part of cells.s.n is 0.5"),
        ('cells.s = { distribution = "poisson", mean = "X" }', "cells.s.mean depends on 'X'"),
        ('cells.s = { distribution = "poisson", mean = "s" }', "'s', which is not drawn yet"),
        ('cells.s = { distribution = "poisson", mean = "1 / 0" }', "cells.s.mean is 1 / 0"),
        ('cells.X = { distribution = "poisson", mean = 1 }', "cells.X: is also the name of a"),
        ('cells.k = { distribution = "poisson", mean = 1 }', "cells.k: is also in .parameters."),
        ('data.observe.y = { distribution = "binomial", n = "X", p = 2 }', "observe.y.p is 2, but"),
    ],
)
def test_an_impossible_distribution_is_refused_on_reading(line, message, tmp_path):
    with pytest.raises(InputError, match=f"model.toml: .*{message}"):
        loaded(tmp_path, EMPTY + SOURCE % ("k", 1) + "parameters.k = 20\n" + line)


@pytest.mark.parametrize(
    ("rate", "line", "message"),
    [
        (
            "20 * s",
            'cells.s = { distribution = "normal", mean = 1, sd = 0.5 }',
            r"the rate of reaction '-> X' is -[\d.]+ in a cell with s = -[\d.]+, but must be",
        ),
        (
            20,
            'data.observe.y = { distribution = "binomial", n = 5, p = "X / 10" }',
            r"data.observe.y.p is 1\.\d in a cell with X = 1\d, but must be from 0 to 1",
        ),
    ],
)
def test_a_cell_that_breaks_a_rule_is_named(rate, line, message, tmp_path):
    with pytest.raises(InputError, match=message):
        simulate(loaded(tmp_path, EMPTY + SOURCE % (rate, 1) + line), TIMES, 1000)


def test_distributions_are_stored_and_their_changes_are_seen(tmp_path):
    text = CASES["noise in proportion"].text
    problem = loaded(tmp_path, text)
    assert from_record(to_record(problem)) == problem
    changes = differences(problem, loaded(tmp_path, text.replace("cv = 0.", "cv = 1.")))
    assert changes.keys() == {"cells", "data.observe"}
    assert "now cells.size = gamma with mean = 1 and cv = 1.3" in changes["cells"]
