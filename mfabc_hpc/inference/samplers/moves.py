"""The moves of MCMC, which learn from all the chains in windows of the burn-in.

`adaptive` mixes random walks of several sizes with independent draws, all shaped like the
posterior. It favours the moves that gave the most squared jump for each evaluation, whatever their
acceptance rate. `isotropic` is the paper's kernel: one size, tuned to an acceptance rate.
"""

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.samplers.steps import EVALUATED, JUMPED, PROPOSED, TAKEN, Moves

_WALKS = np.array([12, 5, 2.4, 1.5, 0.9, 0.5, 0.25, 0.1, 0.03])
_ADAPTIVE_SCALES = np.array([*_WALKS, -1.0, -1.3])
MOVE_COUNT = len(_ADAPTIVE_SCALES)
_IS_WALK = _ADAPTIVE_SCALES > 0
_MOST_INDEPENDENT = 0.8  # the walks bring a chain back from a tail that the draws miss
_COST_OF_PROPOSING = 0.1  # beside an evaluation

_ISOTROPIC_SCALES = 0.5 ** np.arange(-3.0, MOVE_COUNT - 3)
_SMALLEST_INTEGER_STEP = 0.15  # in posterior sds; at a rate's step size an integer never moves
_LEAST_INTEGER_SD = 0.3  # about that of a coordinate which is always rounded to one value
_SHORTEST_WINDOW = 25  # steps; each later window ends half as far again from the start


class Window(NamedTuple):
    """The totals of all the chains, over one window of the burn-in."""

    steps: int
    sums: np.ndarray
    products: np.ndarray
    totals: np.ndarray


def window_ends(burn_in: int) -> list[int]:
    """The steps after which the moves adapt."""
    ends = [burn_in] if burn_in else []
    while ends and ends[-1] > _SHORTEST_WINDOW:
        ends.append(ends[-1] * 2 // 3)
    return ends[::-1]


def first_moves(coordinates: Coordinates, starts: np.ndarray, isotropic: bool) -> Moves:
    """Moves shaped like the scatter of the chains' first positions."""
    centre, weights = starts.mean(axis=0), np.ones(MOVE_COUNT)
    covariance = scatter_about(centre, starts)
    sds = np.sqrt(covariance.diagonal())
    sds = np.where(sds > 1e-12 * abs(centre), sds, 0.01 * coordinates.prior_widths)
    sds = np.where(coordinates.is_integer, np.maximum(sds, _LEAST_INTEGER_SD), sds)
    covariance += np.diag(sds**2) * len(centre) / len(starts)
    if isotropic:
        return _isotropic(coordinates, centre, 0.3 * sds.min(), sds, weights)
    return Moves(_cumulative(weights), _ADAPTIVE_SCALES, centre, cholesky_factor(covariance))


def adapt(moves: Moves, window: Window, is_last: bool, is_noisy: bool) -> Moves:
    """The next moves: shaped like the window's draws, and mixed by how far each has jumped."""
    proposed, evaluated, taken, jumped = window.totals.T[[PROPOSED, EVALUATED, TAKEN, JUMPED]]
    worth = jumped / (evaluated + _COST_OF_PROPOSING * proposed + 1)
    worth *= taken / (taken + 5)  # one lucky jump proves nothing
    best_walk = int(worth[_IS_WALK].argmax()) if taken[_IS_WALK].any() else len(_WALKS) // 2

    # The old shape stands in for a few draws, at the size that worked. Where noise makes every
    # step unlikely, a rare small one is no sign that large ones are worse.
    has_worked = taken[best_walk] > 0.1 * proposed[best_walk] or not is_noisy
    size = min(1, 2 * _WALKS[best_walk]) if has_worked else 1
    centre, seen = _moments(moves, window)
    old = np.einsum("ik,jk->ij", moves.factor, moves.factor) * size**2
    explored = np.minimum(taken, jumped).sum()  # steps too small to explore say little
    trust = explored / (explored + 2 * len(centre) + 2)
    factor = cholesky_factor(trust * seen + (1 - trust) * old)

    weights = (worth / worth.max()) ** 4 if worth.any() else _IS_WALK.astype(float)
    weights[best_walk] = max(
        weights[best_walk], (1 / _MOST_INDEPENDENT - 1) * weights[~_IS_WALK].sum()
    )
    # A short window says little, so every move keeps a share.
    exploring = 1 / (1 + taken.sum() / 50) if is_last else 0.4
    weights = (1 - exploring) * weights / weights.sum() + exploring / MOVE_COUNT
    return Moves(_cumulative(weights), moves.scales, centre, factor)


def tune_isotropic(
    coordinates: Coordinates, moves: Moves, window: Window, wanted: float, is_last: bool
) -> tuple[Moves, float]:
    """The next moves, and the rate that it aims at. Burn-in tries a ladder of sizes at once."""
    proposed, taken = window.totals[:, PROPOSED], window.totals[:, TAKEN]
    reachable = taken[-3:].sum() / max(1, proposed[-3:].sum())
    # Close under the reachable rate, the step would shrink to nothing.
    aim = wanted if reachable >= 1.25 * wanted else reachable / 2
    rates = np.maximum.accumulate(taken / np.maximum(proposed, 1)) + 1e-9 * np.arange(MOVE_COUNT)
    scale = math.exp(np.interp(aim, rates, np.log(moves.scales))) if aim else moves.scales[-1]
    centre, seen = _moments(moves, window)
    size = scale * moves.factor.diagonal().min()
    weights = moves.scales == 1 if is_last else np.ones(MOVE_COUNT)
    return _isotropic(coordinates, centre, size, np.sqrt(seen.diagonal().clip(0)), weights), aim


def _isotropic(
    coordinates: Coordinates, centre: np.ndarray, size: float, sds: np.ndarray, weights: np.ndarray
) -> Moves:
    least = _SMALLEST_INTEGER_STEP * np.maximum(sds, _LEAST_INTEGER_SD)
    # Where all are integers, the step is tuned to them already.
    has_least = coordinates.is_integer & ~coordinates.is_integer.all()
    sizes = np.maximum(size, np.where(has_least, least, 1e-100))
    return Moves(_cumulative(weights), _ISOTROPIC_SCALES, centre, np.diag(sizes))


def _moments(moves: Moves, window: Window) -> tuple[np.ndarray, np.ndarray]:
    shift = window.sums / window.steps
    return moves.centre + shift, window.products / window.steps - np.outer(shift, shift)


def scatter_about(
    centre: np.ndarray, cloud: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """The mean outer product of the offsets. BLAS is avoided, as its sums depend on its threads."""
    offsets = cloud - centre
    shares = np.full(len(cloud), 1 / len(cloud)) if weights is None else weights / weights.sum()
    return np.einsum("n,ni,nj->ij", shares, offsets, offsets)


def cholesky_factor(covariance: np.ndarray) -> np.ndarray:
    """The Cholesky factor, with a little added to the diagonal so that there always is one."""
    return np.linalg.cholesky(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-200))


def _cumulative(weights: np.ndarray) -> np.ndarray:
    totals = np.cumsum(weights, dtype=float)
    return totals / totals[-1]
