"""What the screen, early stopping and adaptation are each worth, and all of it against plain code.

python -m benchmarks.speed.savings
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from benchmarks.examples import REPEATS, least_ess, problem_of, simulations, summary_of
from benchmarks.markdown import print_heading, print_row, spread
from benchmarks.speed import scalar
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.inference.samplers.mcmc import Mcmc
from mfabc_hpc.inference.samplers.search import Annealing
from mfabc_hpc.runtime.mpi.ranks import Ranks

RUNS: dict[str, tuple[str, dict[str, Any]]] = {
    "Birth-death, MCMC": ("birth_death", {"steps": 30_000}),
    "Induction, MCMC": ("induction", {"steps": 30_000, "chains": 8}),
    "lacZ, MCMC": ("lacz", {"steps": 2_000, "chains": 4}),
    "Birth-death, SMC": ("birth_death", {"method": "abc-smc", "draws": 10_000}),
    "Birth-death at ε = 2, rejection": (
        "birth_death",
        {"method": "abc-rejection", "epsilon": 2, "draws": 500},
    ),
}
WITHOUT = [{"mean_first": False}, {"early_stopping": False}, {"proposal": "isotropic"}]


def savings(example: str, settings: dict[str, Any]) -> list[str]:
    changes = WITHOUT[:2] if "method" in settings else WITHOUT
    summary_of(problem_of(example, **settings | {"steps": 20, "draws": 20}))  # loads the code
    rows = []
    for seed in range(1, REPEATS + 1):
        default, bare, whole, *isotropic = (
            summary_of(problem_of(example, f"seed={seed}", **settings | change))
            for change in [{}, *changes]
        )
        counts, seconds = default["proposals"], default["cost"]["cpu_seconds"]
        rows.append([
            100 * counts["screened_out"] / (counts["screened_out"] + simulations(default)),
            *(other["cost"]["cpu_seconds"] / seconds for other in (bare, whole)),
            *(ess_rate(default) / ess_rate(other) for other in isotropic),
        ])  # fmt: skip
    return [*map(spread, np.transpose(rows)), "-"][:4]


def ess_rate(summary: dict[str, Any]) -> float:
    return least_ess(summary) / summary["cost"]["cpu_seconds"]


def against_plain_code() -> None:
    """Both take random walks of 1.5 posterior sd, in the posterior's covariance."""
    problem, random = problem_of("birth_death", steps=20_000), np.random.default_rng(1)
    with open_target(Ranks(), problem) as target:
        search, chains = Annealing(target, 16, 0.1), Mcmc(target, problem.settings)
        search.advance(10_000)
        chains.begin(search.state.starts)
        while not chains.finished:
            chains.advance(10_000)
        state, experiment = chains.state, problem.experiment
        state.moves.cumulative[:], state.moves.scales[:], state.tally[:] = 1.0, 1.5, 0
        times = np.array([point.time for point in experiment.points])
        data = times, np.log(experiment.measured).reshape(-1, 2), 0.1
        arguments = state.chains.position[0], 1.5 * state.moves.factor, *data
        scalar.algorithm_2(*arguments, 1, random)
        chains.state = state
        chains.settings = problem_of("birth_death", steps=10**9).settings
        chains.advance(100)

        rates, moves = [], []
        for _ in range(3 * REPEATS):
            began, first = time.process_time(), chains.step
            chains.advance(10_000)
            middle = time.process_time()
            plain = scalar.algorithm_2(*arguments, 25_000, random)
            ours = 16 * (chains.step - first) / (middle - began)
            rates.append([len(plain) / (time.process_time() - middle), ours])
            moves.append(np.mean(np.diff(plain[:, 0]) != 0))
    theirs, ours = np.transpose(rates)
    print_heading(
        "Algorithm 2 on the birth-death study at ε = 0.1, with one proposal kernel.",
        *("Code", "Steps a second", "Accepted", "Speed-up"),
    )
    print_row(["One scalar numba loop", spread(theirs), f"{np.mean(moves):.1%}", ""])
    accepted = chains.tally[1, Outcome.ACCEPTED] / chains.tally.sum()
    print_row(["Ours", spread(ours), f"{accepted:.1%}", spread(ours / theirs)])


def main() -> None:
    against_plain_code()
    print_heading(
        "Each saving, against the same run without it.",
        *("Run", "Simulations that the screen saves, %", "Screen: speed-up"),
        *("Early stopping: speed-up", "Adaptive over isotropic: ESS a second"),
    )
    for name, run in RUNS.items():
        print_row([name, *savings(*run)])


if __name__ == "__main__":
    main()
