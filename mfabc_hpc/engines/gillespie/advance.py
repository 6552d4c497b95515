"""The heart of a kernel: `advance` takes steps in every lane of the pool until it needs refilling.

A step is three short loops. The first draws every lane's random numbers. The second reacts, and
marks the lanes that have halted. The third deals with those one by one: it runs what is due,
or saves their cells and fills the gaps from the end of the pool. So no lane is ever idle, and
the CPU can overlap many turns of each loop, since they do not wait for each other.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

from mfabc_hpc.engines.codegen.lanes import (
    FLAG,
    INTEGER,
    Code,
    Stored,
    Variable,
    Vector,
    function_taking,
)
from mfabc_hpc.engines.gillespie import layout as rows
from mfabc_hpc.engines.gillespie.cells import Cells
from mfabc_hpc.engines.gillespie.direct_method import DirectMethod
from mfabc_hpc.engines.gillespie.events import Events
from mfabc_hpc.engines.gillespie.layout import Advancing, PoolLayout
from mfabc_hpc.engines.gillespie.thinning import Thinning

LANES_IN_A_BYTE = 8
_WORD_BITS = INTEGER(64)
EVENTS, STEPS = range(2)  # a pool's running totals
FAILED = -1  # in place of the count of events, in a saved cell

_STEPS_BETWEEN_AUDITS = 256


class Advance:
    """Writes the function, which returns how many lanes are live once that is `floor` or fewer."""

    def __init__(self, module: Any, layout: PoolLayout) -> None:
        code, given = function_taking(module, "advance", Advancing)
        self.code, self.given, totals = code, given, given.totals
        self.layout, self.one_lane = layout, code.narrowed(1)
        self.builder = builder = code.builder
        self.finished, self.waiting = (Marks(code, layout.pitch) for _ in range(2))
        self.in_doubt, self.at_horizon = (Marks(code, layout.pitch) for _ in range(2))
        self.marks = [self.finished]
        if layout.clocks:
            self.marks.append(self.waiting)
        if layout.signals:
            self.marks += [self.in_doubt, self.at_horizon]

        self.live = Variable(code, given.live)
        self.steps = Variable(code, builder.load(builder.gep(totals, [INTEGER(STEPS)])))
        self.events = Variable(code, builder.load(builder.gep(totals, [INTEGER(EVENTS)])))
        with code.repeat_while(lambda: builder.icmp_signed(">", self.live.get(), given.floor)):
            self._step()
        builder.store(self.steps.get(), builder.gep(totals, [INTEGER(STEPS)]))
        builder.store(self.events.get(), builder.gep(totals, [INTEGER(EVENTS)]))
        code.finish(self.live.get())

    def _step(self) -> None:
        code, builder, live = self.code, self.builder, self.live.get()
        since_audit = builder.urem(self.steps.get(), INTEGER(_STEPS_BETWEEN_AUDITS))
        with builder.if_then(builder.icmp_signed("==", since_audit, INTEGER(0)), likely=False):
            self._halt_runaways()
        self.steps.set(builder.add(self.steps.get(), INTEGER(1)))
        with code.count_to(live, LANES_IN_A_BYTE) as lane:
            DirectMethod(self._cells(code.narrowed(LANES_IN_A_BYTE), lane)).draw()
        self._react()
        if self.layout.signals:
            with self.in_doubt.in_vectors(live) as lanes:
                DirectMethod(self._cells(code, lanes)).settle_doubt()
            with self.at_horizon.in_vectors(live) as lanes:
                Thinning(self._cells(code, lanes)).open_window()
        if self.layout.clocks:
            with self.waiting.each(live) as lane:
                Events(self._cells(self.one_lane, lane)).run_due_clocks()
        self._retire_finished()

    def _retire_finished(self) -> None:
        """Only the cells that go on beyond the pool's new end move, into the lowest gaps."""
        code, builder, live = self.one_lane, self.builder, self.live
        gaps, movers = (LaneList(code, self.layout.pitch) for _ in range(2))
        with self.finished.each(live.get()) as lane:
            self._save_cell(lane)
            live.set(builder.sub(live.get(), INTEGER(1)))
            gaps.push(lane)
            movers.push(live.get(), unless=self.finished.has(live.get()))
        with code.count_down(movers.length.get()):
            gap, mover = self._cells(code, gaps.pop()), self._cells(code, movers.pop())
            for row in self.layout.lasting:
                gap.row(row).set(mover.row(row, INTEGER).get())

    def _react(self) -> None:
        builder, code = self.builder, self.code.narrowed(self.layout.lanes)
        bitmaps = {marks: Variable(code, INTEGER(0)) for marks in self.marks}
        group = max(code.width, LANES_IN_A_BYTE)
        with code.count_to(self.live.get(), group) as first:
            for marks in self.marks:
                bitmaps[marks].set(INTEGER(0))
            with code.count_to(INTEGER(group), code.width) as offset:
                cells = self._cells(code, builder.add(first, offset))
                for marks, lanes in self._marked_by_step(cells).items():
                    shifted = builder.shl(lanes.bitmap(), offset)
                    bitmaps[marks].set(builder.or_(bitmaps[marks].get(), shifted))
            for marks in self.marks:
                marks.set(first, group, bitmaps[marks].get())

    def _marked_by_step(self, cells: Cells) -> dict["Marks", Vector]:
        thinning = Thinning(cells) if self.layout.signals else None
        marked = {self.finished: ~DirectMethod(cells).react(thinning)}
        if self.layout.clocks:
            marked[self.waiting] = Events(cells).waits_for_clock()
            marked[self.finished] ^= marked[self.waiting]
        if thinning:
            marked |= {self.in_doubt: thinning.in_doubt, self.at_horizon: thinning.at_horizon}
        return marked

    def _cells(self, code: Code, lane: Any) -> Cells:
        limits = map(code.broadcast, (self.given.end, self.steps.get(), self.given.max_events))
        return Cells(code, self.layout, self.given.pool, lane, *limits)

    def _halt_runaways(self) -> None:
        with self.code.count_to(self.live.get(), self.code.width) as lane:
            cells = self._cells(self.code, lane)
            for row in (cells.time, cells.next_clock) if self.layout.clocks else (cells.time,):
                row.set_where(~cells.within_budget(), math.inf)
            if self.layout.signals:
                cells.row(rows.HORIZON).set_where(~cells.within_budget(), math.inf)

    def _save_cell(self, lane: Any) -> None:
        code, builder, layout, given = self.one_lane, self.builder, self.layout, self.given
        cells = self._cells(code, lane)
        slot = cells.row(rows.SLOT, INTEGER).get().scalar()
        events = cells.events() - 1  # the last step found no event before the end
        before = Stored(code, INTEGER, given.saved, slot).get()
        self.events.set(builder.add(self.events.get(), (events - before).scalar()))

        time = cells.time.get()
        cells.set_clock(cells.end, time.compare("==", time))  # a failure keeps its own time
        code.store(events, given.saved, slot)
        for row in layout.changing[1:]:
            start = builder.mul(given.saved_pitch, INTEGER(layout.saved[row]))
            code.store(cells.row(row, INTEGER).get(), given.saved, start, slot)
        self._flag(given.ran_away, slot, events > cells.max_events)
        self._flag(given.failed, slot, time.compare("!=", time))

    def _flag(self, flags: Any, slot: Any, is_raised: Vector) -> None:
        builder = self.builder
        with builder.if_then(is_raised.scalar(), likely=False):
            ensemble = builder.udiv(slot, self.given.slots_each)
            builder.store(INTEGER(1), builder.gep(flags, [ensemble]))
            self.code.store(INTEGER(FAILED), self.given.saved, slot)


class LaneList:
    """A stack of lanes."""

    def __init__(self, code: Code, lanes: int) -> None:
        self._builder, self.length = code.builder, Variable(code, INTEGER(0))
        with code.builder.goto_entry_block():
            self._items = code.builder.alloca(INTEGER, lanes)

    def push(self, lane: Any, unless: Any = None) -> None:
        builder, length = self._builder, self.length.get()
        builder.store(lane, builder.gep(self._items, [length]))
        length = builder.add(length, INTEGER(1))
        self.length.set(length if unless is None else builder.sub(length, unless))

    def pop(self) -> Any:
        builder = self._builder
        self.length.set(builder.sub(self.length.get(), INTEGER(1)))
        return builder.load(builder.gep(self._items, [self.length.get()]))


class Marks:
    """A set of the pool's lanes, kept as a bit for each.

    A list would be quicker to walk. But where its next entry goes depends on the turn before, and
    that keeps the CPU from overlapping the turns of the loop that writes it.
    """

    def __init__(self, code: Code, lanes: int) -> None:
        self._code, self._lanes = code, lanes
        with code.builder.goto_entry_block():
            self._words = code.builder.alloca(INTEGER, lanes // 64 + 1)

    def set(self, first_lane: Any, lanes: int, bitmap: Any) -> None:
        """Mark the lanes of one or two whole bytes."""
        builder, kind = self._code.builder, ir.IntType(lanes)
        index = builder.udiv(first_lane, INTEGER(lanes))
        place = builder.gep(builder.bitcast(self._words, kind.as_pointer()), [index])
        builder.store(builder.trunc(bitmap, kind), place)

    def has(self, lane: Any) -> Any:
        """1 if the lane is marked, and otherwise 0."""
        builder = self._code.builder
        word = builder.load(builder.gep(self._words, [builder.udiv(lane, _WORD_BITS)]))
        return builder.and_(builder.lshr(word, builder.urem(lane, _WORD_BITS)), INTEGER(1))

    @contextmanager
    def each(self, limit: Any) -> Iterator[Any]:
        """Run the block for each marked lane below `limit`, from the last back."""
        code, builder = self._code, self._code.builder
        spare = builder.urem(builder.neg(limit), _WORD_BITS)
        mask = Variable(code, builder.lshr(INTEGER(-1), spare))
        with code.count_down(builder.udiv(builder.add(limit, spare), _WORD_BITS)) as index:
            word = Variable(
                code, builder.and_(builder.load(builder.gep(self._words, [index])), mask.get())
            )
            mask.set(INTEGER(-1))
            # By counting, the CPU learns sooner where the loop ends.
            with code.count_down(builder.ctpop(word.get())):
                bit = builder.xor(builder.ctlz(word.get(), FLAG(True)), INTEGER(63))
                word.set(builder.xor(word.get(), builder.shl(INTEGER(1), bit)))
                yield builder.add(builder.mul(index, _WORD_BITS), bit)

    @contextmanager
    def in_vectors(self, limit: Any) -> Iterator[list[Any]]:
        """Run the block for a vector of marked lanes at a time. The last may repeat a lane."""
        code, builder = self._code, self._code.builder
        with builder.goto_entry_block():
            listed = builder.alloca(INTEGER, self._lanes + code.width)
        count = Variable(code, INTEGER(0))
        with self.each(limit) as lane:
            code.store(code.broadcast(lane), listed, count.get())
            count.set(builder.add(count.get(), INTEGER(1)))
        with (
            builder.if_then(builder.icmp_signed(">", count.get(), INTEGER(0))),
            code.count_to(count.get(), code.width) as first,
        ):
            yield code.load(listed, first, kind=INTEGER).lanes()
