"""A master equation written plainly, and small problems to set the engine beside it."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.linalg import expm, null_space

import mfabc_hpc as mfabc
from mfabc_hpc.engines.master_equation.likelihood import CellLikelihood
from mfabc_hpc.engines.master_equation.support import PROJECTION

GENE = {
    "species": {"Off": 1, "On": 0, "RNA": 0},
    "reactions": [
        {"equation": "Off -> On", "rate": "k_on"},
        {"equation": "On -> Off", "rate": "k_off"},
        {"equation": "On -> On + RNA", "rate": "made"},
        {"equation": "RNA ->", "rate": "decay"},
    ],
}
RATES = {"k_on": 0.6, "k_off": 0.9, "made": 9.0, "decay": 0.7}
SOLVERS = {"as chosen": {}, "by projection": {PROJECTION: 1}}


def model_of(species, *reactions, **rest):
    """Each reaction is its equation with its rate, or with a dictionary of its other keys."""
    keys = ({"equation": e} | (r if isinstance(r, dict) else {"rate": r}) for e, r in reactions)
    return {"species": species, "reactions": list(keys), **rest}


def problem_of(model, rates, table, observe, design="snapshot", data=(), **rest):
    """A problem in which each of the rates is inferred, and has its value as its reference."""
    parameters = {
        name: {"prior": "log-uniform", "lower": rate / 100, "upper": rate * 100, "reference": rate}
        for name, rate in rates.items()
    }
    data = {"table": pd.DataFrame(table), "observe": observe, "design": design, **dict(data)}
    sampler = {"method": "synthetic-likelihood"}
    parameters |= rest.pop("fixed", {})
    return mfabc.make_problem(
        model=model, parameters=parameters, data=data, sampler=sampler, **rest
    )


def snapshots(times, **counts):
    """A table with every combination of the counts at every time."""
    return pd.DataFrame(product(times, *counts.values()), columns=["time", *counts])


def references(problem):
    return [each.reference for each in problem.parameters]


def largest_difference(problem, expected, resolution=None, **options):
    """Between the engine's log probabilities and those of `expected(batch, *values, **columns)`."""
    row = references(problem)
    likelihood = CellLikelihood(problem, resolution).refined([row], 1e-3)
    found, differences = likelihood.evaluate([row], **options).log_probabilities, []
    for batch, outcomes, (logs,) in zip(
        likelihood.batches, likelihood.outcomes, found, strict=True
    ):
        for number, values in enumerate(outcomes.values):
            columns = {name: own[number] for name, own in outcomes.columns.items()}
            measured = [int(x) if x.is_integer() else x for x in values.ravel().tolist()]
            differences.append(logs[number] - np.log(expected(batch, *measured, **columns)))
    return np.abs(differences).max()


def generator(shape, *reactions):
    """Each reaction is a change of state and a function of the state. None leaves the lattice."""
    states = {state: number for number, state in enumerate(np.ndindex(shape))}
    matrix = np.zeros((len(states), len(states)))
    for (state, source), (change, rate) in product(states.items(), reactions):
        if (target := states.get(tuple(np.add(state, change)))) is not None:
            matrix[source, target] += rate(*state)
            matrix[source, source] -= rate(*state)
    return matrix


def gene(k_on, k_off, made, decay, size=60):
    """The generator of a two-state gene, whose states are (on, RNA)."""
    return generator(
        (2, size),
        ((1, 0), lambda on, rna: k_on),
        ((-1, 0), lambda on, rna: k_off),
        ((0, 1), lambda on, rna: made * on),
        ((0, -1), lambda on, rna: decay * rna),
    )


def after(matrix, times, shape, first=0):
    """The distribution at each time, from one state."""
    return {time: expm(matrix * time)[first].reshape(shape) for time in times}


def steady(matrix):
    vector = null_space(matrix.T)[:, 0]
    return vector / vector.sum()
