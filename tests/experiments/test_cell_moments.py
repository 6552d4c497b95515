"""The moment engine, the screen and the likelihood, where cells differ or readings are noisy."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from differing_cells import CASES, EMPTY, SIZE, SOURCE, TIMES, expected, gamma, loaded, made
from scipy import stats

from mfabc_hpc.data.experiment import Point
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.codegen.native import Bound, compiled
from mfabc_hpc.engines.moments.cell_roles import CellRoles
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.moments.quadrature import ROWS, fill_rule
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.errors import InputError
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.distributions import Family
from mfabc_hpc.model.formula import call
from mfabc_hpc.readers.run_file.problem import make_problem
from mfabc_hpc.runtime.mpi.ranks import Ranks

STATISTICS = ("mean", "variance")


@compiled
def _fill(first, last, size, rule, family):
    fill_rule(family, first, last, size, rule)
    return 0


@pytest.mark.parametrize("size", [2, 3, 12, 48])
@pytest.mark.parametrize(
    ("family", "first", "last", "law"),
    [
        (Family.GAMMA, 2, 0.3, gamma(2, 0.3)),
        (Family.GAMMA, 2, 3, gamma(2, 3)),
        (Family.NORMAL, 1, 2, stats.norm(1, 2)),
        (Family.UNIFORM, -1, 4, stats.uniform(-1, 5)),
        (Family.POISSON, 0.7, 0.7, stats.poisson(0.7)),
        (Family.BINOMIAL, 1, 0.3, stats.binom(1, 0.3)),
        (Family.BINOMIAL, 20, 0.5, stats.binom(20, 0.5)),
    ],
)
def test_a_rule_gives_the_exact_moments_of_its_distribution(family, first, last, law, size):
    rule = np.zeros((ROWS, size))
    Bound(_fill, float(first), float(last), size, rule)(family)
    for power in range(min(2 * size, 7)):
        assert rule[1] @ rule[0] ** power == pytest.approx(law.moment(power), rel=1e-9)


def planned(problem, **changes):
    experiment = replace(problem.experiment, **changes)
    points = [
        Point(time, name, 100, condition.name)
        for condition in experiment.conditions
        for time in TIMES
        for name in experiment.observables
    ]
    return plan(problem.network, (), experiment.at(points, STATISTICS))


def solved(model, schedule, with_variances=True, outcome=Outcome.ACCEPTED):
    engine = moment_engine(model, schedule, keep_all, with_variances)
    engine.evaluate(1)
    assert engine.batch.outcome[0] == outcome
    return engine.batch.statistics[0].reshape(-1, 2).T


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_moments_are_those_of_the_closed_form(name, tmp_path):
    case = CASES[name]
    model, schedule = planned(loaded(tmp_path, case.text))
    roles, truth = CellRoles(model, with_variances=True), expected(case)
    assert (model.is_linear and not roles.approximation) == case.is_exact
    tolerance = 0.05 if not case.is_exact else 2e-4 if roles.dimensions else 1e-9
    assert solved(model, schedule) == pytest.approx(truth, rel=tolerance)
    if case.is_exact:
        assert solved(model, schedule, False)[0] == pytest.approx(truth[0], rel=tolerance)


@pytest.mark.parametrize("name", ["a factor on a source, and seeded wells", "detection"])
def test_the_screen_solves_once_for_common_factors(name, tmp_path):
    assert not CellRoles(planned(loaded(tmp_path, CASES[name].text))[0], False).dimensions


def test_the_mean_is_not_that_at_the_average_rate():
    assert expected(CASES["decay"])[0] != pytest.approx(made(TIMES), rel=0.1)


def test_two_readings_share_the_cell_but_not_their_noise(tmp_path):
    spots = '{ distribution = "binomial", n = "X", p = 0.5 }\n'
    text = EMPTY + SOURCE % ("20 * size", 1) + SIZE
    problem = loaded(tmp_path, text + f"data.observe.a = {spots}data.observe.b = {spots}")
    a, b = problem.experiment.observables.values()
    observables = {"a": a, "a + b": call("+", a, b)}
    alone, both = solved(*planned(problem, observables=observables))[1].reshape(-1, 2).T
    assert both / 2 - alone == pytest.approx((made(TIMES) + 0.09 * made(TIMES) ** 2) / 4)


def test_each_condition_has_its_own_nodes_and_weights_and_groups_are_averaged():
    problem = stated(CASES["two kinds of cell"].text.replace("0.3", '"k"'))
    shares = (0.3, 0.0, 1.0)
    conditions = tuple(Condition(str(share), {"k": share}) for share in shares)
    found = solved(*planned(problem, conditions=conditions, cells_per_sample=4))
    slow, fast, share = made(TIMES), made(TIMES, decay=3), np.array(shares)[:, None]
    mean = share * fast + (1 - share) * slow
    variance = (mean + share * (1 - share) * (slow - fast) ** 2) / 4
    assert found == pytest.approx(np.array([mean.ravel(), variance.ravel()]))


def test_a_mean_that_the_rules_cannot_agree_on_is_not_given(tmp_path):
    text = EMPTY + SOURCE % ("1 / size", 1) + SIZE.replace("0.3", "1")  # the mean is infinite
    for with_variances in (False, True):
        solved(*planned(loaded(tmp_path, text)), with_variances, Outcome.RAN_AWAY)


def stated(text, time=4, **sampler):
    tables = tomllib.loads(text)
    prior = {"k": {"prior": "uniform", "lower": -1, "upper": 1}}
    data = {"time": [time], "mean": [20], "variance": [50], "n": 1000}
    return make_problem(
        model=tables["model"],
        parameters=tables.get("parameters", {}) | prior,
        cells=tables["cells"],
        data=data,
        sampler={"epsilon": 1} | sampler,
    )


def score_of(text, time=4, **sampler):
    with open_target(Ranks(), stated(text, time, **sampler)) as target:
        return target.objective


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (EMPTY + SOURCE % ("20 * min(size, 1.5)", 1) + SIZE, "abruptly on cells.size"),
        ('model.species.X = "3 * size"\n' + SOURCE % (20, 1) + SIZE, "rounds the count"),
    ],
)
def test_an_approximate_mean_makes_the_screen_leak_and_the_likelihood_warn(text, cause):
    assert score_of(text).leak > 0
    assert cause in score_of(text, screen_leak=0).findings()[0].message
    assert cause in score_of(text, method="likelihood").findings()[0].message


def test_an_exact_mean_needs_no_leak_and_no_warning():
    assert score_of(CASES["decay"].text).leak == 0
    assert not score_of(CASES["decay"].text, method="likelihood").findings()


def test_too_many_dimensions_are_refused_by_name():
    text = EMPTY + SOURCE % (20, "a * b * c * d") + "".join(SIZE.replace("size", n) for n in "abcd")
    cause = "more than 3 cell values that enter nonlinearly .cells.a, cells.b, cells.c, cells.d."
    assert score_of(text).screen is None
    assert "cells.d" in score_of(text).findings()[0].message
    with pytest.raises(InputError, match=cause):
        score_of(text, method="likelihood")


def test_cells_that_draw_their_counts_differ_at_the_start():
    assert score_of(CASES["an argument that is drawn"].text, time=0).screen


@pytest.mark.parametrize(
    ("rate", "table", "k", "message"),
    [
        ("s", '"gamma", mean = 1, cv = "k"', -0.5, "cells.s.cv is -0.5, but must be"),
        ("k * s", '"gamma", mean = 1, cv = 1', -0.5, "'-> X' is -0.5, but must be"),
        ("s", '"normal", mean = 1, sd = "k"', 0.5, "4 sd below its mean, the rate of .* is -1,"),
        ("2 - s", '"gamma", mean = 1, cv = "k"', 1, "'-> X' is -1.41421, but .* s = 3.41421"),
    ],
)
def test_the_likelihood_names_what_is_impossible(rate, table, k, message):
    text = EMPTY + SOURCE % (rate, 1) + f"cells.s = {{ distribution = {table} }}"
    engine = score_of(text, method="likelihood").engine
    assert np.isnan(engine.losses(np.array([[k]], float)))
    assert re.search(message, engine.explain_fault(0))
