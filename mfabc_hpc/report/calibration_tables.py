"""A calibration's tables."""

from collections.abc import Sequence

from mfabc_hpc.analysis.coverage import Coverage
from mfabc_hpc.report.tables import MISSING, Table, formatted
from mfabc_hpc.storage.repeats import Repeat


def coverage_table(rows: Sequence[Coverage]) -> Table:
    def share(value: float, error: float) -> str:
        return f"{100 * value:.0f} ± {error:.0%}" if rows[0].fitted else MISSING

    return Table(
        f"How often the intervals held the truth, in {rows[0].fitted:,} simulated data sets:",
        ("Parameter", "50% interval", "90% interval", "Width over the prior's"),
        [
            (
                row.parameter,
                share(row.coverage_50, row.coverage_50_error),
                share(row.coverage_90, row.coverage_90_error),
                formatted(row.relative_width, ".1%"),
            )
            for row in rows
        ],
    )


def repeat_records(names: Sequence[str], repeats: Sequence[Repeat]) -> list[dict[str, object]]:
    return [
        {
            "repeat": each.number,
            "parameter": name,
            "truth": each.truth[index],
            "rank": None if each.failure else each.ranks[index],
            "relative_width": None if each.failure else each.relative_widths[index],
            "state": "failed" if each.failure else "distrusted" if each.doubts else "trusted",
            "reason": each.failure or " ".join(each.doubts),
        }
        for each in repeats
        for index, name in enumerate(names)
    ]
