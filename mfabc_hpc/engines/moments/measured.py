"""The expected statistics of samples whose cells each have their own measured values.

A cell's mean and variance are smooth in its values. So they are solved at Chebyshev's nodes over
the range of those, and each sample averages the interpolating polynomial over its own cells. That
gives it a weight for each node. Finer rules are tried until two in a row agree.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from mfabc_hpc.engines.batch import PARAMETERS, Batch, Rule, apply_rule, begin, fail
from mfabc_hpc.engines.codegen.native import Bound, call_bound, compiled
from mfabc_hpc.engines.moments.cell_roles import CellRoles, GivenCell
from mfabc_hpc.engines.moments.engine import LoneEngine
from mfabc_hpc.engines.moments.quadrature import rules_agree
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import Schedule, derive_statistics, make_sums, of_sums
from mfabc_hpc.model.model import Model

_SIZES = (3, 5, 10, 20, 40)  # nodes for each value
_FEW_NODES, _MANY_NODES = 125, 1600  # in all, for the screen and for the variances
_FEW_DISTINCT = 12  # so few kinds of cell are each solved by themselves
_WIDE = 30.0  # values whose extremes have a greater ratio are interpolated in their logarithm


class _Average(NamedTuple):
    """The work of averaging. From `is_open` on, there is a row for each proposal."""

    solve: Bound
    cells: Batch  # of the engine for one cell, whose statistics are its sums
    nodes: np.ndarray  # (node, value), for one rule after another
    ends: np.ndarray  # of each rule's nodes, after a first 0
    weights: np.ndarray  # (node, sample)
    with_variances: int
    open_rows: np.ndarray
    is_open: np.ndarray  # whether it needs another rule
    totals: np.ndarray  # (proposal, sample): a first mean, offsets, their squares, and variances
    sums: np.ndarray
    coarser: np.ndarray  # the means and variances of the rule before


class MeasuredEngine(LoneEngine):
    """`make_engine` gives the engine of a model and a schedule that have no measured values."""

    def __init__(
        self,
        model: Model,
        schedule: Schedule,
        rule: Rule,
        with_variances: bool,
        make_engine: Callable[[Model, Schedule], LoneEngine],
    ) -> None:
        super().__init__(model, schedule)
        self._cell = cell = make_engine(_given_values(model, schedule), of_sums(schedule))
        nodes, weights = zip(*_rules(CellRoles(model, with_variances), schedule), strict=True)
        capacity, samples = len(self.batch.loss), len(schedule.samples)
        average = _Average(
            cell.evaluate,
            cell.batch,
            np.ascontiguousarray(np.vstack(nodes)),
            np.cumsum([0, *map(len, nodes)]),
            np.ascontiguousarray(np.vstack(weights)),
            int(with_variances),
            open_rows=np.zeros(capacity, np.int64),
            is_open=np.zeros(capacity, bool),
            totals=np.zeros((capacity, samples, 4)),
            sums=np.tile(make_sums(schedule), (capacity, 1)),
            coarser=np.zeros((capacity, 2 * samples)),
        )
        self._nodes = average.nodes
        self.evaluate = Bound(_evaluate, average, schedule, self.batch, rule(self.batch))

    def explain_fault(self, row: int) -> str:
        own = self.batch.proposals[row, PARAMETERS:]
        for node in self._nodes:
            if np.isnan(self._cell.losses(np.append(own, node)[None])[0]):
                break
        return self._cell.explain_fault(0)


def _given_values(model: Model, schedule: Schedule) -> GivenCell:
    """The model of one cell, whose measured values follow a proposal's among its parameters."""
    names, own = model.network.measured_values, len(model.parameters) - schedule.conditions.shape[1]
    drawn = {name: each for name, each in model.network.extrinsic_noise.items() if not each.column}
    return GivenCell(
        replace(model.network, extrinsic_noise=drawn),
        (*model.parameters[:own], *names, *model.parameters[own:]),
        model.observables,
        tuple(names),
        conditions=model.conditions,
    )


def _rules(roles: CellRoles, schedule: Schedule) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rules to try: each one's nodes as (node, value), and its weights as (node, sample)."""
    values, names = schedule.measured, roles.model.network.measured_values
    distinct, kinds = np.unique(values.T, axis=0, return_inverse=True)
    if len(distinct) <= _FEW_DISTINCT:
        return [(distinct, _averaged(schedule, [np.eye(len(distinct))[kinds.ravel()]]))]
    most = _MANY_NODES if roles.with_variances else _FEW_NODES
    sizes = [size for size in _SIZES if size ** len(names) <= most]
    if names.keys() <= roles.linear:
        sizes = [3 if roles.with_variances else 2]
    elif names.keys() & roles.abrupt:
        sizes = sizes[-1:]
    rules = []
    for size in sizes:
        pairs = zip(values, names, strict=True)
        axes = [_interpolation(own, size, name in roles.linear) for own, name in pairs]
        nodes = np.array(list(product(*(nodes for nodes, _ in axes))))
        rules.append((nodes, _averaged(schedule, [basis for _, basis in axes])))
    return rules


def _interpolation(values: np.ndarray, size: int, is_linear: bool) -> tuple[np.ndarray, np.ndarray]:
    """Nodes over the range of these values, and each node's Lagrange polynomial at each value."""
    is_wide = not is_linear and 0 < _WIDE * values.min() < values.max()
    scaled = np.log(values) if is_wide else values
    middle, half = (scaled.max() + scaled.min()) / 2, np.ptp(scaled) / 2
    if half == 0:
        return values[:1], np.ones((len(values), 1))
    roots = chebpts1(size)
    at_roots, at_values = (chebvander(x, size - 1) for x in (roots, (scaled - middle) / half))
    basis = (2 * np.einsum("ik,jk->ij", at_values, at_roots) - 1) / size
    return np.exp(middle + half * roots) if is_wide else middle + half * roots, basis


def _averaged(schedule: Schedule, bases: list[np.ndarray]) -> np.ndarray:
    """Each sample's mean of the products of the bases, which are by (measured cell, node)."""

    @cache
    def weights(first: int, donors: int, n: int, first_flag: int) -> np.ndarray:
        times_taken = np.bincount(np.arange(n) % donors, minlength=donors)
        if first_flag >= 0:
            times_taken = schedule.is_member[first_flag : first_flag + donors]
        axes = "abc"[: len(bases)]
        own = (basis[first : first + donors] for basis in bases)
        return np.einsum(f"i,i{',i'.join(axes)}->{axes}", times_taken / n, *own).ravel()

    return np.column_stack(
        [
            weights(stage["first_donor"], stage["donors"], sample["n"], sample["first_flag"])
            for stage in schedule.stages
            for sample in schedule.samples[stage["first_sample"] : stage["last_sample"]]
        ]
    )


@compiled
def _evaluate(average: _Average, schedule: Schedule, batch: Batch, rule: Bound, count: int) -> int:
    statistics, is_open, rules = batch.statistics.shape[1], average.is_open, len(average.ends) - 1
    begin(batch, count)
    for row in range(count):
        is_open[row] = True
    for attempt in range(rules):
        _solve_nodes(average, batch, count, average.ends[attempt], average.ends[attempt + 1])
        for row in range(count):
            if is_open[row]:
                _combine(average, schedule, batch, row)
                sums, coarser = average.sums[row], average.coarser[row]
                agree = attempt > 0 and rules_agree(sums, coarser, average.with_variances)
                is_open[row] = rules > 1 and not agree
    for row in range(count):
        if is_open[row]:
            fail(batch, row, Outcome.RAN_AWAY)
        derive_statistics(schedule, average.sums[row], batch.statistics[row], 0, statistics)
    return apply_rule(batch, rule, count, 0, statistics)


@compiled
def _solve_nodes(average: _Average, batch: Batch, count: int, first: int, last: int) -> None:
    """Add up the totals of each open proposal, over the nodes from `first` up to `last`."""
    cells, rows, opened, nodes = average.cells, average.open_rows, 0, last - first
    own = batch.proposals.shape[1]
    for row in range(count):
        if average.is_open[row]:
            rows[opened], opened = row, opened + 1
    for done in range(0, opened * nodes, len(cells.loss)):
        size = min(len(cells.loss), opened * nodes - done)
        for cell in range(size):
            row, node = rows[(done + cell) // nodes], first + (done + cell) % nodes
            for column in range(PARAMETERS, own):
                cells.proposals[cell, column] = batch.proposals[row, column]
            for value in range(average.nodes.shape[1]):
                cells.proposals[cell, own + value] = average.nodes[node, value]
        call_bound(average.solve, size)
        for cell in range(size):
            row, node = rows[(done + cell) // nodes], first + (done + cell) % nodes
            if cells.outcome[cell] == Outcome.ACCEPTED:
                weights = average.weights[node]
                _add_cell(cells.statistics[cell], weights, average.totals[row], node == first)
            else:
                average.is_open[row] = False
                fail(batch, row, cells.outcome[cell])


@compiled
def _add_cell(sums: np.ndarray, weights: np.ndarray, totals: np.ndarray, is_first: bool) -> None:
    """Means count from the first cell's, so that no large terms cancel."""
    for sample in range(len(weights)):
        own, mean, weight = totals[sample], sums[2 * sample], weights[sample]
        if is_first:
            own[0], own[1], own[2], own[3] = mean, 0.0, 0.0, 0.0
        own[1] += weight * (mean - own[0])
        own[2] += weight * (mean - own[0]) ** 2
        own[3] += weight * sums[2 * sample + 1]


@compiled
def _combine(average: _Average, schedule: Schedule, batch: Batch, row: int) -> None:
    """The expected sample variance is the cells' mean variance, plus that of their means."""
    sums, coarser = average.sums[row], average.coarser[row]
    for sample in range(len(schedule.samples)):
        own, n, mean = average.totals[row, sample], schedule.samples[sample].n, 2 * sample
        coarser[mean], coarser[mean + 1] = sums[mean], sums[mean + 1]
        between = max(own[2] - own[1] ** 2, 0.0) * n / (n - 1) if average.with_variances else 0.0
        sums[mean], sums[mean + 1] = own[0] + own[1], own[3] + between
        batch.explained[row, sample] = between / sums[mean + 1] if between > 0 else 0.0
