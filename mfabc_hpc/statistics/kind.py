"""What a kind of statistic says of itself. It is a formula of the sums that an engine gives."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from mfabc_hpc.problem.algebra import is_affine
from mfabc_hpc.problem.experiment import Scale, Statistic
from mfabc_hpc.problem.formula import Call, Formula, Number
from mfabc_hpc.statistics.measurement import Measurement
from mfabc_hpc.statistics.sums import SHARE, X, Y, average, replaced, spread, sums_in


@dataclass(frozen=True)
class Kind:
    """Only the formula is required. One that names `Y` is measured for each pair of observables.

    `unit` serves the signed scale, which also takes a value that is too low for a logarithm.
    `sampling_variance` is that of a statistic on its scale, judged by what was measured at its
    point, or infinity where that cannot tell.
    """

    formula: Formula
    weight: str | None = None  # the key of `[sampler]` that scales its terms of the distance
    is_screened: bool = False  # by the equations for the averages alone
    scale: Callable[[Measurement], Scale] = lambda _: "log"
    unit: Callable[[Measurement], float] = Measurement.sd
    sampling_variance: Callable[[Statistic, Mapping[str, float]], float] = lambda *_: math.inf
    edges: Callable[[Measurement], Sequence[float | None]] = lambda _: [None]  # for its shares
    drawn_over: Literal["time", "edges"] = "time"

    @cached_property
    def sums(self) -> tuple[Call, ...]:
        return tuple(dict.fromkeys(sums_in(self.formula)))

    @property
    def is_of_pairs(self) -> bool:
        return Y.name in self.formula.symbols

    @property
    def needs_cells(self) -> bool:
        return not set(self.sums) <= {average(X), spread(X)}

    @property
    def is_affine(self) -> bool:
        """Whether what it sums is the same for an average of cells as for the cells themselves."""
        return all(is_affine(total.arguments[0], {X.name, Y.name}) for total in self.sums)

    @property
    def follows_from_moments(self) -> bool:
        """Whether the moment engine gives it. In place of a share, that engine gives NaN."""
        return self.is_affine and all(total.operation != SHARE for total in self.sums)

    def given(self, sums: Mapping[Formula, Formula]) -> Formula:
        """The formula, with something else in the place of each of these sums."""
        return replaced(self.formula, sums)

    def measure(self, name: str, measurement: Measurement) -> Iterator[Statistic]:
        """Its statistics at one point, under the `name` that it has in `KINDS`."""
        for edge in self.edges(measurement):
            result = self.given({each: Number(measurement.sum(each, edge)) for each in self.sums})
            if not isinstance(result, Number) or not math.isfinite(value := result.value):
                yield Statistic(measurement.point, name, None, edge)
                continue
            scale = self.scale(measurement)
            scale = "signed" if scale == "log" and value <= 0 else scale
            unit = self.unit(measurement) if scale == "signed" else 1.0
            yield Statistic(measurement.point, name, value, edge, scale, unit)
