"""Simulated moments against the scalar reference, where there is no closed form."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scalar_reference import Reaction, System, trajectories
from simulated_models import REPLICATES, SEED, deviation, everything, model, replicates

TIMES = [1, 2.5, 6]
CELLS = 100  # in each replicate of the reference

INDUCTION = System(
    {"RNA": 0},
    [Reaction(lambda x: 1.5, {"RNA": 1}, 4), Reaction(lambda x: 0.1 * x["RNA"], {"RNA": -1})],
    period=2,
    split=("RNA",),
)
SELF_REPRESSION = System(
    {"On": 1, "Off": 0, "P": 0, "Dimer": 0},
    [
        Reaction(lambda x: 8 * x["On"], {"P": 1}),
        Reaction(lambda x: 0.1 * x["P"] * (x["P"] - 1), {"P": -2, "Dimer": 1}),
        Reaction(lambda x: 0.5 * x["On"] * x["Dimer"], {"On": -1, "Dimer": -1, "Off": 1}),
        Reaction(lambda x: 0.7 * x["Off"], {"Off": -1, "On": 1}),
        Reaction(lambda x: 2 * x["P"] / (3 + x["P"]), {"P": -1}),
    ],
)
EVERYTHING = System(
    {"A": 150, "B": 0, "k": 2},
    [
        Reaction(lambda x: x["k"], {"A": 1}, 6),
        Reaction(lambda x: 0.002 * x["A"] * (x["A"] - 1), {"A": -2, "B": 1}),
        Reaction(lambda x: 3 * x["B"] ** 2 / (20 + x["B"] ** 2), {"B": -1}),
    ],
    period=3,
    split=("A", "B"),
    timed=[(2.5, lambda x: {"k": x["k"] / 3, "B": round(x["B"] + x["A"] / 7)})],
    triggered=[(lambda x: x["B"] >= 40, lambda x: {"B": x["B"] - 25})],
)


def induction():
    reactions = {"-> RNA": "rate = 1.5, burst = 4", "RNA ->": 0.1}
    return model("RNA = 0", reactions, "model.division.period = 2")


def self_repression():
    reactions = {
        "On -> On + P": 8,
        "2 P -> Dimer": 0.2,
        "On + Dimer -> Off": 0.5,
        "Off -> On": 0.7,
        "P ->": "propensity = '2 * P / (3 + P)'",
    }
    return model("On = 1, Off = 0, P = 0, Dimer = 0", reactions)


CASES = {
    induction: (INDUCTION, lambda x: [x["RNA"]]),
    self_repression: (SELF_REPRESSION, lambda x: list(x.values())),
    everything: (EVERYTHING, lambda x: [x["A"], x["B"], x["B"] / (1 + x["A"] + x["B"])]),
}


@cache
def reference(case):
    system, observe = CASES[case]
    cells = trajectories(system, TIMES, REPLICATES * CELLS, SEED)
    values = np.array([list(map(observe, cell)) for cell in cells])
    values = values.reshape(REPLICATES, CELLS, len(TIMES), -1)
    return np.stack([values.mean(axis=1), values.var(axis=1, ddof=1)], axis=1)


@pytest.mark.parametrize("case", CASES)
def test_the_kernel_agrees_with_the_reference(case):
    assert deviation(replicates(case(), TIMES, n=1000), reference(case)) < 1


def test_the_comparison_notices_a_missing_event():
    fixed = everything()
    without = replace(fixed, network=replace(fixed.network, triggered_events=()))
    assert deviation(replicates(without, TIMES, n=1000), reference(everything)) > 1
