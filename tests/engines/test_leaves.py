"""Species that nothing depends on are drawn and not simulated, with the master equation's law."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from master_equation import (
    ANY,
    COUNTS,
    DECAY,
    MOST,
    OFF,
    ON,
    SAME,
    TURNING_OFF,
    TURNING_ON,
    Gene,
    bursting,
    gaining,
    p_value,
    setting,
)
from scipy import stats
from simulated_models import FALSE_ALARM, SEED, agrees, model, with_trigger

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.engines.gillespie.leaves import find_leaves
from mfabc_hpc.errors import InputError, MfabcError
from mfabc_hpc.model.model import Model

TIMES, CELLS = (1.5, 4.0), 200_000
DIVIDING = "model.division = { period = 1.7, species = ['X'] }"
SWITCH = {"Off -> On": 0.8, "On -> Off": 0.5}
SWITCHING = [(0.8, TURNING_ON, SAME), (0.5, TURNING_OFF, SAME)]
TWO_STATE = SWITCH | {"On -> On + X": 5, "X ->": 0.4}
EXPRESSING = [*SWITCHING, (5, ON, gaining(1)), (0.4, ANY, DECAY)]
CASES = {
    "two states": (TWO_STATE, [], Gene(lambda _: EXPRESSING, 6)),
    "division": (TWO_STATE, [DIVIDING], Gene(lambda _: EXPRESSING, 6, 1.7)),
    "bursts and by-products, with division": (
        {
            "Off -> On": 0.8,
            "Off -> Off + X": "rate = 0.8, burst = 2.5",
            "On -> Off + X": 0.5,
            "On -> On + 3 X": 0.7,
            "-> X": "rate = 0.6, burst = 1.5",
            "X ->": 0.2,
        },
        [DIVIDING],
        Gene(
            lambda _: [
                (0.8, TURNING_ON, SAME),
                (0.8, OFF, bursting(2.5)),
                (0.5, TURNING_OFF, gaining(1)),
                (0.7, ON, gaining(3)),
                (0.6, ANY, bursting(1.5)),
                (0.2, ANY, DECAY),
            ],
            6,
            1.7,
        ),
    ),
    "bursts beside an inflow, with division and no decay": (
        SWITCH | {"Off -> Off + X": "rate = 1, burst = 2", "On -> On + X": 3},
        [DIVIDING],
        Gene(lambda _: [*SWITCHING, (1, OFF, bursting(2)), (3, ON, gaining(1))], 6, 1.7),
    ),
    "events, and a decay that the switch speeds up, with division": (
        SWITCH | {"-> X": "propensity = '6 / (1 + 2 * Off)'", "X ->": "'d'", "On + X -> On": 0.3},
        [
            "parameters.d = 0",
            "model.events = [{ time = 0.5, set.X = 12 }, { time = 2.5, set.d = 0.6 }]",
            DIVIDING,
        ],
        Gene(
            lambda time: [
                *SWITCHING,
                (2, OFF + 3 * ON, gaining(1)),
                (0.6 * (time > 2.5), ANY, DECAY),
                (0.3, ON, DECAY),
            ],
            6,
            1.7,
            {0.5: setting(12), 2.5: np.kron(ANY, SAME)},
        ),
    ),
    "rates that vary with time": (
        TWO_STATE | {"Off -> On": "'0.5 * time'", "-> 2 X": "'4 - time'"},
        [],
        Gene(
            lambda t: [(0.5 * t, TURNING_ON, SAME), (4 - t, ANY, gaining(2)), *EXPRESSING[1:]],
            6,
            longest_step=0.04,
        ),
    ),
}


def gene(reactions, *lines):
    return model("Off = 1, On = 0, X = 6", reactions, "data.observe = 'X'", *lines)


def leaves_of(fixed):
    return [leaf.name for leaf in find_leaves(Model(fixed.network, (), {}))]


@cache
def simulated_pairs(case):
    reactions, lines, _ = CASES[case]
    fixed = gene(reactions, *lines)
    assert leaves_of(fixed) == ["X"]
    return simulate(fixed, TIMES, CELLS, seed=SEED, cells=True).cells[..., 0]


def fit_of(pairs, law):
    return p_value(np.histogram2d(*np.minimum(pairs, MOST), np.arange(MOST + 2))[0], law)


@pytest.mark.parametrize("case", CASES)
def test_the_counts_at_two_times_have_the_master_equations_joint_law(case):
    pairs, law = simulated_pairs(case), CASES[case][2].joint_law(*TIMES)
    assert fit_of(pairs, law) > FALSE_ALARM

    first, second = (COUNTS - COUNTS @ law.sum(axis=axis) for axis in (1, 0))
    products = np.prod(pairs - pairs.mean(axis=1, keepdims=True), axis=0)
    assert products.mean() == pytest.approx(first @ law @ second, abs=5 * stats.sem(products))
    assert fit_of(pairs, np.outer(law.sum(axis=1), law.sum(axis=0))) < FALSE_ALARM


def test_the_check_notices_a_period_that_is_three_percent_too_long():
    wrong = replace(CASES["division"][2], period=1.7 * 1.03)
    assert fit_of(simulated_pairs("division"), wrong.joint_law(*TIMES)) < FALSE_ALARM


def test_two_leaves_share_their_batches_and_nothing_else():
    """X − Y gains nothing from a pair, and its variance comes from those that have been split."""
    reactions = {"-> X + Y": 3, "-> X": 2, "-> Y": 2, "X ->": 1, "Y ->": 1}
    fixed = model("X = 9, Y = 9", reactions, "data.observe = 'X - Y'")
    left = np.exp(-np.array(TIMES))
    variance = 18 * left * (1 - left) + 10 * (1 - left) - 3 * (1 - left**2)
    assert leaves_of(fixed) == ["X", "Y"]
    assert agrees(fixed, TIMES, 0 * left, variance)


@pytest.mark.parametrize("decay", [0, 1e-300, 1e-13, 1e-3, 1e4])
def test_a_billion_molecules_take_no_event_at_any_rate_of_decay(decay):
    fixed = model("X = 1e9", {"-> X": 1e9, "X ->": decay})
    times = np.array(TIMES)
    left, gone = np.exp(-decay * times), -np.expm1(-decay * times)
    made = 1e9 * (gone / decay if decay else times)
    assert simulate(fixed, TIMES, 10).events == 0
    assert agrees(fixed, TIMES, 1e9 * left + made, 1e9 * left * gone + made, n=1000)


@pytest.mark.parametrize(("period", "count"), [("1e-320", 0), ("1e308", 500)])
def test_cells_may_divide_all_the_time_or_never(period, count):
    fixed = model("X = 500", {"X ->": 0}, f"model.division.period = '{period}'")
    assert (simulate(fixed, TIMES, 50).mean == count).all()


def test_a_triggered_event_that_sets_a_leaf_forgets_its_past():
    reactions = {"Off -> On": 1e6, "Off -> Off + X": 1e9, "X ->": 0.5}
    left = np.exp(-0.5 * np.array(TIMES))
    fixed = with_trigger(gene(reactions), "On", 1, X="20")
    assert leaves_of(fixed) == ["X"]
    assert agrees(fixed, TIMES, 20 * left, 20 * left * (1 - left))


@pytest.mark.parametrize(
    ("reactions", "line"),
    [
        ({"X + Off -> X + On": 1}, ""),
        ({"2 X ->": 1}, ""),
        ({"X -> On": 1}, ""),
        ({"X -> 2 X": 1}, ""),
        ({"X ->": "propensity = 'X / (1 + X)'"}, ""),
        ({"X ->": "propensity = 1"}, ""),
        ({"X ->": "'time'"}, ""),
        ({"-> 2 X": "rate = 1, burst = 3"}, ""),
        ({"-> 2 X": 1, "On + X -> On": 1}, ""),
        ({"-> 2 X": 1}, "model.events = [{ time = 1, set.X = 0 }]"),
        ({}, "model.events = [{ time = 1, set.X = 'X + 1' }]"),
    ],
)
def test_what_cannot_be_drawn_is_simulated(reactions, line):
    assert leaves_of(gene(TWO_STATE | reactions, line)) == []


def test_a_species_that_a_trigger_reads_is_simulated():
    assert leaves_of(with_trigger(gene(TWO_STATE), "X", 9, On="0")) == []


@pytest.mark.parametrize(
    ("reactions", "line", "cause"),
    [
        ({"-> X": "propensity = '1 - 2 * On'"}, "", "reaction '-> X' is -1 when On = 1"),
        ({"-> X": "propensity = '1 / Off'"}, "", "reaction '-> X' is (nan|inf) when Off = 0"),
        ({"X ->": "'1 - 2 * On'"}, "", "reaction 'X ->' is -"),
        ({}, "model.events = [{ time = 1, set.X = 'Off - 3' }]", "X became -., because event"),
    ],
)
def test_a_fault_of_a_leaf_is_named(reactions, line, cause):
    with pytest.raises(InputError, match=cause):
        simulate(gene(TWO_STATE | reactions, line), TIMES, 50)


def test_a_count_too_large_to_hold_is_a_runaway():
    with pytest.raises(MfabcError, match="more than 10,000,000 events"):
        simulate(gene(TWO_STATE | {"-> X": 1e16}), TIMES, 50)
