"""The master equation of a switch and its product X, for the law of X at two times together."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import linalg, stats

MOST = 70  # molecules
COUNTS = np.arange(MOST + 1)
SAME, ANY = np.eye(MOST + 1), np.eye(2)
OFF, ON = np.diag([1.0, 0]), np.diag([0, 1.0])
TURNING_ON, TURNING_OFF = np.eye(2, k=1), np.eye(2, k=-1)
DECAY = np.eye(MOST + 1, k=-1) * COUNTS[:, None]
HALVING = np.kron(ANY, stats.binom.pmf(COUNTS, COUNTS[:, None], 0.5))


def gaining(count):
    return np.eye(MOST + 1, k=count)


def bursting(mean):
    return stats.geom.pmf(COUNTS - COUNTS[:, None], 1 / mean)


def setting(count):
    return np.kron(ANY, np.tile(SAME[count], (MOST + 1, 1)))


@dataclass
class Gene:
    """`reactions(t)` lists the rate, the switch's move and X's move. A move is (from, to)."""

    reactions: object
    start: int
    period: float | None = None
    events: dict = field(default_factory=dict)
    longest_step: float = np.inf

    def joint_law(self, first, second):
        """P(X at the first time, X at the second), over the phases of division."""
        if self.period is None:
            return self._given([], first, second)
        kinks = {0, self.period, *(time % self.period for time in (first, second, *self.events))}
        nodes, weights = np.polynomial.legendre.leggauss(3)
        return sum(
            self._given(np.arange(a + (b - a) * (node + 1) / 2, second, self.period), first, second)
            * (weight * (b - a) / (2 * self.period))
            for a, b in pairwise(sorted(kinks))
            for node, weight in zip(nodes, weights, strict=True)
        )

    def _given(self, divisions, first, second):
        jumps = dict.fromkeys(divisions, HALVING) | self.events
        steps = np.linspace(0, second, int(second / self.longest_step) + 2)
        law = np.eye(2 * (MOST + 1))[[self.start]]
        for begin, end in pairwise(sorted({*steps, first, *jumps})):
            rates = sum(k * np.kron(*moves) for k, *moves in self.reactions((begin + end) / 2))
            law = law @ linalg.expm((rates - np.diag(rates.sum(axis=1))) * (end - begin))
            law = law @ jumps[end] if end in jumps else law
            if end == first:
                law = np.tile(SAME, 2) * law
        return law.reshape(MOST + 1, 2, MOST + 1).sum(axis=1)


def p_value(observed, chances):
    """Of Pearson's test, with the rare outcomes and those beyond the law in one class."""
    expected = chances * observed.sum()
    is_common = expected >= 20
    observed, expected = (
        np.append(each[is_common], observed.sum() - each[is_common].sum())
        for each in (observed, expected)
    )
    terms = (observed - expected) ** 2 / np.maximum(expected, 20)
    return stats.chi2.sf(terms.sum(), len(terms) - 1)
