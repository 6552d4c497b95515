"""Plain scalar numba loops, written by hand for each model: what the kernels are measured against.

Each simulates `ensembles` ensembles, takes their sums, and returns how many events that took.
"""

from __future__ import annotations

import math

import numpy as np
from numba import njit

Generator = np.random.Generator


@njit
def birth_death_ensemble(
    birth: float,
    death: float,
    x0: int,
    times: np.ndarray,
    n: int,
    random: Generator,
    sums: np.ndarray,
) -> int:
    events = 0
    for _ in range(n):
        x, t = x0, 0.0
        for k in range(len(times)):
            while x > 0:
                total = (birth + death) * x
                t += random.standard_exponential() / total
                if t > times[k]:
                    break
                x += 1 if random.random() * total < birth * x else -1
                events += 1
            t = times[k]
            sums[k, 0] += x
            sums[k, 1] += x * x
    return events


@njit
def birth_death(
    values: np.ndarray, times: np.ndarray, n: np.ndarray, ensembles: int, random: Generator
) -> tuple[int, np.ndarray]:
    sums = np.zeros((len(times), 2))
    cells = n[0] * ensembles
    events = birth_death_ensemble(values[0], values[1], int(values[2]), times, cells, random, sums)
    return events, sums[:, 0] / cells


@njit
def lacz(
    values: np.ndarray, times: np.ndarray, n: np.ndarray, ensembles: int, random: Generator
) -> tuple[int, np.ndarray]:
    k_on, k_off, transcription, decay = values
    events, sums = 0, np.zeros(len(times))
    for k in range(len(times)):
        for _ in range(n[k] * ensembles):
            on, rna, t = False, 0, 0.0
            while True:
                switch, make = (k_off, transcription) if on else (k_on, 0.0)
                total = switch + make + decay * rna
                t += random.standard_exponential() / total
                if t > times[k]:
                    break
                choice = random.random() * total
                if choice < make:
                    rna += 1
                elif choice < make + switch:
                    on = not on
                else:
                    rna -= 1
                events += 1
            sums[k] += rna
    return events, sums / (n * ensembles)


@njit
def induction(
    values: np.ndarray, times: np.ndarray, n: np.ndarray, ensembles: int, random: Generator
) -> tuple[int, np.ndarray]:
    k1, k2, alpha = values
    decay = max(k2 - math.log(2) / 50, 0.0)
    bursts, period = k1 / alpha, math.log(2) / (k2 - decay)
    events, sums, cells = 0, np.zeros(len(times)), n[0] * 100 * ensembles
    for _ in range(cells):
        rna, t, division = 0, 0.0, random.random() * period
        for k in range(len(times)):
            while True:
                total = bursts + decay * rna
                t += random.standard_exponential() / total
                if t > min(division, times[k]):
                    if division > times[k]:
                        break
                    t, rna = division, random.binomial(rna, 0.5)
                    division += period
                elif random.random() * total < bursts:
                    rna += random.geometric(1 / alpha)
                else:
                    rna -= 1
                events += 1
            t = times[k]
            sums[k] += rna
    return events, sums / cells


@njit
def algorithm_2(
    start: np.ndarray,
    factor: np.ndarray,
    times: np.ndarray,
    log_measured: np.ndarray,
    epsilon: float,
    steps: int,
    random: Generator,
) -> np.ndarray:
    """The paper's algorithm for the birth-death study, with the random walk `factor` × normal."""
    chain, state, sums, n = np.empty((steps, 3)), start.copy(), np.zeros((len(times), 2)), 100
    new = start.copy()
    for step in range(steps):
        new[:] = state
        for j in range(3):
            normal = random.standard_normal()
            for i in range(3):
                new[i] += factor[i, j] * normal
        birth, death, x0 = new[0], new[1], round(new[2])
        if 0 <= birth <= 0.5 and 0 <= death <= 0.5 and 0 < x0 <= 100:
            screen = 0.0
            for k in range(len(times)):
                screen += (math.log(x0) + (birth - death) * times[k] - log_measured[k, 0]) ** 2
            if screen <= epsilon:
                sums[:] = 0
                birth_death_ensemble(birth, death, x0, times, n, random, sums)
                distance = 0.0
                for k in range(len(times)):
                    mean = sums[k, 0] / n
                    variance = (sums[k, 1] - n * mean * mean) / (n - 1)
                    distance += (np.log(mean) - log_measured[k, 0]) ** 2
                    distance += (np.log(variance) - log_measured[k, 1]) ** 2
                if distance <= epsilon:
                    state[:] = new
        chain[step] = state
    return chain
