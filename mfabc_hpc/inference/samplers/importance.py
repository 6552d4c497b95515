"""Equally weighted draws from a density that particles have already explored, and its integral.

Importance sampling weighs the modes and the tails. Where a few draws take much of the weight, their
copies are then moved apart by Metropolis–Hastings.
"""

from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.weights import kish_size, resample
from mfabc_hpc.inference.samplers.mixture import Clusters
from mfabc_hpc.inference.samplers.tempering import Particles, Path

_BATCH, _MOST_BATCHES = 2000, 16
_MOST_SWEEPS, _REFIT_EVERY = 80, 8
_FROM_REGION = 0.25  # the share of the proposals that reach into the tails


class FinalDraws(NamedTuple):
    positions: np.ndarray
    effective: float  # how many independent draws they are worth
    log_integral: float
    integral_variance: float  # of that logarithm


def final_draws(
    path: Path, particles: np.ndarray, region: Clusters, count: int, random: np.random.Generator
) -> FinalDraws:
    """From the end of `path`. `region` follows a widened copy of it."""
    proposal = path.clusters(particles).with_some(region, _FROM_REGION)
    weighing = path._replace(log_base=proposal.log_density)
    positions, densities, logs = particles[:0], np.zeros(0), np.zeros(0)
    for _ in range(_MOST_BATCHES):
        drawn = weighing.begin(proposal.draw(random, max(count, _BATCH)))
        positions = np.concatenate([positions, drawn.positions])
        densities = np.concatenate([densities, drawn.log_target])
        logs = np.concatenate([logs, drawn.gaps])
        weights = np.exp(logs - logs.max())
        if (weighted_size := kish_size(weights)) >= max(2 * count, _BATCH):
            break
    # A few draws would be too few to show how far they have moved.
    rows = random.permutation(resample(weights, max(count, _BATCH), random.random()))
    cloud = Particles(positions[rows], np.zeros(len(rows)), densities[rows], heat=1.0)
    effective = _move_apart(path, cloud, proposal, weighted_size, random)
    log_integral = float(logs.max() + np.log(weights.mean()))
    return FinalDraws(cloud.positions[:count], effective, log_integral, 1 / weighted_size)


def _move_apart(
    path: Path, cloud: Particles, proposal: Clusters, size: float, random: np.random.Generator
) -> float:
    """Returns the effective size. The error of the start fades as the draws forget it."""
    start, count, effective = cloud.positions.copy(), len(cloud.positions), size
    if size >= count:
        return count
    flat = path._replace(log_base=lambda positions: np.zeros(len(positions)))
    for sweep in range(_MOST_SWEEPS):
        if sweep % _REFIT_EVERY == 0:
            clusters = path.clusters(cloud.positions).with_some(proposal, 0.5)
        flat.sweep(cloud, clusters, random)
        apart = np.square(cloud.positions - start).mean(axis=0) / (2 * start.var(axis=0) + 1e-300)
        memory = max(0.0, 1 - apart.min()) ** 2
        effective = 1 / (memory / size + (1 - memory) / count)
        if effective >= 0.8 * count:
            break
    return effective
