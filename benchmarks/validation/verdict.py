"""Measure the fit's test: how often it rejects a true model, and how often it catches a shift.

    python -m benchmarks.validation.verdict [TRUE SHIFTED]   # how many data sets for each case

The model is immigration and death, with both rates fitted. Each data set goes through the whole of
`reduce`'s search and test, from draws that lie off the truth and are as wide as ABC's. In place of
Gillespie's algorithm, experiments come from the exact law: cells are dealt to counts by multinomial
draws. In the bursty case, the counts at each time are negative binomial.
"""

import sys
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from mfabc_hpc.data.experiment import Design, Experiment, Point, Statistic
from mfabc_hpc.data.problem import Problem, Settings
from mfabc_hpc.model.formula import Symbol
from mfabc_hpc.model.network import Network
from mfabc_hpc.results.best_fit import BestFitTest, SearchBox

TRUTH = np.log([3.0, 0.5])
BOX = SearchBox(np.log([0.1, 0.01]), np.log([30.0, 10.0]), np.zeros(2, bool), np.array([2.0, 2.3]))
REPLICATES = 600  # the fewer of the two numbers that `reduce` takes
TIMES = (0.5, 1, 1.5, 2, 3, 4, 6, 8)
SHIFT = 6


@dataclass(frozen=True)
class Case:
    name: str
    design: Design
    n: tuple[int, ...]  # at each time, or one for all
    times: tuple[float, ...] = TIMES
    burst: float = 0.0  # the variance is 1 + burst times the mean
    discrepancy: float = 0.0  # the sd of an error in each logarithm

    @property
    def sizes(self) -> np.ndarray:
        return np.resize(self.n, len(self.times))

    def means(self, position: np.ndarray, times: np.ndarray) -> np.ndarray:
        birth, death = np.exp(position)
        return birth / death * -np.expm1(-death * times)

    def simulate(self, random: np.random.Generator, positions: np.ndarray) -> np.ndarray:
        unique, owners = np.unique(positions, axis=0, return_inverse=True)
        found = np.empty((len(positions), 2 * len(self.times)))
        draw = self._tracked if self.design == "tracked" else self._snapshot
        for index, position in enumerate(unique):
            sums, squares = draw(random, position, np.count_nonzero(owners == index))
            variances = (squares - sums**2 / self.sizes) / (self.sizes - 1)
            found[owners == index] = np.dstack([sums / self.sizes, variances]).reshape(
                len(sums), -1
            )
        return found

    def _snapshot(self, random: np.random.Generator, position: np.ndarray, count: int) -> tuple:
        means = self.means(position, np.array(self.times))[:, None]
        counts = np.arange(means.max() + 6 * np.sqrt(means.max() + 1) + 15 * self.burst) * 1.0
        if self.burst:
            chances = stats.nbinom.pmf(counts, means / self.burst, 1 / (1 + self.burst))
        else:
            chances = np.exp(counts * np.log(means) - means - special.gammaln(counts + 1))
        chances /= chances.sum(axis=1, keepdims=True)
        cells = random.multinomial(self.sizes, chances, (count, len(means)))
        return cells @ counts, cells @ counts**2

    def _tracked(self, random: np.random.Generator, position: np.ndarray, count: int) -> tuple:
        """Molecules are independent: each is in one cell, and is there for a span of the times."""
        n, times = self.n[0], np.array(self.times)
        born = self.means(position, np.diff(times, prepend=0))
        alive = np.triu(born[:, None] * np.exp(-np.exp(position[1]) * (times - times[:, None])))
        first, last = np.triu_indices(len(times))
        rates = (alive - np.pad(alive[:, 1:], ((0, 0), (0, 1))))[first, last]
        totals = random.poisson(n * rates, (count, len(rates)))
        offsets = np.repeat(np.arange(count) * n, totals.sum(axis=1))
        cells = offsets + random.integers(n, size=len(offsets))
        spans, size = np.repeat(np.tile(np.arange(len(rates)), count), totals.ravel()), count * n
        changes = np.bincount(first[spans] * size + cells, minlength=(len(times) + 1) * size)
        changes -= np.bincount((last[spans] + 1) * size + cells, minlength=len(changes))
        counts = changes.reshape(-1, count, n)[:-1].cumsum(axis=0)
        return counts.sum(axis=2).T, np.square(counts).sum(axis=2).T


class LargeTracked(Case):
    """Too costly to draw cell by cell, so its sums are normal, with the exact covariances."""

    def _tracked(self, random: np.random.Generator, position: np.ndarray, count: int) -> tuple:
        n, times = self.n[0], np.array(self.times)
        means = self.means(position, times)
        lags = np.abs(times - times[:, None])
        shared = np.minimum.outer(means, means) * np.exp(-np.exp(position[1]) * lags)
        covariance = np.block([[shared, shared], [shared, shared + 2 * shared**2]]) / n
        draws = random.multivariate_normal(np.tile(means, 2), covariance, count, method="cholesky")
        mean, variance = np.split(draws, 2, axis=1)
        return n * mean, (n - 1) * variance + n * mean**2


CASES = (
    Case("Snapshot, n = 10", "snapshot", (10,)),
    Case("Snapshot, n = 300", "snapshot", (300,)),
    Case("Snapshot, n = 20,000, one rare point", "snapshot", (20_000,), (1e-4, *TIMES[1:])),
    Case("Snapshot, n from 10 to 20,000", "snapshot", (10, 20_000, 300, 20_000)),
    Case("Snapshot, bursty, n = 30", "snapshot", (30,), burst=5),
    Case("Tracked, n = 10", "tracked", (10,)),
    Case("Tracked, n = 50", "tracked", (50,)),
    LargeTracked("Tracked, n = 20,000", "tracked", (20_000,)),
    Case("Snapshot, n = 1,000, discrepancy 0.2", "snapshot", (1000,), discrepancy=0.2),
)


def judged(case: Case, data: np.ndarray, random: np.random.Generator) -> tuple[float, int]:
    """The tail probability, and the number of experiments that it took."""
    labels = [
        Statistic(Point(time, "X", int(n)), kind)
        for time, n in zip(case.times, case.sizes, strict=True)
        for kind in ("mean", "variance")
    ]
    pairs = zip(labels, data, strict=True)
    statistics = tuple(replace(label, measured=x if x > 1e-12 else None) for label, x in pairs)
    experiment = Experiment({"X": Symbol("X")}, statistics, case.design)
    problem = Problem(Network({}, ()), (), experiment, Settings(), seed=1)
    draws = TRUTH + random.normal(0, 0.1, 2) + random.normal(0, 0.2, (20, 2))
    counts = []

    def simulate(positions: np.ndarray) -> np.ndarray:
        counts.append(len(positions))
        found = case.simulate(random, positions)
        return found * random.lognormal(0, case.discrepancy, found.shape)

    check = BestFitTest(problem, simulate, BOX, draws).run(REPLICATES, lambda: draws[0]).check
    assert check
    return check.tail_probability, sum(counts)


def measure(case: Case, repeats: int, shifts: int) -> str:
    """Each mean is shifted in turn: upwards and, where it stays positive, downwards."""
    random, size = np.random.default_rng(CASES.index(case)), len(case.times)
    errors = np.sqrt(case.means(TRUTH, np.array(case.times)) * (1 + case.burst) / case.sizes)
    datasets = case.simulate(random, np.tile(TRUTH, (repeats + shifts, 1)))
    if case.discrepancy:
        datasets *= random.lognormal(0, case.discrepancy, datasets.shape)
    tails, costs = np.array([judged(case, data, random) for data in datasets[:repeats]]).T
    caught: list[list[bool]] = [[] for _ in range(size)]
    for number, data in enumerate(datasets[repeats:]):
        time = number % size
        goes_down = number // size % 2 and data[2 * time] > SHIFT * errors[time]
        shift = -SHIFT if goes_down else SHIFT
        if case.discrepancy:
            error = np.hypot(case.discrepancy, errors[time] / data[2 * time])
            data[2 * time] *= np.exp(shift * error)
        else:
            data[2 * time] += shift * errors[time]
        caught[time].append(judged(case, data, random)[0] < 0.01)
    levels = " | ".join(f"{np.mean(tails < level):.1%}" for level in (0.01, 0.05, 0.2))
    missed = {
        f"{case.times[i]:.2g}": own.count(False) for i, own in enumerate(caught) if not all(own)
    }
    power = np.concatenate(caught).mean()
    return f"| {case.name} | {levels} | {costs.mean():,.0f} | {power:.1%} | {missed or ''} |"


if __name__ == "__main__":
    print("| Case | Below 0.01 | 0.05 | 0.2 | Experiments | Shifts caught | Misses, by time |")
    counts = [int(count) for count in sys.argv[1:]] or [100, 64]
    for each in CASES:
        print(measure(each, *counts), flush=True)
