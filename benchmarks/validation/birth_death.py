"""Data and posteriors of the birth-death study, from the process's exact transition law.

A table has a row for each time, with its mean, variance and n. The same cells are tracked through
all the times. A point is λ, ν and x0, where x0 is rounded.
"""

import itertools
from functools import partial

import numpy as np
from scipy import special, stats

from benchmarks.validation.importance import Reference, importance_sample, moments_of, summarised

NAMES, TRUTH = ("lambda", "nu", "x0"), np.array([0.1, 0.08, 5])
# λ - ν is known far better than either rate, so the first proposal is narrow in it.
FIRST_COVARIANCE = np.array([[9e-4, 9e-4, 0], [9e-4, 1e-3, 0], [0, 0, 2]])
PROPOSALS = {0.1: 150_000, 1: 40_000, 2: 40_000}  # by ε, for some thousands of effective draws
ENSEMBLES, NEAREST = 100_000, 4_000  # of the regression
LARGEST_EXPONENT = 15  # of growth, past which no ensemble can fit, and counts would overflow
GRID_STEP, CHUNK = 5e-4, 10_000


def ensembles(points: np.ndarray, table: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The sample means and variances of an experiment at each point, as (point, time, 2).

    In any interval, an individual's line dies out, or else has a geometric size (Kendall, 1948).
    """
    found = []
    for chunk in np.split(points, range(CHUNK, len(points), CHUNK)):
        birth, death, first = chunk.T[..., None]
        counts, moments = np.tile(first.round().astype(int), int(table[0, 3])), []
        for interval in np.diff(table[:, 0], prepend=0):
            span = interval * special.exprel((birth - death) * interval)
            counts = random.binomial(counts, 1 - death * span / (1 + birth * span))
            counts += random.poisson(random.gamma(counts, birth * span))
            moments.append([counts.mean(axis=1), counts.var(axis=1, ddof=1)])
        found.append(np.moveaxis(moments, -1, 0))
    return np.concatenate(found)


def draw_table(design: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """New data at the true rates, with the times and the n of another table."""
    (moments,) = ensembles(TRUTH[None], design, random)
    return np.column_stack([design[:, 0], moments, design[:, 3]])


def abc(
    table: np.ndarray, bounds: np.ndarray, epsilon: float, random: np.random.Generator
) -> dict[str, Reference]:
    """The targets of the paper's Algorithm 1 and, with the screen, of its Algorithm 2."""

    def log_acceptance(points: np.ndarray) -> np.ndarray:
        distances = np.full(len(points), np.inf)
        is_tame = (points[:, 0] - points[:, 1]) * table[-1, 0] < LARGEST_EXPONENT
        with np.errstate(divide="ignore"):
            misses = np.log(ensembles(points[is_tame], table, random) / table[:, 1:3])
        distances[is_tame] = (misses**2).sum(axis=(1, 2))
        return np.where(distances <= epsilon, 0, -np.inf)

    bounds = bounds + np.outer([-0.5, 0.5], [0, 0, 1])
    points, weights = importance_sample(
        log_acceptance, bounds, TRUTH, FIRST_COVARIANCE, PROPOSALS[epsilon], random
    )
    birth, death, first = points[:, 0], points[:, 1], points[:, 2].round()
    means = first[:, None] * np.exp(np.outer(birth - death, table[:, 0]))
    passes = (np.log(means / table[:, 1]) ** 2).sum(axis=1) <= epsilon
    of_draws = partial(summarised, dict(zip(NAMES, (birth, death, first), strict=True)))
    screened = of_draws(weights * passes) | {"screen_miss_rate": weights[~passes].sum()}
    return {f"abc@{epsilon}": of_draws(weights), f"mean_first@{epsilon}": screened}


def likelihoods(table: np.ndarray, bounds: np.ndarray) -> dict[str, Reference]:
    """The posteriors under the paper's likelihood on a grid, with its Jacobian and without."""
    rates = (np.arange(low + GRID_STEP / 2, high, GRID_STEP) for low, high in bounds.T[:2])
    grid = np.reshape(np.meshgrid(*rates, TRUTH[2] + np.arange(-2, 3)), (3, -1))
    birth, death, first = grid = grid[:, abs(grid[0] - grid[1]) < 0.1]
    published, jacobian = 0, 0
    for time, mean, variance, n in table:
        expected = first * np.exp((birth - death) * time)
        spread = expected * (birth + death) * time * special.exprel((birth - death) * time)
        published += stats.norm.logpdf(mean, expected, np.sqrt(spread / n))
        published += stats.chi2.logpdf(variance * (n - 1) / spread, n - 1)
        jacobian += np.log((n - 1) / spread)
    forms = {"likelihood": published + jacobian, "likelihood_as_published": published}
    return {
        form: {name: moments_of(grid[k], special.softmax(logs)) for k, name in enumerate(NAMES)}
        for form, logs in forms.items()
    }


def given_moments(
    table: np.ndarray, centre: Reference, first: int, random: np.random.Generator
) -> Reference:
    """The true posterior of λ and of the growth rate λ - ν, given the means and variances.

    Points are drawn evenly from a box that reaches 4 sd about ABC's posterior, `centre`. A
    regression predicts them from their ensembles. Those whose predictions lie nearest to the data's
    are kept, and a local linear regression takes out what is left of the difference (Fearnhead and
    Prangle, 2012; Beaumont, Zhang and Balding, 2002). The first time's mean leaves no doubt of x0,
    so that is held at `first`.
    """
    middle, reach = centre["lambda"]["mean"], 4 * centre["lambda"]["sd"]
    birth = random.uniform(middle - reach, middle + reach, ENSEMBLES)
    growth = middle - centre["nu"]["mean"] + random.uniform(-0.015, 0.015, ENSEMBLES)
    simulated = ensembles(
        np.column_stack([birth, birth - growth, np.full(ENSEMBLES, first)]), table, random
    )
    offsets = np.log(simulated / table[:, 1:3]).reshape(ENSEMBLES, -1).T
    products = [a * b for a, b in itertools.combinations_with_replacement(offsets, 2)]
    terms = np.column_stack([np.ones(ENSEMBLES), *offsets, *products])
    targets = np.column_stack([birth, growth])
    slopes = np.linalg.lstsq(terms, targets)[0]
    apart = terms[:, 1:] @ slopes[1:] / targets.std(axis=0)  # the data's offsets are all zero
    near = np.argsort((apart**2).sum(axis=1))[:NEAREST]
    linear, targets = terms[near, : 1 + len(offsets)], targets[near]
    adjusted = targets - linear[:, 1:] @ np.linalg.lstsq(linear, targets)[0][1:]
    return summarised({"lambda": adjusted[:, 0], "growth": adjusted[:, 1]}, np.ones(NEAREST))


def references(
    table: np.ndarray, bounds: np.ndarray, random: np.random.Generator
) -> dict[str, Reference]:
    found = likelihoods(table, bounds)
    for epsilon in PROPOSALS:
        found |= abc(table, bounds, epsilon, random)
    centre, first = found[f"abc@{min(PROPOSALS)}"], round(found["likelihood"]["x0"]["mean"])
    return found | {"moments": given_moments(table, centre, first, random)}
