"""A run's discrepancies, beside the scatter of the table's replicates."""

from mfabc_hpc.analysis.discrepancy import Discrepancy
from mfabc_hpc.problem.experiment import Replicates
from mfabc_hpc.report.tables import Table, formatted


def discrepancy_tables(found: list[Discrepancy], replicates: Replicates | None) -> list[Table]:
    allowed = {
        each.kind: f"{each.size:.3f} ± {each.sd:.3f}" if each.sd else f"{each.size:g}, as stated"
        for each in found
    }
    header, scatter = ["Statistic", "Discrepancy"], replicates.scatter if replicates else {}
    note = "For a mean or a variance, each figure is an sd of its logarithm: 0.1 is about 10%."
    if replicates:
        header.append("Scatter of replicates")
        note += (
            f" The fit pools up to {replicates.count} replicates. Where their errors are "
            f"independent, the error of the pool is {replicates.count**0.5:.2g} times smaller."
        )
    rows = [
        [kind, allowed.get(kind, "none"), formatted(scatter.get(kind), ".3f")][: len(header)]
        for kind in allowed | scatter
    ]
    return [Table("Error beyond sampling noise", header, rows, note)] if rows else []
