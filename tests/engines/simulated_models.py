"""Models from a few lines of a run file, and a test of their moments that finds its own error."""

import os
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import stats

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.model.formula import call
from mfabc_hpc.model.formula_text import parse_formula
from mfabc_hpc.model.network import TriggeredEvent
from mfabc_hpc.readers.run_file.simulation import load_model

SEED = int(os.environ.get("MFABC_TEST_SEED", "1"))  # any other must pass too
REPLICATES = 40
FALSE_ALARM = 1e-6  # for each moment that is compared


def model(species, reactions, *lines):
    """`reactions` maps an equation to its rate, or to the rest of its table."""
    tables = [
        f'{{ equation = "{equation}", {law if "=" in str(law) else f"rate = {law}"} }}'
        for equation, law in reactions.items()
    ]
    head = f"model.species = {{ {species} }}", f"model.reactions = [{', '.join(tables)}]"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.toml")
        path.write_text("\n".join([*head, *lines]))
        return load_model(path)


def with_trigger(fixed, formula, threshold, **assignments):
    """Add an event that fires when the formula reaches the threshold, as only SBML can state."""
    trigger = call(">=", parse_formula(formula, "trigger"), threshold)
    values = {name: parse_formula(text, name) for name, text in assignments.items()}
    events = (*fixed.network.triggered_events, TriggeredEvent("threshold", trigger, values))
    return replace(fixed, network=replace(fixed.network, triggered_events=events))


def replicates(fixed, times, n=5000, count=REPLICATES):
    """Moments from independent seeds, as an array (replicate, moment, time, observable)."""
    runs = (simulate(fixed, times, n, seed=SEED * count + index) for index in range(count))
    return np.array([(run.mean, run.variance) for run in runs])


def deviation(moments, expected):
    """The largest difference in units of what chance allows. `expected` may be replicates too."""
    sides = moments, np.broadcast_to(expected, moments.shape)
    error = np.sqrt(sum(side.var(axis=0, ddof=1) for side in sides) / len(moments))
    allowed = stats.t(len(moments) - 1).isf(FALSE_ALARM / 2) * error + 1e-9
    return np.max(abs(sides[0].mean(axis=0) - sides[1].mean(axis=0)) / allowed)


def agrees(fixed, times, mean, variance, n=5000):
    """Whether it has these moments, given as (time,) or as (observable, time)."""
    expected = [np.atleast_2d(moment).T for moment in (mean, variance)]
    return deviation(replicates(fixed, times, n), np.array(expected)) < 1


def everything():
    """Uses each part of the kernel that calls no library function in its steps."""
    fixed = model(
        "A = 150, B = 0",
        {
            "-> A": "rate = 'k', burst = 6",
            "2 A -> B": 0.004,
            "B ->": "propensity = '3 * B^2 / (20 + B^2)'",
        },
        "parameters.k = 2",
        "model.division.period = 3",
        "model.events = [{ time = 2.5, set = { k = 'k / 3', B = 'B + A / 7' } }]",
        "data.observe = { A = 'A', B = 'B', share = 'B / (1 + A + B)' }",
    )
    return with_trigger(fixed, "B", 40, B="B - 25")
