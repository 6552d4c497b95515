"""Each kind of network and experiment, against a closed form or a dense master equation."""

import math

import numpy as np
import pytest
from dense import (
    GENE,
    RATES,
    SOLVERS,
    after,
    gene,
    generator,
    largest_difference,
    model_of,
    problem_of,
    snapshots,
    steady,
)
from scipy import integrate, special, stats
from scipy.linalg import expm

CLOSE = 1e-3  # in a log probability
TIMES = [0.5, 2.0, 5.0]
BIRTH_DEATH = model_of({"RNA": 0}, ("-> RNA", "made"), ("RNA ->", "decay"))
both_solvers = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


@both_solvers
def test_a_two_state_gene(solver):
    problem = problem_of(GENE, RATES, snapshots(TIMES, RNA=range(12)), "RNA")
    for k_on, is_right in ((0.6, True), (0.61, False)):
        laws = after(gene(**RATES | {"k_on": k_on}), TIMES, (2, -1))
        difference = largest_difference(problem, lambda b, x, p=laws: p[b.time][:, x].sum(), solver)
        assert (difference < CLOSE) == is_right


@both_solvers
def test_a_stiff_gene(solver):
    rates = RATES | {"k_on": 2e5, "k_off": 3e5}
    problem = problem_of(GENE, rates, snapshots(TIMES, RNA=range(10)), "RNA")
    laws = after(gene(**rates), TIMES, (2, -1))
    assert largest_difference(problem, lambda b, x: laws[b.time][:, x].sum(), solver) < CLOSE


@both_solvers
def test_the_state_of_a_gene_may_be_measured_and_values_may_be_missing(solver):
    table = snapshots(TIMES, On=[0, 1, math.nan], RNA=[0, 3, 7, math.nan]).dropna(thresh=2)
    problem = problem_of(GENE, RATES, table, {"On": "On", "RNA": "RNA"})
    laws = after(gene(**RATES), TIMES, (2, -1))

    def expected(batch, *values):
        return laws[batch.time][tuple(slice(None) if math.isnan(x) else x for x in values)].sum()

    assert largest_difference(problem, expected, solver) < CLOSE


def test_two_copies_of_a_gene():
    model = GENE | {"species": {"Off": 2, "On": 0, "RNA": 0}}
    problem = problem_of(model, RATES, snapshots(TIMES, RNA=range(20)), "RNA")
    laws = after(gene(**RATES), TIMES, (2, -1))
    sums = {time: np.convolve(law.sum(axis=0), law.sum(axis=0)) for time, law in laws.items()}
    assert largest_difference(problem, lambda b, x: sums[b.time][x]) < CLOSE


def test_counts_in_the_thousands():
    table = {"time": 3.0, "RNA": range(2400, 2900, 25)}
    problem = problem_of(BIRTH_DEATH, {"made": 2100.0, "decay": 0.7}, table, "RNA")
    law = stats.poisson(3000 * -math.expm1(-2.1))
    assert largest_difference(problem, lambda _, x: law.pmf(x)) < 1e-6


@both_solvers
def test_molecules_that_are_there_at_the_start_and_convert(solver):
    model = model_of({"A": 13, "B": 0}, ("A -> B", "k"), ("B ->", "decay"))
    table = snapshots([1.0, 2.0], A=range(0, 6), B=range(1, 7))
    problem = problem_of(model, {"k": 0.8, "decay": 0.5}, table, {"A": "A", "B": "B"})

    def expected(batch, a, b):
        chances = expm(np.array([[-0.8, 0.8, 0], [0, -0.5, 0.5], [0, 0, 0]]) * batch.time)[0]
        return stats.multinomial.pmf([a, b, 13 - a - b], 13, chances)

    assert largest_difference(problem, expected, solver) < CLOSE


@both_solvers
@pytest.mark.parametrize("observed", [("RNA", "P"), ("P",)])
def test_rna_and_its_protein(solver, observed):
    model = model_of(
        {"RNA": 0, "P": 0, "unseen": 0},
        ("-> RNA", "made"), ("RNA ->", 1), ("RNA -> RNA + P", "k"), ("P ->", 0.5),
        ("P -> P + unseen", 1e4),
    )  # fmt: skip
    table = snapshots([2.0], **{name: range(5) for name in observed})
    problem = problem_of(model, {"made": 1.0, "k": 1.5}, table, {name: name for name in observed})
    reactions = [((1, 0), lambda r, p: 1), ((-1, 0), lambda r, p: r)]
    reactions += [((0, 1), lambda r, p: 1.5 * r), ((0, -1), lambda r, p: 0.5 * p)]
    law = after(generator((11, 28), *reactions), [2.0], (11, 28))[2.0]
    law = law if len(observed) == 2 else law.sum(axis=0)
    assert largest_difference(problem, lambda _, *counts: law[counts], solver) < CLOSE


def test_binding_conserves_its_parts():
    model = model_of({"A": 30, "B": 20, "C": 0}, ("A + B -> C", "on"), ("C -> A + B", "off"))
    problem = problem_of(model, {"on": 0.05, "off": 1.0}, snapshots(TIMES, C=range(3, 16)), "C")
    reactions = ((1,), lambda c: 0.05 * (30 - c) * (20 - c)), ((-1,), lambda c: c)
    laws = after(generator((21,), *reactions), TIMES, -1)
    assert largest_difference(problem, lambda b, x: laws[b.time][x]) < 1e-9


def test_a_hidden_species_gets_the_range_that_it_needs():
    model = model_of({"X": 0, "Y": 0}, ("-> X", "made"), ("X ->", 1), ("2 X -> 2 X + Y", "k"))
    problem = problem_of(model, {"made": 60.0, "k": 4e-4}, snapshots([3.0], Y=range(3)), "Y")
    reactions = [((1, 0), lambda x, y: 60), ((-1, 0), lambda x, y: x)]
    reactions += [((0, 1), lambda x, y: 2e-4 * x * (x - 1))]
    law = after(generator((110, 4), *reactions), [3.0], (110, 4))[3.0].sum(axis=0)
    assert largest_difference(problem, lambda _, y: law[y]) < CLOSE


def test_a_steady_state_with_two_modes_that_cells_almost_never_leave():
    law = {"propensity": "a + b * X^4 / (K^4 + X^4)"}
    model = model_of({"X": 0}, ("-> X", law), ("X ->", 1), steady_state=True)
    table = snapshots([0.0], X=range(0, 900, 30))
    problem = problem_of(model, {"a": 60.0, "b": 700.0, "K": 350.0}, table, "X")
    x = np.arange(2000.0)
    logs = np.append(0, np.cumsum(np.log((60 + 700 * x**4 / (350.0**4 + x**4)) / (x + 1))))
    law = special.softmax(logs)
    assert law[60:700].min() < 1e-8 * min(law[60], law[700])
    assert largest_difference(problem, lambda _, count: law[count]) < 1e-8


def test_a_steady_mode_far_beyond_the_data_is_found():
    law = {"propensity": "5 + b * X^8 / (40^8 + X^8)"}
    model = model_of({"X": 0}, ("-> X", law), ("X ->", 1), steady_state=True)
    problem = problem_of(model, {"b": 110.0}, snapshots([0.0], X=range(2, 9)), "X")
    x = np.arange(500.0)
    logs = np.append(0, np.cumsum(np.log((5 + 110 * x**8 / (40.0**8 + x**8)) / (x + 1))))
    law = special.softmax(logs)
    assert law[:30].sum() < 0.2
    assert largest_difference(problem, lambda _, count: law[count]) < CLOSE


@both_solvers
def test_steady_bursts_are_negative_binomial(solver):
    """Each burst has one molecule, which adds a Poisson count, and a geometric number more."""
    reactions = ("-> RNA", {"rate": "k", "burst": "size"}), ("RNA ->", 1)
    model = model_of({"RNA": 0}, *reactions, steady_state=True)
    problem = problem_of(model, {"k": 1.5, "size": 6.0}, snapshots([0.0], RNA=range(40)), "RNA")
    law = stats.nbinom(1.5 * 6 / 5, 1 / 6)
    assert largest_difference(problem, lambda _, x: law.pmf(x), solver) < CLOSE


@both_solvers
def test_labelled_rna_from_a_steady_gene(solver):
    model = GENE | {"steady_state": True, "events": [{"time": 0, "set": {"RNA": 0}}]}
    problem = problem_of(model, RATES, snapshots(TIMES, RNA=range(10)), "RNA")
    off, on = (after(gene(**RATES), TIMES, (2, -1), first) for first in (0, 60))

    def expected(batch, x):
        return (0.6 * off[batch.time] + 0.4 * on[batch.time])[:, x].sum()

    assert largest_difference(problem, expected, solver) < CLOSE


@both_solvers
def test_a_drug_at_an_inferred_time_after_a_steady_start(solver):
    model = GENE | {"steady_state": True, "events": [{"time": "when", "set": {"made": 2}}]}
    rates = {"k_on": 0.6, "k_off": 0.9, "decay": 0.7, "when": 1.2}
    problem = problem_of(model, rates, snapshots(TIMES, RNA=range(10)), "RNA", fixed={"made": 9})
    start, treated = steady(gene(**RATES)), gene(**RATES | {"made": 2})
    laws = {time: (start @ expm(treated * max(time - 1.2, 0))).reshape(2, -1) for time in TIMES}
    assert largest_difference(problem, lambda b, x: laws[b.time][:, x].sum(), solver) < CLOSE


def test_an_event_that_adds_molecules_is_seen_at_its_own_time():
    model = BIRTH_DEATH | {"events": [{"time": 2, "set": {"RNA": "RNA + 3"}}]}
    problem = problem_of(
        model, {"made": 4.0, "decay": 0.7}, snapshots(TIMES, RNA=range(3, 9)), "RNA"
    )

    def expected(batch, x):
        added = stats.binom(3 * (batch.time >= 2), min(1, math.exp(-0.7 * (batch.time - 2))))
        mean = 4 / 0.7 * -math.expm1(-0.7 * batch.time)
        return added.pmf(range(4)) @ stats.poisson.pmf(x - np.arange(4), mean)

    assert largest_difference(problem, expected) < CLOSE


@both_solvers
@pytest.mark.parametrize(
    ("rate", "shape"),
    [
        ("made * (1 + sin(2 * time))", lambda t: 1 + math.sin(2 * t)),
        ("made * (1 + (time > 1.3))", lambda t: 1 + (t > 1.3)),
        (
            "made * (1 + 2 / (1 + exp(60 * time - 78)))",
            lambda t: 1 + 2 * special.expit(78 - 60 * t),
        ),
        ("made * lamp", lambda t: 0.5 if t < 1.3 else 2),
        ("made * ramp", lambda t: np.interp(t, [0, 1.3, 5], [0.5, 2, 0])),
    ],
)
def test_rates_that_vary_with_time(solver, rate, shape):
    model = model_of({"RNA": 0}, ("-> RNA", rate), ("RNA ->", 0.7))
    inputs = {
        "lamp": {"time": [0, 1.3, 5], "value": [0.5, 2, 2], "interpolation": "step"},
        "ramp": {"time": [0, 1.3, 5], "value": [0.5, 2, 0]},
    }
    used = {name: table for name, table in inputs.items() if name in rate}
    problem = problem_of(model, {"made": 4.0}, snapshots(TIMES, RNA=range(8)), "RNA", inputs=used)
    means = {
        end: integrate.quad(
            lambda t, end=end: 4 * shape(t) * math.exp(0.7 * (t - end)),
            0,
            end,
            points=[min(1.3, end)],
        )[0]
        for end in TIMES
    }
    difference = largest_difference(
        problem, lambda b, x: stats.poisson.pmf(x, means[b.time]), solver
    )
    assert difference < CLOSE


def test_each_condition_has_its_own_rates():
    model = model_of({"RNA": 0}, ("-> RNA", "made * dose"), ("RNA ->", 1))
    table = {"time": 1.0, "dose": [1, 1, 1, 20, 20, 20], "RNA": [0, 1, 4, 40, 50, 66]}
    data = {"conditions": {"dose": "dose"}}
    problem = problem_of(model, {"made": 4.0}, table, "RNA", data=data, fixed={"dose": 1})

    def expected(batch, x):
        return stats.poisson.pmf(x, 4 * float(batch.condition.split()[-1]) * -math.expm1(-1))

    assert largest_difference(problem, expected) < CLOSE


@pytest.mark.parametrize("is_steady", [False, True])
def test_a_fixed_delay(is_steady):
    """What was made in the last 1.5 is nascent, and what was made before is mature or gone."""
    model = model_of(
        {"N": 0, "M": 0}, ("-> N", "made"), ("N -> M", {"delay": "lag"}), ("M ->", 0.7),
        steady_state=is_steady,
    )  # fmt: skip
    table = snapshots([2.0, 5.0], N=range(2, 9), M=range(5))
    problem = problem_of(model, {"made": 4.0, "lag": 1.5}, table, {"N": "N", "M": "M"})

    def expected(batch, nascent, mature):
        age = math.inf if is_steady else batch.time - 1.5
        mean = 4 / 0.7 * -math.expm1(-0.7 * age)
        return stats.poisson.pmf(nascent, 6) * stats.poisson.pmf(mature, mean)

    assert largest_difference(problem, expected) < CLOSE


def test_a_delay_ties_the_counts_of_a_gene_that_switches():
    """Mature RNA is that of a plain gene 1.5 earlier, and nascent RNA is all that it made since."""
    reactions = [(each["equation"], each["rate"]) for each in GENE["reactions"]]
    reactions[2:3] = ("On -> On + N", "made"), ("N -> RNA", {"delay": 1.5})
    model = model_of(GENE["species"] | {"N": 0}, *reactions)
    table = snapshots([4.0], N=range(0, 16, 3), RNA=range(0, 12, 3))
    problem = problem_of(model, RATES, table, {"N": "N", "RNA": "RNA"})
    earlier = after(gene(**RATES), [2.5], (2, -1))[2.5]
    since = expm(gene(**RATES | {"decay": 0}) * 1.5)[[0, 60]].reshape(2, 2, -1).sum(axis=1)
    assert largest_difference(problem, lambda _, n, m: earlier[:, m] @ since[:, n]) < CLOSE
