"""An exact synthetic likelihood, for snapshots of a species that is made and lost at fixed rates.

Its count is Poisson, so the logarithms of a sample's mean and variance have a known normal limit.
Posteriors and evidences follow by quadrature, with no simulation and no regression.
"""

import numpy as np
from scipy.special import logsumexp

import mfabc_hpc as mfabc

TIMES, N = np.array([0.5, 1, 2, 4]), 400


def log_uniform(lower, upper):
    return {"prior": "log-uniform", "lower": lower, "upper": upper}


def expected(birth, decay):
    return (
        np.asarray(birth)[..., None]
        * -np.expm1(-np.multiply.outer(decay, TIMES))
        / np.asarray(decay)[..., None]
    )


def draw_data(birth, decay, random):
    cells = random.poisson(expected(birth, decay), (N, len(TIMES)))
    return {"mean": cells.mean(axis=0), "variance": cells.var(axis=0, ddof=1)}


def problem(data, birth, decay, priors, seed=1, **sampler):
    """`birth` and `decay` are formulas of the parameters in `priors`."""
    reactions = [{"equation": "-> X", "rate": birth}, {"equation": "X ->", "rate": decay}]
    return mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": reactions},
        parameters=priors,
        data={"time": TIMES, "n": N, "design": "snapshot", **data},
        sampler={"method": "synthetic-likelihood", **sampler},
        seed=seed,
    )


def log_likelihood(data, birth, decay):
    """The variance's own noise is independent of the mean's, which it shares in full."""
    mean = expected(birth, decay)
    shared, own = 1 / (N * mean), 2 / (N - 1)
    first = np.log(data["mean"] / mean) + shared / 2
    second = np.log(data["variance"] / data["mean"]) + own / 2
    return -(first**2 / shared + second**2 / own + np.log(4 * np.pi**2 * shared * own)).sum(-1) / 2


def quadrature(data, rates, priors, nodes):
    """The log evidence, each parameter's logarithms on a grid, and the grid's weights."""
    shares = (np.arange(nodes) + 0.5) / nodes
    axes = [np.log(p["lower"]) + shares * np.log(p["upper"] / p["lower"]) for p in priors.values()]
    grid = [axis.ravel() for axis in np.meshgrid(*axes)]
    logs = log_likelihood(data, *np.broadcast_arrays(*rates(*np.exp(grid))))
    return (
        logsumexp(logs) - np.log(len(logs)),
        dict(zip(priors, grid, strict=True)),
        np.exp(logs - logsumexp(logs)),
    )


def errors(run, grid, weights):
    """By parameter: the error of the mean of its logarithm in sds, and the ratio of the sds."""
    found = {}
    for name, draws in run.posterior().items():
        mean = weights @ grid[name]
        sd = np.sqrt(weights @ (grid[name] - mean) ** 2)
        found[name] = (np.log(draws).mean() - mean) / sd, np.log(draws).std() / sd
    return found


# Each has its birth rate and decay rate as formulas and as a function, its priors, and its grid.
_DECAY = log_uniform(0.01, 10)
CASES = {
    "plain": ("k", "g", lambda k, g: (k, g), {"k": log_uniform(0.1, 100), "g": _DECAY}, 1000),
    "two modes": (
        "1 + 2 * (a - 3)^2",
        "g",
        lambda a, g: (1 + 2 * (a - 3) ** 2, g),
        {"a": log_uniform(0.1, 10), "g": _DECAY},
        1500,
    ),
    "ridge": (
        "a + b",
        0.7,
        lambda a, b: (a + b, 0.7),
        {"a": log_uniform(0.01, 30), "b": log_uniform(0.01, 30)},
        1500,
    ),
}
