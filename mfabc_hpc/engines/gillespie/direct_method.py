"""Code for one step of Gillespie's direct method, in a vector of cells.

A lane whose next reaction falls after its stop keeps its state, and halts. Dropping the overshoot
is exact, as waiting times have no memory.
"""

import math
import operator
from collections.abc import Mapping
from functools import reduce

from mfabc_hpc.engines.codegen.lanes import (
    FLAG,
    INTEGER,
    Vector,
)
from mfabc_hpc.engines.codegen.random import exponential, one_plus_uniform
from mfabc_hpc.engines.gillespie import layout as rows
from mfabc_hpc.engines.gillespie.cells import Cells
from mfabc_hpc.engines.gillespie.events import Events
from mfabc_hpc.engines.gillespie.leaf_code import Leaves
from mfabc_hpc.engines.gillespie.thinning import Thinning
from mfabc_hpc.model.model import burst_rate


class DirectMethod:
    """Writes the code for the reactions of some cells."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.code, self.layout = cells, cells.code, cells.layout
        self.model, self.leaves = cells.model, Leaves(cells)

    def draw(self) -> None:
        """Store the random numbers of the next step."""
        bits = self.cells.random_bits()
        drawn = *exponential(bits), one_plus_uniform(bits)
        for name, value in zip(rows.DRAWN, drawn, strict=True):
            self.cells.row(name).set(value)

    def react(self, thinning: Thinning | None = None) -> Vector:
        """One step of Gillespie's direct method, after `draw`. Returns the lanes that go on.

        A burst takes two: the first chooses it, and the second's exponential number gives its size.
        So no step needs more than one logarithm.
        """
        above, below, choice = (self.cells.row(name).get() for name in rows.DRAWN)
        running_sums, checks = self._propensities(thinning)
        rate = total = running_sums[-1]
        if odds := self.model.fixed_odds:
            target, bounds = choice, list(map(self.cells.value, odds.bounds))
        else:
            target, bounds = choice.apply("fma", total, -total), running_sums[:-1]
        bursts, sizing = self._sizing()
        for index, lanes in bursts.items():
            rate = lanes.select(self.cells.value(burst_rate(self.layout.bursts[index])), rate)
        draw = above / (below * rate)
        later = self.cells.time.get() + sizing.select(0.0, draw)
        if checks := checks + self.leaves.checks():
            later = reduce(operator.and_, checks, total < math.inf).select(later, math.nan)
        if thinning:
            later = thinning.within_window(later)
        self.leaves.flow(later)
        self.cells.time.set(later)
        fires = goes_on = later < self.cells.stop()
        if self.model.network.triggered_events:
            self.cells.set_clock(later, goes_on)
        if thinning:
            fires = thinning.sure_events(goes_on, sizing, target)
        self._fire(fires, target, bounds, draw)
        may_fail = self.model.may_go_negative or self.model.network.triggered_events
        return self.cells.time.get() < self.cells.stop() if may_fail else goes_on

    def settle_doubt(self) -> None:
        """Keep or reject the candidate that thinning left in doubt. Its numbers are still there."""
        thinning, now = Thinning(self.cells), self.cells.time.get()
        *bounds, total = self._propensities(thinning)[0]
        target = self.cells.row(rows.CHOICE).get().apply("fma", total, -total)
        rejected = thinning.rejections(now, target)
        has_not_failed = self.cells.time.get() < math.inf
        self._fire(~rejected & has_not_failed, target, bounds, draw=self.code.constant(0.0))

    def _sizing(self) -> tuple[dict[int, Vector], Vector]:
        """The lanes that await the size of each burst, and those that await any."""
        bursts = {i: self.cells.row(rows.sizing(i), INTEGER).get() < 0 for i in self.layout.bursts}
        return bursts, reduce(operator.or_, bursts.values(), self.code.constant(False, FLAG))

    def _fire(self, goes_on: Vector, target: Vector, bounds: list[Vector], draw: Vector) -> None:
        """Carry out the first reaction whose bound exceeds the target, or the last."""
        fires, (bursts, sizing) = goes_on, self._sizing()
        reached = [self.code.constant(True, FLAG), *(target >= bound for bound in bounds)]

        def choosing(index: int) -> Vector:
            lanes = goes_on & ~sizing & reached[index]
            return lanes & ~reached[index + 1] if index < len(bounds) else lanes

        self.leaves.make_batches(lambda number: choosing(self.layout.reactions.index(number)))
        for index in bursts:
            defers = choosing(index)
            self.cells.row(rows.sizing(index)).set(
                defers.select(self.code.constant(-1, INTEGER), 0)
            )
            self.cells.count_events(defers, -1)
            fires ^= defers
        changes = self._with_bursts(self._changes(reached), bursts, sizing, draw.apply("ceil"))
        for name, change in changes.items():
            self.cells.row(name).set(self.cells.row(name).get() + goes_on.select(change, 0.0))
        for name in self.model.may_go_negative:
            self.cells.fail(self.cells.row(name).get() < 0)
        Events(self.cells).settle_triggers(fires)

    def _propensities(self, thinning: Thinning | None) -> tuple[list[Vector], list[Vector]]:
        """Their running sums, and the lanes where each that may be negative is not."""
        total, running_sums, checks = self.code.constant(0.0), [], []
        for index, propensity in enumerate(self.model.summed_propensities):
            if thinning and index in thinning.rates:
                running_sums.append(total := thinning.add_ceiling(index, total))
                continue
            constant = self.cells.value(propensity.constant)
            factors = [self.cells.value(factor, as_rate=True) for factor in propensity.factors]
            varying = reduce(operator.mul, factors) if factors else self.code.constant(1.0)
            total = constant.apply("fma", varying, total)  # adding 0 turns −0 into 0
            running_sums.append(total)
            if not propensity.safe:
                checks.append(constant * varying >= 0)
        return running_sums or [total], checks

    def _changes(self, reached: list[Vector]) -> dict[str, Vector]:
        """What the last reaction reached does to each species. A burst does nothing yet."""
        changes: dict[str, Vector] = {}
        previous: Mapping[str, int] = {}
        zero = self.code.constant(0.0)
        # Each reaction overrides those before it, only for species on which it differs from them.
        for lanes, reaction in zip(reached, self.model.network.reactions, strict=False):
            own = reaction.changes if reaction.burst is None else {}
            for name in {**own, **previous}:
                if own.get(name, 0) != previous.get(name, 0):
                    changes[name] = lanes.select(own.get(name, 0), changes.get(name, zero))
            previous = own
        return changes

    def _with_bursts(
        self, changes: dict[str, Vector], bursts: Mapping[int, Vector], sizing: Vector, size: Vector
    ) -> dict[str, Vector]:
        """The changes, with those of its burst in place of them where a lane is sizing one."""
        reactions, zero = self.model.network.reactions, self.code.constant(0.0)
        changes = {name: sizing.select(0.0, change) for name, change in changes.items()}
        for index, lanes in bursts.items():
            for name, gain in reactions[index].changes.items():
                change = size * gain if gain > 0 else gain
                changes[name] = lanes.select(change, changes.get(name, zero))
        return changes
