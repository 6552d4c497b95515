"""The paper's Table 1, as tables to read and as CSV records."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

from mfabc_hpc.analysis.comparison import Comparison, Cost, Divergence
from mfabc_hpc.analysis.divergence import BINS
from mfabc_hpc.analysis.grouping import Group
from mfabc_hpc.report.tables import MISSING, Table, formatted, number


def comparison_records(comparisons: Sequence[Comparison]) -> list[dict[str, object]]:
    """A record for each group and parameter."""
    records = []
    for row in comparisons:
        for name in row.group.runs[0].names:
            record = row.group.record() | asdict(row.cost) | {"parameter": name}
            for key, divergences in row.divergences.items():
                record[f"kl_to_{key}"] = divergences[name].kl
                record[f"kl_to_{key}_sd"] = divergences[name].sd
                record[f"kl_to_{key}_noise_floor"] = divergences[name].noise_floor
            records.append(record)
    return records


def comparison_tables(
    comparisons: Sequence[Comparison], baselines: Mapping[str, Group]
) -> list[Table]:
    costs = Table(
        "Cost of a run",
        ["Method", "Repeats", "Start-up simulations", "Screened out", "Simulations saved", "CPU s"],
        [
            [row.group.label, str(len(row.group.runs)), *_cost_cells(row.cost)]
            for row in comparisons
        ],
        "Means over finished repeats. Screened out: of the proposals after burn-in. "
        "Saved: ensembles that the screen spared, of those that the prior let through.",
    )
    names = comparisons[0].group.runs[0].names
    return [costs] + [
        Table(
            f"Symmetrised KL divergence from: {baseline.label}",
            ["Method", *names],
            [
                [row.group.label, *(_divergence_cell(row.divergences[key][name]) for name in names)]
                for row in comparisons
            ],
            f"In nats, on {BINS} common bins or one for each integer: mean ± sd over repeats "
            "(noise floor). The floor is the divergence between the two halves of a run.",
        )
        for key, baseline in baselines.items()
    ]


def _cost_cells(cost: Cost) -> list[str]:
    saved = MISSING
    if cost.simulations_saved is not None:
        saved = f"{cost.simulations_saved:,.0f} ({cost.simulations_saved_share:.1%})"
    return [
        formatted(cost.start_up_simulations, ",.0f"),
        formatted(cost.screened_share, ".1%"),
        saved,
        number(cost.cpu_seconds),
    ]


def _divergence_cell(divergence: Divergence) -> str:
    spread = "" if divergence.sd is None else f" ± {number(divergence.sd, 1)}"
    return f"{number(divergence.kl)}{spread} ({number(divergence.noise_floor, 1)})"
