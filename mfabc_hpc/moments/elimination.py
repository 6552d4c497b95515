"""Gaussian elimination with partial pivoting, for compiled code that may not allocate."""

import numpy as np

from mfabc_hpc.compiler.inlining import compiled


@compiled
def factorise(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """In place. Most entries of a network's matrix are 0, and those cost little."""
    size = len(matrix)
    for k in range(size):
        best = k
        for row in range(k + 1, size):
            if abs(matrix[row, k]) > abs(matrix[best, k]):
                best = row
        pivots[k], end = best, k
        for column in range(k, size):
            matrix[k, column], matrix[best, column] = matrix[best, column], matrix[k, column]
            if matrix[k, column] != 0:
                end = column
        for row in range(k + 1, size):
            if matrix[row, k] != 0:
                factor = matrix[row, k] = matrix[row, k] / matrix[k, k]
                for column in range(k + 1, end + 1):
                    matrix[row, column] -= factor * matrix[k, column]


@compiled
def solve_factorised(matrix: np.ndarray, pivots: np.ndarray, vector: np.ndarray) -> None:
    """In place. A singular matrix gives infinities or NaN."""
    size = len(matrix)
    for k in range(size):
        known, vector[pivots[k]] = vector[pivots[k]], vector[k]
        vector[k] = known
        if known != 0:
            for row in range(k + 1, size):
                vector[row] -= matrix[row, k] * known
    for k in range(size - 1, -1, -1):
        total = vector[k]
        for column in range(k + 1, size):
            total -= matrix[k, column] * vector[column]
        vector[k] = total / matrix[k, k]
