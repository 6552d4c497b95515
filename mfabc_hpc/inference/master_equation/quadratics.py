"""Quadratic approximations to log-likelihoods, and their integrals over normal effects.

A quadratic in offsets δ is a symmetric matrix Q, with the value −½·[δ, 1]ᵀ·Q·[δ, 1]. So its upper
block is the information, and its last column is minus the gradient. The two axes of Q come first
in an array, and any others after them.
"""

import numpy as np


def from_scores(
    terms: np.ndarray, scores: np.ndarray, weights: np.ndarray, step: float
) -> np.ndarray:
    """The quadratic for each row, with the scatter of the cells' scores for its information.

    Args:
        terms: The log-likelihoods, as (row, cell).
        scores: Their slopes, as (row, offset, cell).
        weights: How many cells each stands for.
        step: That of the forward differences which gave the slopes.
    """
    gradient = scores @ weights
    centred = scores - gradient[..., None] / weights.sum()
    found = np.empty((scores.shape[1] + 1, scores.shape[1] + 1, len(scores)))
    found[:-1, :-1] = ((centred * weights) @ centred.transpose(0, 2, 1)).T
    # The differences' bias would act as a slope along a direction that the cells leave free.
    gradient += step / 2 * found[:-1, :-1].diagonal()
    # Few cells, or cells that are all alike, show too little scatter. A log-likelihood that falls
    # as the exponential of an offset, as that of zeros does, is as curved as it is steep.
    factors = 1 / (np.linalg.norm(gradient, axis=1) + 1e-300) + 1 / weights.sum() ** 2
    found[:-1, :-1] += gradient.T * (gradient.T * factors)[:, None]
    found[-1, :-1] = found[:-1, -1] = -gradient.T
    found[-1, -1] = -2 * terms @ weights
    return found


def height(quadratics: np.ndarray) -> np.ndarray:
    """The value at δ = 0."""
    return -quadratics[-1, -1] / 2


def about(quadratics: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The same functions, of the offsets from a new origin. That has a first axis for them."""
    found = quadratics.copy()
    found[-1] += (found[:-1] * origin[:, None]).sum(axis=0)
    found[:, -1] += (found[:, :-1] * origin).sum(axis=1)
    return found


def integrated(quadratics: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The log of the mean likelihood, where independent normal effects are added to the offsets.

    `variances` has a first axis for the offsets, and the rest broadcast.
    """
    for axis, variance in enumerate(variances):
        if np.any(variance):
            column = quadratics[axis]
            widening = 1 + variance * np.maximum(column[axis], 0)
            quadratics = quadratics - column * (column[:, None] * (variance / widening))
            quadratics[-1, -1] += np.log(widening)
    return quadratics


def log_integral(quadratics: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The `height` of `integrated`, for a third of the work."""
    volume = 0.0
    for variance in variances:
        column, diagonal, quadratics = quadratics[0, 1:], quadratics[0, 0], quadratics[1:, 1:]
        if np.any(variance):
            widening = 1 + variance * np.maximum(diagonal, 0)
            quadratics = quadratics - column * (column[:, None] * (variance / widening))
            volume = volume + np.log(widening)
    return height(quadratics) - volume / 2
