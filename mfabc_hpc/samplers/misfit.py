"""Which data points make up a distance."""

import numpy as np

from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.samplers.search import Starts
from mfabc_hpc.samplers.target import Target
from mfabc_hpc.statistics.distance import distance_of

_MOST_LINES = 6


def describe_misfit(target: Target, best: Starts) -> str:
    """Collective. `best` is one row, whose ensemble is simulated again from its key."""
    simulated = target.statistics(best.position[None], best.key[None])[0]
    screen = f" (the screen's is {best.screen_loss:.3g})" if target.score.screen else ""
    return (
        f"The best distance was {best.loss:.3g}{screen}, at "
        f"{target.coordinates.describe(best.position)}. Its largest parts:\n"
        + largest_terms(target.problem, simulated)
    )


def largest_terms(problem: Problem, simulated: np.ndarray) -> str:
    terms, statistics = distance_of(problem).terms(simulated), problem.experiment.statistics
    return "\n".join(
        f"  {terms[index]:8.3g}  the {statistics[index]}: measured "
        f"{statistics[index].measured:.4g}, simulated {simulated[index]:.4g}"
        for index in np.argsort(-terms)[: min(_MOST_LINES, np.count_nonzero(terms))]
    )
