"""The engine's promises: bounds on its error, the same bits, refusals, and the public function."""

import math

import numpy as np
import pandas as pd
import pytest
from dense import (
    GENE,
    RATES,
    SOLVERS,
    model_of,
    problem_of,
    references,
    snapshots,
)
from scipy import stats

import mfabc_hpc as mfabc
from mfabc_hpc.engines.master_equation.likelihood import CellLikelihood, Unsuitable

BIRTH_DEATH = model_of({"RNA": 0}, ("-> RNA", "made"), ("RNA ->", 1))
TABLE = snapshots([1.0, 2.0, 4.0], cell=range(12)).assign(RNA=lambda table: table.cell)
SIZE = {"size": {"distribution": "log-normal", "mean": 1, "cv": 0.2}}
GLOW = {"RNA": {"distribution": "normal", "mean": "RNA", "sd": "decay"}}
LAGGED = model_of(
    {"N": 0, "RNA": 0}, ("-> N", "made"), ("N -> RNA", {"delay": "lag"}), ("RNA ->", 1)
)
DRUG = GENE | {"events": [{"time": "when", "set": {"RNA": 0}}], "steady_state": True}
FADING = "made * size * exp(-time / when) * (time < when)"
PROBLEMS = {
    "gene": lambda: problem_of(GENE, RATES, TABLE, "RNA"),
    "steady": lambda: problem_of(GENE | {"steady_state": True}, RATES, TABLE, GLOW),
    "tracked": lambda: problem_of(GENE, RATES, TABLE, "RNA", "tracked"),
    "noisy tracks": lambda: problem_of(GENE, RATES, TABLE, GLOW, "tracked"),
    "delay": lambda: problem_of(LAGGED, {"made": 5.0, "lag": 2.0}, TABLE, "RNA"),
    "event": lambda: problem_of(DRUG, RATES | {"when": 1.5}, TABLE, "RNA"),
    "differing": lambda: problem_of(
        model_of({"RNA": 0}, ("-> RNA", FADING), ("RNA ->", 1)),
        {"made": 5.0, "when": 2.0}, TABLE, "RNA", cells=SIZE,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_row_has_the_same_bits_whatever_is_evaluated_with_it(name):
    problem = PROBLEMS[name]()
    likelihood, random = CellLikelihood(problem), np.random.default_rng(3)
    rows = references(problem) * np.exp(random.normal(0, 1.5, (9, len(problem.names))))
    rows[4, 0] = -1
    together = likelihood.evaluate(rows)
    assert list(np.isfinite(together.log_likelihood)) == [number != 4 for number in range(9)]
    for number, row in enumerate(rows):
        assert likelihood.evaluate([row]).log_likelihood == together.log_likelihood[number]
    for batch, logs in enumerate(together.log_probabilities):
        assert np.array_equal(likelihood.evaluate(rows, [batch]).log_probabilities[0], logs)


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
@pytest.mark.parametrize("made", [5.0, 14.0, 20.0, 30.0])
def test_the_bound_holds_where_the_range_is_too_short(solver, made):
    problem = problem_of(BIRTH_DEATH, {"made": 5.0}, snapshots([9.0], RNA=range(5, 13)), "RNA")
    exact = stats.poisson.logpmf(range(5, 13), made * -math.expm1(-9)).sum()
    likelihood = CellLikelihood(problem, solver)
    found = likelihood.evaluate([[made]])
    assert abs(found.log_likelihood[0] - exact) <= found.error[0] + 1e-9
    assert found.error[0] < 0.01 if made == 5 else found.error[0] > 1e-6
    refined = likelihood.refined([[made]], 1e-3)
    assert refined.evaluate([[made]]).log_likelihood[0] == pytest.approx(exact, abs=1e-3)
    assert refined.remaining_error < 1e-3


def test_a_distribution_that_folds_onto_the_data_does_not_pass_for_them():
    problem = problem_of(BIRTH_DEATH, {"made": 5.0}, snapshots([30.0], RNA=range(20, 50)), "RNA")
    logs = CellLikelihood(problem).evaluate(np.arange(35.0, 400)[:, None]).log_likelihood
    assert logs[40:].max() < logs[0] - 100


def test_one_miscount_does_not_set_the_cost():
    counts = [*np.random.default_rng(4).poisson(5, 200), 50_000]
    problem = problem_of(BIRTH_DEATH, {"made": 5.0}, {"time": 9.0, "RNA": counts}, "RNA")
    likelihood = CellLikelihood(problem).refined([[5.0]], background=1e-9)
    assert likelihood.cost < 1e-4
    assert likelihood.remaining_error < 0.02
    assert likelihood.evaluate([[5.0]]).error[0] > 0.5


def test_the_public_function_reaches_below_the_floor_of_the_transform():
    problem = problem_of(BIRTH_DEATH, {"made": 5.0}, {"time": 2.0, "RNA": [2, 3, 60]}, "RNA")
    exact = stats.poisson.logpmf([2, 3, 60], 4 * -math.expm1(-2))
    assert exact[-1] < -100
    assert mfabc.log_likelihood(problem, {"made": 4}) == pytest.approx(exact.sum(), abs=0.002)
    assert mfabc.log_likelihood(problem, {}) == mfabc.log_likelihood(problem, {"made": 5})


def test_the_public_function_can_change_a_fixed_parameter():
    model = model_of({"RNA": 0}, ("-> RNA", "made"), ("RNA ->", "decay"), steady_state=True)
    problem = problem_of(
        model, {"made": 5.0}, {"time": 0, "RNA": [1, 3]}, "RNA", fixed={"decay": 1}
    )
    exact = stats.poisson.logpmf([1, 3], 2.5).sum()
    assert mfabc.log_likelihood(problem, {"decay": 2}) == pytest.approx(exact, abs=0.002)


def test_the_public_function_warns_of_a_cell_that_is_impossible():
    with pytest.warns(RuntimeWarning, match="The log-likelihood may be off"):
        mfabc.log_likelihood(PROBLEMS["delay"](), {})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"mad": 1}, "'mad' is not a parameter. The inferred ones are: k_on, k_off, made, decay"),
        ({"made": -1}, "the rate of reaction 'On -> On \\+ RNA' is -1"),
        ([1, 2], "expected values by name"),
    ],
)
def test_the_public_function_names_a_bad_value(parameters, message):
    with pytest.raises(mfabc.InputError, match=message):
        mfabc.log_likelihood(PROBLEMS["gene"](), parameters)


FOUR = {name: name for name in "ABCD"}
RING = model_of(
    dict.fromkeys(FOUR, 0),
    ("-> A", "made"), ("A -> B", 1), ("B -> C", 1), ("C -> D", 1), ("D + A ->", 1),
)  # fmt: skip


@pytest.mark.parametrize(
    ("changes", "obstacle"),
    [
        ({"model": BIRTH_DEATH | {"division": {"period": 3}}}, "cell division"),
        ({"table": {"time": [1], "mean": [3], "variance": [4], "n": [9]}}, "the moments of 'RNA'"),
        ({"table": {"time": 1, "RNA": [2.5, 3]}}, "the value 2.5 of 'RNA', which is not a whole"),
        ({"observe": {"RNA": "made * RNA"}}, "has no noise of measurement"),
        ({"data": {"cells_per_sample": 3}}, "averages of several cells"),
        ({"table": TABLE[["time", "RNA"]], "design": "tracked"}, "no column tells apart"),
        ({"model": LAGGED, "fixed": {"lag": 1}, "design": "tracked"}, "a delay in tracked cells"),
        (
            {
                "model": RING,
                "table": snapshots([1], **dict.fromkeys(FOUR, (0, 90))),
                "observe": FOUR,
            },
            "more than 200,000 states",
        ),
    ],
)
def test_refusals_name_their_cause_and_another_method(changes, obstacle):
    plain = {"model": BIRTH_DEATH, "rates": {"made": 5.0}, "table": TABLE, "observe": "RNA"}
    with pytest.raises(Unsuitable, match=f'{obstacle}.*"synthetic-likelihood"'):
        CellLikelihood(problem_of(**plain | changes))


def test_the_likelihoods_that_the_authors_of_nasc_seq2_report(external_data):
    counts = pd.read_csv(external_data / "nascseq2" / "new_rna.csv", index_col=0)
    authors = pd.read_csv(external_data / "nascseq2" / "authors_estimates.csv", index_col=0)
    for gene, fit in authors.iloc[2:8].iterrows():
        rates = {"k_on": fit.kon, "k_off": fit.koff, "made": fit.ksyn, "decay": 0.258}
        problem = problem_of(GENE, rates, {"time": 1.23, "RNA": counts.loc[gene].dropna()}, "RNA")
        assert mfabc.log_likelihood(problem, {}) == pytest.approx(-fit.ll, abs=0.01)
