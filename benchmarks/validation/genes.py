"""Three of `init`'s genes, with a plain simulator and their exact laws. None of it uses mfabc.

Every cell starts with no RNA, and with its gene off. Arrays of rates have a first axis for the
gene's parameters, and their other axes broadcast with the times.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np


class Gene(ABC):
    """`ranges` bound each parameter's true value, and `synthesis` names the rate of making RNA."""

    ranges: ClassVar[dict[str, tuple[float, float]]]
    synthesis = "synthesis"

    @abstractmethod
    def moments(self, rates: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the count."""

    @abstractmethod
    def generating_function(
        self, rates: np.ndarray, times: np.ndarray, u: np.ndarray
    ) -> np.ndarray:
        """The expected value of (1 + u)^count."""

    @abstractmethod
    def propensities(self, rates: np.ndarray, is_on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of making RNA, and of the gene's switching."""

    def molecules_made(self, rates: np.ndarray, random: np.random.Generator) -> np.ndarray | int:
        return 1

    def distribution(self, rates: np.ndarray, times: np.ndarray, size: int) -> np.ndarray:
        """The chance of each count below `size`, on a last axis. Larger counts must be rare."""
        roots = np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
        values = self.generating_function(rates[..., None], times[..., None], roots - 1)
        return np.fft.irfft(values, size)

    def simulate(
        self, rates: np.ndarray, times: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """Counts by the direct method, for (parameter, cell) rates at (time, cell) times."""
        cells = rates.shape[1]
        is_on, rna, now = np.zeros(cells, bool), np.zeros(cells, int), np.zeros(cells)
        counts = []
        for ends in times:
            while (active := np.flatnonzero(now < ends)).size:
                own = rates[:, active]
                making, switching = self.propensities(own, is_on[active])
                total = making + switching + own[-1] * rna[active]
                now[active] = np.minimum(now[active] + random.exponential(1 / total), ends[active])
                fires, choice = now[active] < ends[active], random.uniform(0, total)
                makes, decays = choice < making, choice >= making + switching
                rna[active] += np.select(
                    [fires & makes, fires & decays], [self.molecules_made(own, random), -1]
                )
                is_on[active] ^= fires & ~makes & ~decays
            counts.append(rna.copy())
        return np.array(counts)


class Constitutive(Gene):
    ranges: ClassVar = {"synthesis": (10, 40), "decay": (0.3, 0.8)}

    def moments(self, rates, times):
        synthesis, decay = rates
        mean = synthesis * _convolved(times, 0, decay)
        return mean, mean

    def generating_function(self, rates, times, u):
        return np.exp(u * self.moments(rates, times)[0])

    def propensities(self, rates, is_on):
        return rates[0], np.zeros(len(is_on))


class Bursty(Gene):
    """A burst is geometric on 1, 2, ..."""

    ranges: ClassVar = {"burst_rate": (1.5, 5), "burst_size": (3, 8), "decay": (0.3, 0.8)}
    synthesis = "burst_rate"

    def moments(self, rates, times):
        rate, size, decay = rates
        mean = rate * size * _convolved(times, 0, decay)
        return mean, mean + 2 * rate * size * (size - 1) * _convolved(times, 0, 2 * decay)

    def generating_function(self, rates, times, u):
        rate, size, decay = rates
        logs = np.log(1 - (size - 1) * u * np.exp(-decay * times)) - np.log(1 - (size - 1) * u)
        return np.exp(rate * size / ((size - 1) * decay) * logs)

    def propensities(self, rates, is_on):
        return rates[0], np.zeros(len(is_on))

    def molecules_made(self, rates, random):
        return random.geometric(np.minimum(1 / rates[1], 1))


class TwoState(Gene):
    ranges: ClassVar = {
        "k_on": (0.3, 0.8),
        "k_off": (0.4, 1.2),
        "synthesis": (20, 50),
        "decay": (0.3, 0.8),
    }
    _SPANS = 48  # over each of which a molecule's chance of survival is held at its mean

    def moments(self, rates, times):
        k_on, k_off, synthesis, decay = rates
        switching = k_on + k_off
        mean = synthesis * k_on * _convolved(times, 0, switching, decay)
        shared = (0, switching, switching + decay, 2 * decay)
        pairs = _convolved(times, *shared) + k_on * _convolved(times, *shared, decay)
        return mean, 2 * synthesis**2 * k_on * pairs + mean - mean**2

    def generating_function(self, rates, times, u):
        """The backward equation, solved span by span in the molecules' age."""
        k_on, k_off, synthesis, decay = rates
        span = times / self._SPANS
        up, down = k_on * span, k_off * span
        from_off = from_on = 1.0
        for step in range(self._SPANS):
            made = u * synthesis * np.exp(-decay * span * step) * _convolved(span, 0, decay)
            # The exponential of [[-up, up], [down, made - down]], by Sylvester's formula.
            gap = np.sqrt((made - down + up) ** 2 + 4 * up * down)
            low = (made - down - up - gap) / 2
            base = np.exp(low)
            slope = (np.exp(low + gap) - base) / gap
            from_off, from_on = (
                base * from_off + slope * (up * from_on - (up + low) * from_off),
                base * from_on + slope * (down * from_off + (made - down - low) * from_on),
            )
        return from_off

    def propensities(self, rates, is_on):
        k_on, k_off, synthesis, _ = rates
        return np.where(is_on, synthesis, 0), np.where(is_on, k_off, k_on)


def _convolved(times: np.ndarray, *rates: np.ndarray | float) -> np.ndarray:
    """The convolution of exp(-rate · time) over rates that all differ."""
    total = 0.0
    for place, rate in enumerate(rates):
        term = np.exp(-rate * times)
        for other in rates[:place] + rates[place + 1 :]:
            term = term / (other - rate)
        total = total + term
    return total


GENES = {"constitutive": Constitutive(), "bursty": Bursty(), "two-state": TwoState()}
