"""How right the synthetic likelihood is, at its default settings and from the priors alone.

    python -m benchmarks.validation.synthetic PART [REPEATS]

The parts are `references`, `quadrature` and `evidence`. `calibration.py` measures its coverage.
"""

import json
import sys
import tempfile
from contextlib import contextmanager

import numpy as np
import poisson_reference as poisson
from poisson_reference import log_uniform

import mfabc_hpc as mfabc
from benchmarks import PROBLEMS
from benchmarks.examples import file_of

METHOD = "sampler.method=synthetic-likelihood"
HISTOGRAMS = 'data.statistics=["mean", "variance", "histogram"]'


@contextmanager
def fitted(problem):
    with tempfile.TemporaryDirectory() as folder:
        yield mfabc.run(problem, folder, quiet=True)


def references(repeats):
    """Against the posteriors that `references.py` computes."""

    def logarithms(draws):
        return {name: np.log10(each) for name, each in draws.items()}

    def birth_and_growth(draws):
        return {"lambda": draws["lambda"], "growth": draws["lambda"] - draws["nu"]}

    for name in ("two_state", "repressed"):
        file = PROBLEMS / f"{name}.toml"
        exact = json.loads((PROBLEMS / f"{name}_reference.json").read_text())
        for given, overrides in (("moments", []), ("cells", [HISTOGRAMS])):
            against(f"{name}, {given}", file, overrides, repeats, exact[given], logarithms)
    exact = json.loads((PROBLEMS / "birth_death_moments_reference.json").read_text())
    against("birth_death", file_of("birth_death"), [], repeats, exact["moments"], birth_and_growth)


def against(title, path, overrides, repeats, truth, quantities):
    shifts, widths, costs = [], [], []
    for seed in range(1, repeats + 1):
        with fitted(mfabc.load_problem(path, [METHOD, f"seed={seed}", *overrides])) as run:
            for name, draws in quantities(run.posterior()).items():
                shifts.append(abs(draws.mean() - truth[name]["mean"]) / truth[name]["sd"])
                widths.append(draws.std() / truth[name]["sd"])
            costs.append((run.summary["cost"]["cpu_seconds"], run.summary["proposals"]["total"]))
            print(*run.summary["warnings"], end="")
    seconds, ensembles = np.median(costs, axis=0)
    print(
        f"{title}: means within {max(shifts):.2f} sd, sds {min(widths):.2f} to {max(widths):.2f}; "
        f"{ensembles:,.0f} ensembles, {seconds:.1f} CPU seconds",
        flush=True,
    )


def quadrature(repeats):
    for name, (birth, decay, rates, priors, nodes) in poisson.CASES.items():
        found, evidences, modes = [], [], []
        for seed in range(repeats):
            data = poisson.draw_data(6.0, 0.7, np.random.default_rng(seed))
            evidence, grid, weights = poisson.quadrature(data, rates, priors, nodes)
            with fitted(poisson.problem(data, birth, decay, priors, seed)) as run:
                found += poisson.errors(run, grid, weights).values()
                evidences.append(run.summary["log_evidence"] - evidence)
                if name == "two modes":
                    lower = weights @ (grid["a"] < np.log(3))
                    modes.append(f"{(run.posterior()['a'] < 3).mean():.3f} for {lower:.3f}")
        shifts, widths = np.transpose(found)
        print(
            f"{name}: means within {abs(shifts).max():.2f} sd, sds {widths.min():.2f} to "
            f"{widths.max():.2f}, log evidences within {np.abs(evidences).max():.2f}",
            *modes,
            sep="\n  ",
        )


def evidence(repeats):
    """Half the data come from a model with a slow decay, and half from one with next to none."""
    birth = {"k": log_uniform(1, 10)}
    models = [(1e-6, birth), ("g", birth | {"g": log_uniform(0.003, 0.1)})]
    random, chances, wins = np.random.default_rng(2026), [], []
    for seed in range(repeats):
        rates = (
            10 ** random.uniform(),
            np.exp(random.uniform(*np.log([0.003, 0.1]))) if seed % 2 else 1e-6,
        )
        data, evidences = poisson.draw_data(*rates, random), []
        for decay, priors in models:
            with fitted(poisson.problem(data, "k", decay, priors, seed)) as run:
                evidences.append(run.summary["log_evidence"])
        chances.append(1 / (1 + np.exp(-abs(evidences[0] - evidences[1]))))
        wins.append(np.argmax(evidences) == seed % 2)
    error = np.sqrt(np.sum(np.multiply(chances, np.subtract(1, chances))))
    print(
        f"The true model won {sum(wins)} of {repeats}; expected {sum(chances):.1f} ± {error:.1f}."
    )


if __name__ == "__main__":
    part, *count = sys.argv[1:]
    run_part, default = {
        "references": (references, 3),
        "quadrature": (quadrature, 3),
        "evidence": (evidence, 50),
    }[part]
    run_part(int(*count or [default]))
