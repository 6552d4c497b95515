"""Weighted cells that stand for a population, under every condition at once.

The values that need quadrature take every combination of their Gauss nodes. Where a cell's mean is
linear in a value, the population's needs only that value's mean. The variance needs a quadratic's
average, which is exactly the sum of what each value adds at two nodes while the rest stay at their
means.
"""

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.native import call_address, compiled
from mfabc_hpc.engines.codegen.scalar import ScalarFunction, write_functions
from mfabc_hpc.engines.moments.cell_roles import CellRoles
from mfabc_hpc.engines.schedule import Schedule, join_condition
from mfabc_hpc.model.distributions import Family, Requirement, all_met

ROWS = 3  # the nodes, their weights, and room to work
_MOST_SWEEPS = 60
MOST_NODES = 48
_TOLERANCE = 1e-3  # of the coarser of two rules. The finer one is used
_VALUE = np.dtype([("family", "i8"), ("is_linear", "i8")])
_RULE = np.dtype([("first", "f8"), ("last", "f8"), ("nodes", "i8")])


class Grid(NamedTuple):
    """The rules of the drawn values. The first two are the addresses of generated functions."""

    arguments: int
    is_valid: int
    values: np.ndarray
    dimensions: int
    varied: int  # how many linear values take their two nodes
    parameters: np.ndarray  # those of a model of one cell
    results: np.ndarray  # a value's two arguments, and whether they are valid
    rules: np.ndarray  # (condition, value, row, node)
    rules_for: np.ndarray  # (condition, value): what each was last worked out for


def make_grid(roles: CellRoles, conditions: int, requirements: list[Requirement]) -> Grid:
    parameters, drawn = roles.given_cell.parameters, roles.model.network.extrinsic_noise
    cases, values = [], []
    for name, distribution in drawn.items():
        arguments, is_valid = distribution.arguments, all_met(distribution.requirements(name))
        cases.append(list(enumerate([arguments[0], arguments[-1], is_valid])))
        family, is_linear = distribution.family, name in roles.linear
        # Only two moments of a linear value matter, and the gamma's rule keeps those exactly.
        values.append(
            (Family.GAMMA if is_linear and family is Family.LOG_NORMAL else family, is_linear)
        )
    functions = {
        "arguments": ScalarFunction(cases),
        "is_valid": ScalarFunction([], returns=all_met(requirements)),
    }
    address_of = machine.load(
        f"grid {parameters} {functions}", lambda: write_functions(parameters, (), functions)
    )
    return Grid(
        address_of("arguments"),
        address_of("is_valid"),
        np.array(values, _VALUE),
        dimensions=len(roles.dimensions),
        varied=len(roles.linear) if roles.with_variances else 0,
        parameters=np.zeros(len(parameters)),
        results=np.zeros(3),
        rules=np.zeros((conditions, len(drawn), ROWS, MOST_NODES if roles.dimensions else 2)),
        rules_for=np.zeros((conditions, len(drawn)), _RULE),
    )


@compiled
def admits(grid: Grid, schedule: Schedule, own: np.ndarray) -> bool:
    """Whether a proposal meets the requirements under every condition."""
    for condition in range(len(schedule.conditions)):
        join_condition(schedule, condition, own, grid.parameters)
        if not call_address(grid.is_valid, (grid.parameters, grid.results, grid.results, 0)):
            return False
    return True


@compiled
def count_cells(grid: Grid, size: int) -> int:
    return size**grid.dimensions * (1 + 2 * grid.varied)


@compiled
def place_cell(
    grid: Grid, schedule: Schedule, own: np.ndarray, size: int, cell: int, conditions: np.ndarray,
    weights: np.ndarray,
) -> float:  # fmt: skip
    """Write a cell's values in the last columns of `conditions`, and its weight under each.

    Returns the size of its largest weight. A value whose arguments are not valid is NaN.
    """
    heaviest, count = 0.0, len(grid.values)
    for condition in range(len(schedule.conditions)):
        join_condition(schedule, condition, own, grid.parameters)
        digits, turn = divmod(cell, 1 + 2 * grid.varied)
        weight = 1.0 if turn else 1.0 - grid.varied
        for index, value in enumerate(grid.values):
            if not value.is_linear:
                nodes, (digits, node) = size, divmod(digits, size)
            else:
                nodes, node = (2, turn - 1) if turn in (1, 2) else (1, 0)
                turn -= 2
            drawn, own_weight = _node(grid, condition, index, nodes, node)
            grid.parameters[index - count] = conditions[condition, index - count] = drawn
            weight *= own_weight
        weights[condition], heaviest = weight, max(heaviest, abs(weight))
    return heaviest


@compiled
def rules_agree(sums: np.ndarray, coarser: np.ndarray, with_variances: int) -> bool:
    """Whether a coarser rule gave nearly the same means and variances."""
    for index in range(0, len(coarser), 2):
        mean, variance = sums[index], sums[index + 1]
        # A mean near 0 is judged by how much cells differ, but the screen takes its logarithm.
        scale = max(abs(mean), math.sqrt(abs(variance)) * (1 if with_variances else 1e-3))
        if not abs(mean - coarser[index]) <= _TOLERANCE * scale:
            return False
        allowed = _TOLERANCE * variance + 1e-20 * mean * mean
        if with_variances and not abs(variance - coarser[index + 1]) <= allowed:
            return False
    return True


@compiled
def _node(grid: Grid, condition: int, index: int, size: int, node: int) -> tuple[float, float]:
    """A node of one value's rule, and its weight, given the values before it."""
    call_address(grid.arguments, (grid.parameters, grid.results, grid.results, index))
    if not grid.results[2]:
        return math.nan, 1.0
    first, last, known = grid.results[0], grid.results[1], grid.rules_for[condition, index]
    rule = grid.rules[condition, index]
    if known.first != first or known.last != last or known.nodes != size:
        known.first, known.last, known.nodes = first, last, size
        fill_rule(grid.values[index].family, first, last, size, rule)
    return rule[0, node], rule[1, node]


@compiled
def fill_rule(family: int, first: float, last: float, size: int, rule: np.ndarray) -> None:
    """Gauss's rule for a distribution with these arguments (Golub and Welsch, Math Comp 23:221).

    The nodes are the eigenvalues of the tridiagonal matrix that gives the recurrence of its
    orthogonal polynomials, and the weights are the squares of the eigenvectors' first entries. The
    matrix is that of the standardised variable, so a tiny variance costs no digits. A log-normal's
    rule is that of its logarithm. A node that is not needed weighs 0.
    """
    nodes, weights, beside = rule[0], rule[1], rule[2]
    mean, sd = _mean_and_sd(family, first, last)
    for k in range(size):
        nodes[k], square = _recurrence(family, first, last, sd, k) if sd > 0 else (0.0, 0.0)
        beside[k] = math.sqrt(square) if k < size - 1 else 0.0
        weights[k] = 1.0 if k == 0 else 0.0
    _diagonalise(nodes, beside, weights, size)
    for k in range(size):
        node = mean + sd * nodes[k] if weights[k] != 0 else mean
        weights[k] = weights[k] ** 2
        if family == Family.LOG_NORMAL:
            node = first * math.exp(node)
        elif family >= Family.POISSON and abs(node - np.rint(node)) < 1e-12 * sd:
            node = np.rint(node)
        nodes[k] = node if family in (Family.NORMAL, Family.UNIFORM) else max(node, 0.0)


@compiled
def _mean_and_sd(family: int, first: float, last: float) -> tuple[float, float]:
    if family == Family.GAMMA:
        return first, first * last
    if family == Family.LOG_NORMAL:
        return -math.log1p(last * last) / 2, math.sqrt(math.log1p(last * last))
    if family == Family.UNIFORM:
        return (first + last) / 2, (last - first) / math.sqrt(12)
    if family == Family.POISSON:
        return first, math.sqrt(first)
    if family == Family.BINOMIAL:
        return first * last, math.sqrt(first * last * (1 - last))
    return first, last


@compiled
def _recurrence(family: int, first: float, last: float, sd: float, k: int) -> tuple[float, float]:
    """Entry k of the diagonal, and the square of the one to its right."""
    order = k + 1.0
    if family == Family.GAMMA:  # Laguerre
        return 2 * k * last, order * (1 + k * last * last)
    if family == Family.UNIFORM:  # Legendre
        return 0.0, 3 * order * order / (4 * order * order - 1)
    if family == Family.POISSON:  # Charlier
        return k / sd, order
    if family == Family.BINOMIAL:  # Krawtchouk
        return k * (1 - 2 * last) / sd, order * max(np.rint(first) - k, 0.0) / first
    return 0.0, order  # Hermite


@compiled
def _diagonalise(diagonal: np.ndarray, beside: np.ndarray, top: np.ndarray, size: int) -> None:
    """Find the eigenvalues by QR steps with Wilkinson's shift. `top` is the eigenvectors' row 0."""
    for end in range(size - 1, 0, -1):
        for _ in range(_MOST_SWEEPS):
            start = end
            while start > 0 and abs(beside[start - 1]) > 1e-16 * (1 + abs(diagonal[start])):
                start -= 1
            if start == end:
                break
            half, corner = (diagonal[end - 1] - diagonal[end]) / 2, beside[end - 1] ** 2
            root = math.copysign(math.sqrt(half * half + corner), half)
            _sweep(diagonal, beside, top, start, end, diagonal[end] - corner / (half + root))


@compiled
def _sweep(
    diagonal: np.ndarray, beside: np.ndarray, top: np.ndarray, start: int, end: int, shift: float
) -> None:
    """Rotate neighbouring rows and columns, to chase the shift's bulge off the block's end."""
    kept, bulge = diagonal[start] - shift, beside[start]
    for k in range(start, end):
        length = math.sqrt(kept * kept + bulge * bulge)
        cosine, sine = kept / length, bulge / length
        if k > start:
            beside[k - 1] = length
        gap = sine * (diagonal[k + 1] - diagonal[k]) + 2 * cosine * beside[k]
        diagonal[k], diagonal[k + 1] = diagonal[k] + sine * gap, diagonal[k + 1] - sine * gap
        kept = beside[k] = cosine * gap - beside[k]
        if k + 1 < end:
            bulge, beside[k + 1] = sine * beside[k + 1], cosine * beside[k + 1]
        top[k], top[k + 1] = (
            cosine * top[k] + sine * top[k + 1],
            cosine * top[k + 1] - sine * top[k],
        )
