"""Gauss's quadrature rule for each distribution (Golub and Welsch, Math Comp 23:221, 1969).

The nodes are the eigenvalues of the tridiagonal matrix that gives the recurrence of its orthogonal
polynomials, and the weights are the squares of the eigenvectors' first entries. The matrix is that
of the standardised variable, so a tiny spread costs no digits. A log-normal's rule is that of its
logarithm.
"""

import math

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.problem.distributions import Family

ROWS = 3  # the nodes, their weights, and room to work
_MOST_SWEEPS = 60


@compiled
def fill_rule(family: int, first: float, last: float, size: int, rule: np.ndarray) -> None:
    """`first` and `last` are the distribution's arguments. A node that is not needed weighs 0."""
    nodes, weights, beside = rule[0], rule[1], rule[2]
    mean, sd = _mean_and_sd(family, first, last)
    for k in range(size):
        nodes[k], square = _recurrence(family, first, last, sd, k) if sd > 0 else (0.0, 0.0)
        beside[k], weights[k] = math.sqrt(square) if k < size - 1 else 0.0, 1.0 * (k == 0)
    _diagonalise(nodes, beside, weights, size)
    for k in range(size):
        node, weights[k] = mean + sd * nodes[k] * (weights[k] != 0), weights[k] ** 2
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
    """By QR steps with Wilkinson's shift. `top` is the first row of the eigenvectors' matrix."""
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
