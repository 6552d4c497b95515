"""The simulator that the samplers are given: the direct method, written out for each model.

Each function takes a point of the prior, repeats the experiment, and fills `counts`, which is
(time, cell). It gives up, and returns False, after five times the events of an ensemble that fits.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numba import njit

from benchmarks.speed.peers.fitting import Task

Generator = np.random.Generator
Simulator = Callable[[np.ndarray], np.ndarray]  # from a point to the statistics of one ensemble
GENE_EVENTS, BIRTH_DEATH_EVENTS = 750_000, 25_000
RUNAWAY = 12.0  # for each statistic: far from all data, yet finite, as the samplers need
FLOOR = 1e-4  # keeps the logarithm of a zero finite


@njit(cache=True, fastmath=True, error_model="numpy")
def two_state(point: np.ndarray, times: np.ndarray, random: Generator, counts: np.ndarray) -> bool:
    k_on, k_off, transcription, decay = 10**point
    events = 0
    for k, until in enumerate(times):
        for cell in range(counts.shape[1]):
            on, rna, t = False, 0, 0.0
            while True:
                switch, make = (k_off, transcription) if on else (k_on, 0.0)
                total = switch + make + decay * rna
                t += random.standard_exponential() / total
                if t > until:
                    break
                choice = random.random() * total
                if choice < switch:
                    on = not on
                else:
                    rna += 1 if choice < switch + make else -1
                events += 1
            if events > GENE_EVENTS:
                return False
            counts[k, cell] = rna
    return True


@njit(cache=True, fastmath=True, error_model="numpy")
def repressed(point: np.ndarray, times: np.ndarray, random: Generator, counts: np.ndarray) -> bool:
    rate, threshold, decay = 10**point
    # Looking a propensity up takes a division out of each step.
    bursts = rate / (1 + (np.arange(512) / threshold) ** 2)
    events = 0
    for k, until in enumerate(times):
        for cell in range(counts.shape[1]):
            protein, t = 0, 0.0
            while True:
                total = bursts[protein] + decay * protein
                t += random.standard_exponential() / total
                if t > until:
                    break
                protein += 3 if random.random() * total < bursts[protein] else -1
                events += 1
                if events > GENE_EVENTS or protein >= len(bursts):
                    return False
            counts[k, cell] = protein
    return True


@njit(cache=True, fastmath=True, error_model="numpy")
def birth_death(
    point: np.ndarray, times: np.ndarray, random: Generator, counts: np.ndarray
) -> bool:
    """The first count is a rounded continuous coordinate, so that it can move with the rates."""
    birth, death, first = point
    events = 0
    for cell in range(counts.shape[1]):
        x, t = int(first + 0.5), 0.0
        for k, until in enumerate(times):
            while x > 0:
                t += random.standard_exponential() / ((birth + death) * x)
                if t > until:
                    break
                x += 1 if random.random() * (birth + death) < birth else -1
                events += 1
                if events > BIRTH_DEATH_EVENTS:
                    return False
            counts[k, cell], t = x, until
    return True


@njit(cache=True, fastmath=True)
def log_moments(counts: np.ndarray) -> np.ndarray:
    logs, n = np.empty(2 * len(counts)), counts.shape[1]
    for k, row in enumerate(counts):
        logs[2 * k] = np.log(max(row.mean(), FLOOR))
        logs[2 * k + 1] = np.log(max(row.var() * n / (n - 1), FLOOR))
    return logs


def simulator(task: Task, seed: int) -> Simulator:
    model = {"two_state": two_state, "repressed": repressed, "birth_death": birth_death}[task.model]
    times, random = np.array(task.times, float), np.random.default_rng(seed)
    counts = np.empty((len(times), task.n))

    def simulate(point: np.ndarray) -> np.ndarray:
        if model(point, times, random, counts):
            return log_moments(counts)
        return RUNAWAY + random.random(len(task.observed))  # equal values would have no scale

    return simulate


def warm_up(task: Task) -> None:
    simulator(task, 0)(np.add(task.lower, task.upper) / 2)
    log_moments(np.ones((1, 2)))
