"""Random experiments, in which the simulator's cells must follow the predicted distribution."""

import numpy as np
import pandas as pd
import pytest
from dense import model_of, problem_of, references
from scipy import stats

import mfabc_hpc as mfabc
from mfabc_hpc.engines.master_equation.likelihood import CellLikelihood

CELLS, TIMES = 4000, [0.0, 0.7, 2.0]


def random_experiment(seed):
    """A gene of one to three states, a chain of products, and some of all that may go with them."""
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def rate():
        return round(random.uniform(0.5, 2), 2)

    states, is_steady = pick(1, 2, 3), pick(False, True)
    species = {f"G{n}": pick(1, 1, 2) * (n == 0) for n in range(states)} | {
        "A": 0,
        "B": pick(0, 0, 4),
    }
    reactions = [(f"G{n} -> G{(n + 1) % states}", rate()) for n in range(states) if states > 1]
    factor = pick("1", "size", "(1 + (time > 0.3))", "exp(-time)", "dose", "2 / (1 + B / 3)")
    made = {"propensity": f"k * {factor} * G0"} | pick({}, {}, {"burst": 2.5})
    reactions += [(f"G0 -> G0 + {pick('', '', '2 ')}A", made), ("B ->", rate())]
    ways = [[("A -> B", rate())], [("A -> 2 B", rate())], [("A -> A + B", rate()), ("A ->", 2)]]
    ways += [
        [("A -> A + B", {"rate": 1, "burst": 1.5}), ("A ->", 3)],
        [("A -> B", 2), ("B -> A", 1)],
    ]
    can_delay = "B" not in factor
    reactions += pick(*ways, *[[("A -> B", {"delay": 0.5})]] * 2 * can_delay)
    events = [{"time": pick(0, 0.7, 1.1), "set": {"dose": 0.3}}] if factor == "dose" else []
    if "delay" not in str(reactions):
        events += pick([], [], [{"time": 0.2, "set": {"B": pick(0, 3, "B / 2")}}])
    rest = {"steady_state": is_steady, "events": events, "start_time": pick(0, -0.5)}
    thinned = {"distribution": "binomial", "n": pick("B", "A + B"), "p": 0.6}
    observe = pick({"y": "B"}, {"y": "A + B"}, {"x": "A", "y": "B"}, {"x": "G0", "y": thinned})
    cells = (
        {"size": {"distribution": "uniform", "lower": 0.5, "upper": 1.5}}
        if factor == "size"
        else None
    )
    return model_of(species, *reactions, **rest), observe, {"cells": cells, "fixed": {"dose": 1}}


def tail_probability(seed, factor=1.0):
    """Of Pearson's test of the simulated cells, at a rate that is `factor` times their own."""
    model, observe, rest = random_experiment(seed)
    table = {"time": TIMES * 2} | {name: [0, 0, 0, 1, 1, 1] for name in observe}
    blank = problem_of(model, {"k": 2.0}, table, observe, **rest)
    cells = np.vstack(mfabc.simulate(blank, TIMES, CELLS, seed=seed, cells=True, quiet=True).cells)
    table = pd.DataFrame(cells, columns=list(observe)).assign(time=np.repeat(TIMES, CELLS))
    problem = problem_of(model, {"k": 2.0 * factor}, table, observe, **rest)
    likelihood = CellLikelihood(problem).refined([references(problem)], 0.5)
    found, square, freedom = likelihood.evaluate([references(problem)]), 0.0, 0
    for outcomes, (logs,) in zip(likelihood.outcomes, found.log_probabilities, strict=True):
        expected = CELLS * np.exp(logs)
        seen, expected = outcomes.weights[expected > 20], expected[expected > 20]
        square += ((seen - expected) ** 2 / expected).sum()
        square += (seen.sum() - expected.sum()) ** 2 / max(CELLS - expected.sum(), 5)
        freedom += len(seen)
    return stats.chi2.sf(square, freedom)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, *range(5, 15), 41])
def test_simulated_cells_follow_the_master_equation(seed):
    assert tail_probability(seed) > 1e-4


@pytest.mark.slow
def test_a_rate_that_is_off_by_a_tenth_is_noticed():
    assert tail_probability(1, 1.1) < 1e-4
