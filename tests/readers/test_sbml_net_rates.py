"""A net rate becomes a reaction for each direction."""

import random

import numpy as np
import pytest
from sbml_files import event, parameter, reaction, save, sbml, species

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.algebra import value_of
from mfabc_hpc.readers.run_file.simulation import load_model


@pytest.fixture
def load(tmp_path):
    def load(law, reversible=True, reactants=("A",)):
        text = sbml(
            species=[species("A", 60), species("B"), species("C")],
            parameters=[parameter("kf", 0.3), parameter("kr", 0.1), parameter("u", 0, False)],
            reactions=[reaction("swap", reactants, ["B"], law, reversible=reversible)],
            events=[event("drug", "time >= 99", {"u": 1})],
        )
        return load_model(save(tmp_path, text))

    return load


def rates(model, **counts):
    counts = {"A": 10, "B": 20, "C": 1, "u": 0.5} | counts
    return [value_of(each.law, counts) for each in model.network.reactions]


def test_a_reversible_conversion_is_binomial(load):
    model, n = load("kf * A - kr * B"), 4000
    (note,) = model.notes
    assert "split into a forward and a backward reaction" in note and "'swap'" in note
    simulated = simulate(model, [1, 10], n)
    share = 0.25 + 0.75 * np.exp(-0.4 * simulated.times)
    variance = 60 * share * (1 - share)
    assert np.all(abs(simulated.mean[:, 0] - 60 * share) < 5 * np.sqrt(variance / n))
    assert simulated.variance[:, 0] == pytest.approx(variance, rel=5 * np.sqrt(2 / n))


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("cell * 2 * (kf * A - kr * B)", [6, 4]),
        ("-kr * B + kf * A", [3, 2]),
        ("kf * A + -1 * kr * B", [3, 2]),
        ("-(kr * B - kf * A)", [3, 2]),
        ("-2 * (kr * B - kf * A)", [6, 4]),
        ("(kf * A - kr * B) / (A + B - 10)", [0.15, 0.1]),
        ("kf * A + C * A - kr * B - C * B", [13, 22]),
        ("kf * A - kr * (B + C)", [3, 2.1]),
        ("2 * (A - B) - kr * B", [20, 42]),
        ("kf * A + 2 * (A - B)", [23, 40]),
        ("kf * A * (A - 1) / 2 - kr * B", [13.5, 2]),
        ("kf * A * (25 - B) - kr * B", [15, 2]),
        ("(1 - u) * (kf * A - kr * B)", [1.5, 1]),
        ("(1 - C / 4) * (kf * A - kr * B)", [2.25, 1.5]),
        ("piecewise(kf * A - kr * B, C > 0, 0)", [3, 2]),
        ("kf * A * (1 - B / (A * 3))", [3, 2]),
    ],
)
def test_the_two_directions(load, law, expected):
    model = load(law)
    assert rates(model) == pytest.approx(expected)
    assert [each.changes for each in model.network.reactions] == [
        {"A": -1, "B": 1},
        {"A": 1, "B": -1},
    ]


def test_a_factor_that_cancels_leaves_a_backward_rate_without_the_reactant(load):
    assert rates(load("kf * A * (1 - B / (A * 3))"), A=0) == pytest.approx([0, 2])
    assert rates(load("2 * (A - B) + 2 * A * (1 - B / A)"), A=0) == [0, 80]


@pytest.mark.parametrize(
    "law",
    [
        "kf * A * (1 - u)",
        "kf * A * (1 - C / 4)",
        "A * (1 - B / (B + 5))",
        "kf * (60 - B)",
        "A * B * (2 - C)",
    ],
)
def test_a_difference_that_is_no_backward_rate_is_not_split(load, law):
    model = load(law)
    assert len(model.network.reactions) == 1
    assert "forwards only: 'swap'" in model.notes[0]


def test_a_saturating_pool_is_not_split(load):
    assert rates(load("(30 - B) / (10 + 30 - B)", reactants=())) == [0.5]


def test_an_irreversible_reaction_is_split_only_if_its_law_is_no_propensity(load):
    model = load("kf * A - kr * B", reversible=False)
    assert rates(model) == pytest.approx([3, 2]) and "marked irreversible" in model.notes[0]
    assert rates(load("kf * (A - B)", reversible=False), A=30) == [3]
    assert rates(load("kf * (30 - B)", reversible=False, reactants=())) == [3]


def test_the_directions_of_any_law_add_up_to_it(load):
    choose = random.Random(1).choice

    def formula(depth):
        if not depth:
            return choose(["A", "B", "B", "C", "kf", "-kr", "2", "-1"])
        return (
            f"{choose(['', '', '-'])}({formula(depth - 1)} {choose('+--**/')} {formula(depth - 1)})"
        )

    splits = 0
    for law in (formula(3) for _ in range(60)):
        counts = {"A": 7.3, "B": 3.7, "C": 1.9, "kf": 0.3, "kr": 0.1}
        try:
            expected, found = eval(law, {}, counts), rates(load(law), **counts)
        except (InputError, ZeroDivisionError):
            continue
        splits += len(found) - 1
        assert found[0] - sum(found[1:]) == pytest.approx(expected), law
    assert splits > 5
