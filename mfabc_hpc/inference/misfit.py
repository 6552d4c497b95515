"""Which data points make up a distance."""

from __future__ import annotations

import numpy as np

from mfabc_hpc.inference.target import Target
from mfabc_hpc.simulation.schedule import distance_terms

_MOST_LINES = 8


def describe_misfit(
    target: Target,
    position: np.ndarray,
    distance: float,
    screen_distance: float,
    key: int,
    opening: str = "The best distance was",
) -> str:
    """Collective. The ensemble is simulated again from its key."""
    moments = target.moments(position[None], np.array([key]))[0]
    terms = distance_terms(target.evaluator.schedule, moments)
    screen = f" (the screen's is {screen_distance:.3g})" if target.screen else ""
    where = target.coordinates.describe(position)
    lines = [f"{opening} {distance:.3g}{screen}, at {where}. Its largest parts:"]
    for index in np.argsort(-terms, axis=None)[: min(_MOST_LINES, np.count_nonzero(terms))]:
        point, moment = divmod(int(index), 2)
        measurement, name = (
            target.problem.experiment.measurements[point],
            ("mean", "variance")[moment],
        )
        lines.append(
            f"  {terms[point, moment]:8.3g}  the {name} of {measurement.observable} at time "
            f"{measurement.time:g}: measured {getattr(measurement, name):.4g}, "
            f"simulated {moments[point, moment]:.4g}"
        )
    return "\n".join(lines)
