"""What the data cannot tell, for the report and for `reduction.json`."""

from mfabc_hpc.analysis.identifiability import LOOSE_FACTOR, LOOSE_WIDTH, Identifiability, Quantity
from mfabc_hpc.report.tables import Table


def identifiability_tables(found: Identifiability) -> list[Table]:
    """None where each parameter is well determined."""
    rows = [(each.formula, state, each.interval) for state, each in _states(found)]
    note = (
        "A fixed combination is at least four times narrower than each of its terms, and the free "
        "quantities can change while it stays the same. A parameter is loose where its interval "
        f"is over {LOOSE_WIDTH:.0%} of its prior's, or spans a factor of over {LOOSE_FACTOR:g}."
    )
    header = "Quantity", "State", "90% interval"
    return [Table("Fixed and free quantities", header, rows, note, text_columns=2)] if rows else []


def identifiability_records(found: Identifiability) -> list[dict[str, object]]:
    return [
        {"quantity": each.formula, "state": state, "q05": each.low, "q95": each.high}
        for state, each in _states(found)
    ]


def _states(found: Identifiability) -> list[tuple[str, Quantity]]:
    states = []
    for ridge in found.ridges:
        states += [("fixed", each) for each in ridge.fixed]
        states += [("free", each) for each in (*ridge.parameters, *ridge.free)]
    states += [("one mode", side) for each in found.modes for side in (each.below, each.above)]
    return states + [("loose", each) for each in found.loose]
