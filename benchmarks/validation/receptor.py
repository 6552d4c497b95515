"""The receptor example: its variants' evidences, and its predictions of the rows left out.

python -m benchmarks.validation.receptor [FOLDER]

FOLDER keeps the runs, and finished ones are used again.
"""

import sys
import tempfile
from collections import Counter
from itertools import groupby
from pathlib import Path

import mfabc_hpc
from benchmarks.examples import problem_of
from benchmarks.markdown import print_heading, print_row
from mfabc_hpc.data.experiment import Statistic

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


def fit(variant: str, folder: Path) -> mfabc_hpc.Run:
    problem = problem_of("receptor", *VARIANTS[variant])
    return mfabc_hpc.run(problem, folder / variant.replace(" ", "-"), resume=True, quiet=True)


def count_within(run: mfabc_hpc.Run, discrepancy: bool) -> Counter[tuple[str, bool]]:
    """The statistics of the rows left out, by kind and by whether they fall in the 90% band."""
    left_out = problem_of("receptor", "data.where.fitted=0").experiment
    doses = {each.name: each.labels["dex_nM"] for each in left_out.conditions}
    counts: Counter[tuple[str, bool]] = Counter()
    for (name, time, n), own in groupby(left_out.statistics, _sample_of):
        condition = {"left out": {"applied": doses[name]}}
        bands = run.predict([time], condition, n=n, discrepancy=discrepancy, quiet=True)
        rows = bands.to_dataframe().set_index(["observable", "statistic"])
        for each in own:
            row = rows.loc[each.point.subject, each.kind]
            counts[each.kind, row.lower_90 <= each.measured <= row.upper_90] += 1
    return counts


def _sample_of(statistic: Statistic) -> tuple[str, float, int]:
    return statistic.point.condition, statistic.point.time, statistic.point.n


def print_predictions(run: mfabc_hpc.Run) -> None:
    both = count_within(run, discrepancy=True), count_within(run, discrepancy=False)
    titles = "Statistic", "Discrepancy", "With the discrepancy", "With sampling noise alone"
    print_heading("Statistics of the rows left out that fall in the 90% bands", *titles)
    for kind, size in run.summary["discrepancy"].items():
        found = (f"{own[kind, True]} of {own[kind, True] + own[kind, False]}" for own in both)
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
