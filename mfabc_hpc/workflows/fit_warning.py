"""A finished run's warning of a gross misfit. It draws from a stream of its own."""

from functools import partial
from pathlib import Path

import numpy as np

from mfabc_hpc.analysis.fit_wording import describe_gross_misfit
from mfabc_hpc.analysis.judging import Judge
from mfabc_hpc.analysis.least_squares import SearchBox
from mfabc_hpc.errors import MfabcError
from mfabc_hpc.problem.streams import Purpose, draw_keys, generator
from mfabc_hpc.samplers.coordinates import Coordinates
from mfabc_hpc.samplers.target import Target
from mfabc_hpc.storage.loading import load_run
from mfabc_hpc.workflows.targets import simulating

_MOST_READ, _DRAWS = 20_000, 200


def misfit_warnings(target: Target, folder: Path) -> list[str]:
    """Collective. One leader does the algebra, whose last digits may differ between nodes."""
    if not target.score.checks_by_experiments:
        return []
    with simulating("checking the fit", target):
        return target.spread(lambda: _warnings(target, folder) if target.teams.share(1) else [])[0]


def search_box(coordinates: Coordinates) -> SearchBox:
    axes = coordinates.axes
    return SearchBox(axes["lower"], axes["upper"], coordinates.is_integer, coordinates.prior_widths)


def simulate_at(target: Target, random: np.random.Generator, positions: np.ndarray) -> np.ndarray:
    """For a team's leader."""
    values = target.coordinates.values(positions)
    return target.score.experiments(values, draw_keys(random, len(values)))


def _warnings(target: Target, folder: Path) -> list[str]:
    problem, run = target.problem, load_run(folder)
    random = generator(problem.seed, Purpose.PREDICT, 3)
    draws = np.column_stack([own.ravel() for own in run.posterior(_MOST_READ).values()])
    if not len(draws):
        return []
    weights = run.weights(_MOST_READ)
    chances = None if weights is None else weights.ravel() / weights.sum()
    positions = target.coordinates.of_values(random.choice(draws, _DRAWS, p=chances).astype(float))
    simulate, box = partial(simulate_at, target, random), search_box(target.coordinates)
    try:
        misfit = Judge(problem, simulate, box, positions).gross_misfit()
    except (MfabcError, np.linalg.LinAlgError) as error:  # which must not cost a finished run
        return [f"The fit was not checked: {error}"]
    return [describe_gross_misfit(problem.experiment, *misfit)] if misfit else []
