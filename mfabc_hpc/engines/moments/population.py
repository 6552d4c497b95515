"""The moments of cells that differ: those of single cells, joined by the law of total variance.

Where a value needs quadrature, rules of more and more nodes are tried until two in a row agree.
If none do, the proposal's equations count as not solved.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.batch import PARAMETERS, Batch, Rule, apply_rule, begin, fail, keep_all
from mfabc_hpc.engines.codegen.inputs import stated_values
from mfabc_hpc.engines.codegen.native import Bound, call_bound, compiled
from mfabc_hpc.engines.delays import with_delays_as_events
from mfabc_hpc.engines.moments.cell_roles import CellRoles
from mfabc_hpc.engines.moments.engine import LoneEngine, MomentEngine
from mfabc_hpc.engines.moments.measured import MeasuredEngine
from mfabc_hpc.engines.moments.quadrature import (
    MOST_NODES,
    Grid,
    admits,
    count_cells,
    make_grid,
    place_cell,
    rules_agree,
)
from mfabc_hpc.engines.moments.support import MEANS
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import Schedule, derive_statistics, make_sums, of_sums
from mfabc_hpc.model.distributions import Family, Requirement, breaches
from mfabc_hpc.model.formula import call, substitute
from mfabc_hpc.model.model import Model

_SIZES = (2, 3, 6, 12, 24, MOST_NODES)
_FEW_CELLS, _MANY_CELLS = 216, MOST_NODES**2  # in a grid
_NEGLIGIBLE = 1e-9  # a cell that is rarer than this may break the model's rules
_TAIL = 4  # standard deviations, past which lie 3 cells in 100,000


class Queue(NamedTuple):
    """Cells that wait to be solved together, each in a lane of the engine for one cell."""

    solve: Bound
    schedule: Schedule
    batch: Batch  # its statistics are a cell's sums
    conditions: np.ndarray  # (lane, condition, value)
    weights: np.ndarray  # (lane, condition)
    matters: np.ndarray  # (lane,): whether the cell is too common to break the model's rules
    rows: np.ndarray  # (lane,): the proposal that it belongs to


class Population(NamedTuple):
    """The work of averaging over cells. From `is_open` on, there is a row for each proposal."""

    queue: Queue
    grid: Grid
    sizes: np.ndarray  # of the rules to try. A single one is not checked
    with_variances: int
    is_open: np.ndarray  # whether it needs another rule
    totals: np.ndarray  # (proposal, condition): the weight so far
    sums: np.ndarray
    coarser: np.ndarray  # the means and variances of the rule before


def moment_engine(
    model: Model, schedule: Schedule, rule: Rule, with_variances: bool, is_rough: bool = False
) -> LoneEngine:
    """The engine that suits the model."""
    MEANS.require(model)
    if model.network.measured_values:
        of_one_cell = partial(
            moment_engine, rule=keep_all, with_variances=with_variances, is_rough=is_rough
        )
        return MeasuredEngine(model, schedule, rule, with_variances, of_one_cell)
    model, schedule = with_delays_as_events(model, schedule, simulates=False)
    engine = PopulationEngine if model.network.extrinsic_noise else MomentEngine
    return engine(model, schedule, rule, with_variances, is_rough)


class PopulationEngine(LoneEngine):
    """The expected statistics of cells with extrinsic noise."""

    def __init__(
        self,
        model: Model,
        schedule: Schedule,
        rule: Rule,
        with_variances: bool,
        is_rough: bool = False,
    ) -> None:
        super().__init__(model, schedule)
        roles, capacity = CellRoles(model, with_variances), len(self.batch.loss)
        conditions, values = len(schedule.conditions), len(model.network.extrinsic_noise)
        widened = np.hstack([schedule.conditions, np.zeros((conditions, values))])
        of_cell = of_sums(schedule)._replace(conditions=widened)
        self._cell = cell = MomentEngine(
            roles.given_cell, of_cell, keep_all, with_variances, is_rough
        )
        # The screen leaves it to the simulation to find a cell that breaks a rule.
        self._requirements = [
            *model.requirements,
            *(_in_the_tails(model) if with_variances else ()),
        ]
        lanes = min(len(cell.solver.conditions), len(cell.batch.loss))
        queue = Queue(
            cell.evaluate,
            of_cell,
            cell.batch,
            cell.solver.conditions,
            weights=np.zeros((lanes, conditions)),
            matters=np.zeros(lanes, bool),
            rows=np.zeros(lanes, np.int64),
        )
        population = Population(
            queue,
            make_grid(roles, conditions, self._requirements),
            np.array(_sizes(roles)),
            with_variances=int(with_variances),
            is_open=np.zeros(capacity, bool),
            totals=np.zeros((capacity, conditions)),
            sums=np.tile(make_sums(schedule), (capacity, 1)),
            coarser=np.zeros((capacity, len(of_cell.sources))),
        )
        self.evaluate = Bound(_evaluate, population, schedule, self.batch, rule(self.batch))

    def explain_fault(self, row: int) -> str:
        own, names = self.batch.proposals[row, PARAMETERS:].copy(), self.model.parameters
        for condition in self.schedule.conditions:
            stated = stated_values(self.model, np.concatenate([own, condition]))
            values = dict(zip(names, stated, strict=True))
            for breach in breaches(self._requirements, values, {}):
                return self.model.with_values(breach, values)
        self.losses(own[None])  # stops at the cell that fails
        return self._cell.explain_fault(0)


def _sizes(roles: CellRoles) -> list[int]:
    """The sizes of the rules to try. The screen should give up sooner than a simulation ends."""
    dimensions, is_for_screen = len(roles.dimensions), not roles.with_variances
    most = _FEW_CELLS if is_for_screen or roles.abrupt else _MANY_CELLS
    sizes = [size for size in _SIZES if size**dimensions <= most]
    if not dimensions or (is_for_screen and (roles.abrupt or not roles.model.is_linear)):
        return [3]
    return sizes[-1:] if roles.abrupt else sizes


def _in_the_tails(model: Model) -> Iterator[Requirement]:
    """What cells must meet far out in a distribution that may be negative, beyond a few nodes."""
    for name, distribution in model.network.extrinsic_noise.items():
        first, last = (substitute(distribution.arguments[i], model.typical_cell) for i in (0, -1))
        if distribution.family is Family.UNIFORM:
            hair = call("*", _NEGLIGIBLE, call("-", last, first))
            edges = {"is least": call("+", first, hair), "is greatest": call("-", last, hair)}
        elif distribution.family is Family.NORMAL:
            edges = {
                f"is {_TAIL} sd {side} its mean": call(sign, first, call("*", _TAIL, last))
                for side, sign in (("below", "-"), ("above", "+"))
            }
        else:
            continue
        for each in (r for r in model.cell_requirements if name in r.formula.symbols):
            for where, edge in edges.items():
                formula = substitute(each.formula, model.typical_cell | {name: edge})
                subject = f"where cells.{name} {where}, {each.subject}"
                yield replace(each, subject=subject, formula=formula)


@compiled
def _evaluate(
    population: Population, schedule: Schedule, batch: Batch, rule: Bound, count: int
) -> int:
    statistics, is_open, grid = batch.statistics.shape[1], population.is_open, population.grid
    begin(batch, count)
    for row in range(count):
        is_open[row] = True
        if not admits(grid, population.queue.schedule, batch.proposals[row, PARAMETERS:]):
            _give_up(population, batch, row, Outcome.PRIOR_REJECTED)
    for attempt, size in enumerate(population.sizes):
        _average(population, batch, count, size)
        for row in range(count):
            if is_open[row] and (attempt > 0 or len(population.sizes) == 1):
                sums, coarser = population.sums[row], population.coarser[row]
                agree = attempt == 0 or rules_agree(sums, coarser, population.with_variances)
                is_open[row] = not agree
    for row in range(count):
        if is_open[row]:
            fail(batch, row, Outcome.RAN_AWAY)
        if not population.with_variances:
            for variance in range(1, population.coarser.shape[1], 2):
                population.sums[row, variance] = 0
        derive_statistics(schedule, population.sums[row], batch.statistics[row], 0, statistics)
    return apply_rule(batch, rule, count, 0, statistics)


@compiled
def _give_up(population: Population, batch: Batch, row: int, outcome: Outcome) -> None:
    population.is_open[row] = False
    fail(batch, row, outcome)


@compiled
def _average(population: Population, batch: Batch, count: int, size: int) -> None:
    """The sums of each open proposal, by rules of this size."""
    grid, queue, sums, lane = population.grid, population.queue, population.sums, 0
    for row in range(count):
        if not population.is_open[row]:
            continue
        own = batch.proposals[row, PARAMETERS:]
        for index in range(population.coarser.shape[1]):
            population.coarser[row, index], sums[row, index] = sums[row, index], 0.0
        for condition in range(population.totals.shape[1]):
            population.totals[row, condition] = 0
        # Backwards, since a node's first cell may weigh less than 0, and no total may reach 0.
        for cell in range(count_cells(grid, size) - 1, -1, -1):
            if not population.is_open[row]:
                break
            conditions, weights = queue.conditions[lane], queue.weights[lane]
            weight = place_cell(grid, queue.schedule, own, size, cell, conditions, weights)
            queue.rows[lane], queue.matters[lane] = row, weight > _NEGLIGIBLE
            for index in range(len(own)):
                queue.batch.proposals[lane, PARAMETERS + index] = own[index]
            if weight != 0:
                lane += 1
            if lane == len(queue.rows):
                _solve_queue(population, batch, lane)
                lane = 0
    if lane:
        _solve_queue(population, batch, lane)


@compiled
def _solve_queue(population: Population, batch: Batch, count: int) -> None:
    queue = population.queue
    call_bound(queue.solve, count)
    for lane in range(count):
        row, outcome = queue.rows[lane], queue.batch.outcome[lane]
        if outcome == Outcome.ACCEPTED:
            _add_cell(queue, lane, population.totals[row], population.sums[row])
        elif outcome == Outcome.RAN_AWAY:
            _give_up(population, batch, row, Outcome.RAN_AWAY)
        elif queue.matters[lane]:
            _give_up(population, batch, row, Outcome.FAULTY)


@compiled
def _add_cell(queue: Queue, lane: int, totals: np.ndarray, sums: np.ndarray) -> None:
    """Update the weighted means and variances, in a form where no large terms cancel."""
    of_cell, schedule = queue.batch.statistics[lane], queue.schedule
    for stage in schedule.stages:
        weight = queue.weights[lane, stage.condition]
        if weight == 0:
            continue
        if stage.opens_condition:
            totals[stage.condition] += weight
        fraction = weight / totals[stage.condition]
        for mean in range(2 * stage.first_sample, 2 * stage.last_sample, 2):
            offset, variance = of_cell[mean] - sums[mean], mean + 1
            between = (1 - fraction) * offset * offset / schedule.cells_per_sample
            sums[mean] += fraction * offset
            sums[variance] += fraction * (of_cell[variance] + between - sums[variance])
