"""Models that begin in their steady state, with moments from closed forms or master equations."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

TIMES = np.array([0, 0.5, 2])


class Steady(NamedTuple):
    text: str
    moments: Callable  # the mean and the variance of X, at a time
    is_drawn: bool = False  # exactly, with no burn-in
    is_linear: bool = True


def run_file(species, reactions, *lines):
    """`reactions` maps an equation to its rate, or to the rest of its table."""
    tables = ", ".join(
        f'{{ equation = "{equation}", {law if "=" in str(law) else f"rate = {law!r}"} }}'
        for equation, law in reactions.items()
    )
    head = f"model.species = {{ {species} }}", f"model.reactions = [{tables}]"
    return "\n".join([*head, "model.steady_state = true", "data.observe = 'X'", *lines, ""])


def telegraph(on, off, rate, decay):
    share = on / (on + off)
    mean = share * rate / decay
    return mean, mean * (1 + rate * (1 - share) / (on + off + decay))


def gene(on, off, *lines):
    reactions = {"Off -> On": on, "On -> Off": off, "On -> On + X": 20, "X ->": 1}
    return run_file("Off = 1, On = 0, X = 0", reactions, *lines)


def _receptor(time):
    def rates(entry):
        return np.array([[-entry - 0.1, 2], [entry, -2.4]])

    before, after = (np.linalg.solve(rates(entry), [-10, 0]) for entry in (0.5, 4.5))
    mean = (after + linalg.expm(rates(4.5) * time) @ (before - after))[1]
    return mean, mean + 0.09 * mean**2


def _cycle(_):
    share = (1 / 2) / (1 + 1 / 2 + 1 / 3)
    return 30 * share, 30 * share * (1 - share)


def _shut_off(time):
    left, (mean, variance) = np.exp(-time), (20, 80)
    return mean * left, variance * left**2 + mean * left * (1 - left)


def _pairs(_):
    """The master equation of 20 arrivals in a unit of time, and of losses in pairs."""
    counts = np.arange(80)
    moves = np.diag(np.full(79, 20.0), -1) + np.diag((0.05 * counts * (counts - 1))[2:], 2)
    law = linalg.null_space(moves - np.diag(moves.sum(axis=0)))[:, 0]
    mean = np.average(counts, weights=law)
    return mean, np.average((counts - mean) ** 2, weights=law)


def _decay_differs(_):
    mean = 20 * 1.25
    return mean, 4 * mean + 0.25 * mean**2


_BURSTS = "rate = 'k', burst = 4"
CASES = {
    "a receptor, with a dose and a factor for each cell": Steady(
        run_file(
            "C = 0, X = 0",
            {"-> C": "10 * size", "C -> X": "0.5 + dose", "X -> C": 2, "C ->": 0.1, "X ->": 0.4},
            "parameters.dose = 0",
            "model.events = [{ time = 0, set = { dose = 4 } }]",
            "cells.size = { distribution = 'gamma', mean = 1, cv = 0.3 }",
        ),
        _receptor,
        is_drawn=True,
    ),
    "a closed cycle, however slow": Steady(
        run_file("A = 25, X = 0, B = 5", {"A -> X": 1e-6, "X -> B": 2e-6, "B -> A": 3e-6}),
        _cycle,
        is_drawn=True,
    ),
    "a gene that switches slowly": Steady(gene(0.02, 0.03), lambda _: telegraph(0.02, 0.03, 20, 1)),
    "a slow mode that only the variance shows": Steady(
        run_file(
            "Off = 5, On = 5, X = 15",
            {"Off -> On": 0.05, "On -> Off": 0.05, "On -> On + X": 3, "X ->": 1},
        ),
        lambda _: 10 * np.array(telegraph(0.05, 0.05, 3, 1)),
    ),
    "bursts, shut off by an event that is overdue": Steady(
        run_file(
            "X = 0",
            {"-> X": _BURSTS, "X ->": 1},
            "parameters.k = 5",
            "model.events = [{ time = -3, set = { k = 0 } }]",
        ),
        _shut_off,
    ),
    "cells that decay at rates of their own": Steady(
        run_file(
            "X = 0",
            {"-> X": _BURSTS, "X ->": "g"},
            "parameters.k = 5",
            "cells.g = { distribution = 'log-normal', mean = 1, cv = 0.5 }",
        ),
        _decay_differs,
    ),
    "division": Steady(
        run_file("X = 0", {"-> X": 4}, "model.division.period = 5"),
        lambda _: (30, 30 + 400 / 12),
        is_linear=False,
    ),
    "losses in pairs": Steady(
        run_file("X = 0", {"-> X": 20, "2 X ->": 0.1}), _pairs, is_linear=False
    ),
}
