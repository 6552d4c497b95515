"""Every random stream there is. Each is keyed by what it is for, never by rank, lane or batch."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """The streams that come from a run's seed. A value that was released never changes."""

    CHAINS = 1
    START_UP = 2
    DRAWS = 3
    PILOT = 4
    SIMULATE = 5
    PREDICT = 6
    POOLING = 7
    BEST_FIT = 8
    MOMENT_ANNEALING = 9
    EMULATION = 10
    STATIONARITY = 14
    CALIBRATION = 20


class PredictiveStream(IntEnum):
    """The streams that come from `Purpose.PREDICT`, beside its own for the best fit's ensembles."""

    FIT_TEST = 1
    LEAST_SQUARES = 2
    COST_TRIAL = 3
    POSTERIOR_BANDS = 4
    RESAMPLING = 5
    PRIOR_BANDS = 6
    FIGURES = 7


class StepStream(IntEnum):
    """The streams that come from the key of one step of a chain."""

    METROPOLIS = 0
    LEAK = 1
    MOVE = 2
    NORMALS = 3
    ENSEMBLE = 4
    FIRST_TAIL = 5
    SECOND_TAIL = 6


class CellStream(IntEnum):
    """The streams that come from the key of an ensemble's stage. Those from 0 on are trajectories'.

    Each gives a key for every distribution, which gives one for every cell.
    """

    EXTRINSIC_NOISE = -2
    OBSERVATION_NOISE = -3
    BURN_IN = -4  # in place of the stage's key, for the trajectories before a steady start
    LEAVES = -5


def generator(seed: int, purpose: Purpose, *counters: int) -> np.random.Generator:
    """A numpy stream, for work that is done a generation at a time."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, *counters)))


def draw_keys(random: np.random.Generator, count: int) -> np.ndarray:
    """Keys for the streams of compiled code."""
    return random.integers(0, 2**63, count)
