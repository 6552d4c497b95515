"""What a sampler is handed: the prior, an objective, and teams of ranks that evaluate it.

Every rank runs the sampler's bookkeeping, and holds the same copy of it. Only the work that is
passed to `Target.on_each_team` is shared out.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mfabc_hpc.data.problem import Problem
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.objective import CompiledObjective, Evaluations, Objective
from mfabc_hpc.runtime.mpi.sharing import Sharing
from mfabc_hpc.runtime.mpi.stealing import Pieces

T = TypeVar("T")
_CELLS_IN_CHUNK = 2**21  # which take far longer to simulate than a chunk's messages do
_PARTS = 8  # a team answers a request for work within this part of what it has left


@dataclass(frozen=True)
class Target:
    """The posterior that is to be sampled, with the ranks that evaluate it."""

    problem: Problem
    coordinates: Coordinates
    objective: Objective
    teams: Sharing

    @property
    def chunk(self) -> int:
        """How many independent proposals make a piece of work of a useful size."""
        engine = self.objective.engine
        cells = engine.schedule.stages["cells"].sum() if engine else 1
        return int(np.clip(_CELLS_IN_CHUNK // cells, 16, 4096))

    @property
    def compiled(self) -> CompiledObjective:
        """The objective, for code that works only with one that has an engine."""
        assert isinstance(self.objective, CompiledObjective)
        return self.objective

    @property
    def is_costly(self) -> bool:
        """Whether its ensembles are so large that a pilot should make do with fewer."""
        return self.chunk < 1000

    def at(self, epsilon: float) -> Target:
        """The same, with this ε."""
        return replace(self, objective=self.objective.at(epsilon))

    def on_each_team(
        self, work: Callable[[], T], items: int = 1, acceptance: float = 1.0
    ) -> list[T]:
        """Collective. `Sharing.on_each_team`, for work on this objective."""
        return self.teams.on_each_team(self.objective.engine, work, items, acceptance)

    def in_slices(self, count: int, work: Callable[[slice], T], simulates: bool = True) -> list[T]:
        """Collective. The results of `work` on slices that cover `count` items, in their order.

        Where the slices end depends on the speed of the teams.
        """
        parts = 1 if simulates and self.teams.count == 1 else _PARTS

        def own_results() -> dict[int, T]:
            pieces = Pieces(self.teams.share(count), work, parts)
            self.teams.finish(pieces)
            return pieces.results

        engine = self.objective.engine if simulates else None
        shares = self.teams.on_each_team(engine, own_results, count, 1.0)
        results = {first: result for share in shares for first, result in share.items()}
        return [results[first] for first in sorted(results)] or [work(slice(0, 0))]

    def evaluate(
        self, positions: np.ndarray, keys: np.ndarray, thresholds: np.ndarray, screened: bool
    ) -> Evaluations:
        """Collective. Where `screened`, proposals outside their own threshold's screen are left."""
        columns = (
            self.coordinates.values(positions),
            keys,
            thresholds,
            np.full(len(keys), not screened),
        )
        parts = self.in_slices(
            len(keys), lambda own: self.objective.evaluate(*(c[own] for c in columns))
        )
        return Evaluations(*map(np.concatenate, zip(*parts, strict=True)))

    def statistics(self, positions: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Collective. Whole experiments as (position, statistic), NaN where one ran away."""
        values = self.coordinates.values(positions)
        parts = self.in_slices(
            len(values), lambda own: self.compiled.statistics(values[own], keys[own])
        )
        return np.concatenate(parts)

    def shared_map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Collective. As `map`, for a function that simulates nothing. Its results are pickled."""
        parts = self.in_slices(len(items), lambda own: [*map(function, items[own])], False)
        return [result for part in parts for result in part]

    def shared_rows(
        self, function: Callable[..., np.ndarray], *arrays: np.ndarray, chunk: int = 256
    ) -> np.ndarray:
        """Collective. `function(*arrays)`, which treats each row by itself, and simulates nothing.

        It is always called on the same chunks of rows, so the last digits of its algebra do not
        depend on the number of ranks.
        """

        def of_chunk(first: int) -> np.ndarray:
            return function(*(array[first : first + chunk] for array in arrays))

        return np.concatenate(self.shared_map(of_chunk, range(0, max(1, len(arrays[0])), chunk)))
