"""The receptor example: its variants' evidences, and its predictions of the rows left out.

python benchmarks/receptor.py [FOLDER]        FOLDER keeps the runs, and finished ones are reused
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from examples import print_heading, print_row, problem_of

import mfabc_hpc
from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.statistics.distance import distance_of
from mfabc_hpc.workflows.fit_warning import simulate_at
from mfabc_hpc.workflows.targets import open_target

VARIANTS = {
    "full": [],
    "no nuclear decay": ["parameters.nuclear_decay=0"],
    "no cytoplasmic decay": ["parameters.cytoplasmic_decay=0"],
    "no factor": ["parameters.spread=0"],
    "the drug slows export": [
        "parameters.drug_import=0",
        "parameters.blocked_export={ prior = 'log-uniform', lower = 1e-2, upper = 10 }",
        "model.reactions.2.rate=export + blocked_export * (1 - bound)",
    ],
}
DRAWS = 1000


def fit(variant: str, folder: Path) -> mfabc_hpc.Run:
    problem = problem_of("receptor", *VARIANTS[variant])
    return mfabc_hpc.run(problem, folder / variant.replace(" ", "-"), resume=True, quiet=True)


def print_predictions(run: mfabc_hpc.Run) -> None:
    """Each draw gives one experiment with the times and numbers of cells of the rows left out."""
    left_out = problem_of("receptor", "data.where.fitted=0")
    random, distance = np.random.default_rng(1), distance_of(left_out)
    draws = np.column_stack([own.ravel() for own in run.posterior(DRAWS).values()])
    with open_target(Ranks(), left_out) as target:
        scaled = distance.scaled(simulate_at(target, random, target.coordinates.of_values(draws)))
    kinds = np.array([statistic.kind for statistic in left_out.experiment.statistics])

    def count_within(experiments: np.ndarray, measured: np.ndarray) -> str:
        lower, upper = np.quantile(experiments, [0.05, 0.95], axis=0)
        return f"{((lower <= measured) & (measured <= upper)).sum()} of {len(measured)}"

    titles = "Statistic", "Discrepancy", "With the discrepancy", "With sampling noise alone"
    print_heading("Statistics of the rows left out that fall in the 90% bands", *titles)
    for kind, size in run.summary["discrepancy"].items():
        own, measured = scaled[:, kinds == kind], distance.scaled_measured[kinds == kind]
        sizes = random.normal(size["mean"], size["sd"], (len(own), 1))
        widened = own + sizes * random.standard_normal(own.shape)
        found = count_within(widened, measured), count_within(own, measured)
        print_row([kind, f"{size['mean']:.2f} ± {size['sd']:.2f}", *found])


def main(folder: Path) -> None:
    print_predictions(fit("full", folder))
    print_heading("Variants", "Variant", "Log evidence", "CPU seconds", "Warnings")
    for variant in VARIANTS:
        summary = fit(variant, folder).summary
        evidence = f"{summary['log_evidence']:.1f} ± {summary['log_evidence_error']:.1f}"
        seconds = f"{summary['cost']['cpu_seconds']:.0f}"
        print_row([variant, evidence, seconds, " ".join(summary["warnings"]) or "none"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if sys.argv[1:] else temporary))
