"""Which data points make up a distance."""

from __future__ import annotations

import numpy as np

from mfabc_hpc.engine.schedule import distance_terms
from mfabc_hpc.samplers.target import Target

_MOST_LINES = 6


def describe_misfit(
    target: Target, position: np.ndarray, distance: float, screen_distance: float, key: int
) -> str:
    """Collective. The ensemble is simulated again from its key."""
    moments = target.moments(position[None], np.array([key]))[0]
    screen = f" (the screen's is {screen_distance:.3g})" if target.screen else ""
    return (
        f"The best distance was {distance:.3g}{screen}, at "
        f"{target.coordinates.describe(position)}. Its largest parts:\n"
        + largest_terms(target, moments)
    )


def largest_terms(target: Target, moments: np.ndarray) -> str:
    terms, lines = distance_terms(target.evaluator.schedule, moments), []
    for index in np.argsort(-terms, axis=None)[: min(_MOST_LINES, np.count_nonzero(terms))]:
        point, moment = divmod(int(index), 2)
        measured, name = target.problem.experiment.measurements[point], ("mean", "variance")[moment]
        lines.append(
            f"  {terms[point, moment]:8.3g}  the {name} of {measured.observable} at time "
            f"{measured.time:g}: measured {getattr(measured, name):.4g}, "
            f"simulated {moments[point, moment]:.4g}"
        )
    return "\n".join(lines)
