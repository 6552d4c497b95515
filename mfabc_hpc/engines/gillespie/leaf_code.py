"""Code that follows the leaves of `leaves.py` along a cell's path.

During a stage a leaf's own row keeps its count at the beginning. Three more rows gather what the
draws at the end will need: the chance that one of those molecules is left, the mean of those that
have flowed in and are left, and the number from batches that will last until the end.
"""

import math
import operator
from collections.abc import Callable, Hashable
from functools import reduce

from mfabc_hpc.engines.codegen.formulas import decayed, log1p_of_ratio
from mfabc_hpc.engines.codegen.lanes import Vector
from mfabc_hpc.engines.codegen.random import exponential, one_plus_uniform
from mfabc_hpc.engines.gillespie import layout as rows
from mfabc_hpc.engines.gillespie.cells import Cells
from mfabc_hpc.engines.gillespie.leaves import Leaf

Fired = Callable[[int], Vector]  # the lanes in which the reaction of this number has just happened


class Leaves:
    """Writes the code for the leaves of some cells."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.code, self.leaves = cells, cells.code, cells.layout.leaves
        self.followed = [leaf for leaf in self.leaves if leaf.is_followed]

    def beginnings(self, now: Vector) -> dict[Hashable, Vector]:
        """The values of their rows as a cell is admitted."""
        values: dict[Hashable, Vector] = {}
        for leaf in self.leaves:
            values[rows.mean(leaf)] = values[rows.survivors(leaf)] = self.code.constant(0.0)
            chance = self._lasting(leaf, now) if leaf.is_foreseen else self.code.constant(1.0)
            values[rows.chance(leaf)] = chance
        return values

    def checks(self) -> list[Vector]:
        """The lanes in which each rate that may be invalid is not."""
        terms = (term for leaf in self.followed for term in (*leaf.levels, *leaf.losses.values()))
        values = (self.cells.value(term.formula, as_rate=True) for term in terms if not term.safe)
        return [(value >= 0) & (value < math.inf) for value in values]

    def flow(self, later: Vector) -> None:
        """Let molecules come and go until `later`, or the lane's stop, while the rest stands."""
        if not self.followed:
            return
        cells, stop = self.cells, self.cells.stop()
        span = (later < stop).select(later, stop) - cells.time.get()
        updates, decays = [], dict.fromkeys(leaf.decay for leaf in self.followed)
        fractions = {decay: decayed(cells.value(decay, as_rate=True) * span) for decay in decays}
        for leaf in self.followed:
            left, gone = fractions[leaf.decay]
            if leaf.inflows:
                levels = (cells.value(level.formula, as_rate=True) for level in leaf.levels)
                mean = cells.row(rows.mean(leaf))
                inflow = reduce(operator.add, levels) * gone
                updates.append((mean, mean.get().apply("fma", left, inflow)))
            if not leaf.is_foreseen:
                chance = cells.row(rows.chance(leaf))
                updates.append((chance, chance.get() * left))
        for row, value in updates:
            row.set_where(later.compare("==", later), value)  # a failure must not seem an overflow

    def divide(self) -> None:
        """A division leaves each molecule half its chance."""
        for leaf in self.followed:
            if leaf.divides:
                for name in self._followed_rows(leaf):
                    self.cells.row(name).set(self.cells.row(name).get() * 0.5)

    def forget(self, species: str, lanes: Vector) -> None:
        """An event has set this species, so what became of it before no longer counts."""
        for leaf in self.followed:
            if leaf.name == species:
                for name, fresh in self._followed_rows(leaf).items():
                    self.cells.row(name).set_where(lanes, fresh)

    @staticmethod
    def _followed_rows(leaf: Leaf) -> dict[rows.LeafRow, float]:
        """The rows that change with every step, with their values where no time has passed."""
        chance = {} if leaf.is_foreseen else {rows.chance(leaf): 1.0}
        return chance | ({rows.mean(leaf): 0.0} if leaf.inflows else {})

    def make_batches(self, fired: Fired) -> None:
        """Count the molecules of these reactions that will be there at the end of the stage."""
        for leaf in self.leaves:
            if not leaf.has_batches:
                continue
            survivors = self.cells.row(rows.survivors(leaf))
            chance = self._lasting(leaf, self.cells.time.get())
            if leaf.batches:
                survivors.set(survivors.get() + self._of_batch(leaf, fired, chance))
            if leaf.bursts:
                survivors.set(survivors.get() + self._of_burst(leaf, fired, chance))

    def _of_batch(self, leaf: Leaf, fired: Fired, chance: Vector) -> Vector:
        size = count = self.code.constant(0.0)
        for index, gain in leaf.batches.items():
            size = fired(index).select(gain, size)
        for molecule in range(max(leaf.batches.values())):
            if molecule % 2 == 0:
                bits = self.cells.random_bits()
            lasts = one_plus_uniform(bits << 32 * (molecule % 2)) < chance + 1
            count += (lasts & (size > molecule)).select(1.0, 0.0)
        return count

    def _of_burst(self, leaf: Leaf, fired: Fired, chance: Vector) -> Vector:
        """What is left of a geometric number is nothing, or else geometric again."""
        mean = self.code.constant(0.0)
        for index, burst in leaf.bursts.items():
            mean = fired(index).select(self.cells.value(burst), mean)
        bits, further = self.cells.random_bits(), (mean - 1) * chance
        has_any = (mean > 0) & ((one_plus_uniform(bits) - 1) * (further + 1) < mean * chance)
        rate = log1p_of_ratio(self.code.constant(1.0), further)
        above, below = exponential(bits)
        return has_any.select((above / (below * rate)).apply("ceil"), 0.0)

    def _lasting(self, leaf: Leaf, now: Vector) -> Vector:
        """The chance that a molecule of a foreseen leaf lasts from now to the end of the stage."""
        cells = self.cells
        exponent = cells.value(leaf.decay) * (cells.end - now)
        if leaf.divides:
            # Any one division fixes the others. A cell that never divides counts NaN of them.
            division, frequency = cells.row(rows.NEXT_DIVISION).get(), cells.layout.frequency
            first, last = (
                ((time - division) * cells.value(frequency)).apply("floor")
                for time in (now, cells.end)
            )
            exponent = (last > first).select(last - first, 0.0).apply("fma", math.log(2), exponent)
        return decayed(exponent)[0]
