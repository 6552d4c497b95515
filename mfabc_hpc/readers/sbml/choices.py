"""What a run file says about the SBML file that it names."""

from dataclasses import dataclass
from typing import Literal

MoleculesPerUnit = float | Literal["declared"] | None


@dataclass(frozen=True)
class SbmlChoices:
    """`given` are the ids whose values it states, and `event_targets` those that its events set."""

    start_time: float = 0.0
    molecules_per_unit: MoleculesPerUnit = None
    given: frozenset[str] = frozenset()
    event_targets: frozenset[str] = frozenset()
