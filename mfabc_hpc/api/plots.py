"""The plots that a user calls. Each gives a matplotlib figure, and leaves pyplot alone."""

import io
import os
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mfabc_hpc.api.predict import Predicted
from mfabc_hpc.api.simulated import Simulated
from mfabc_hpc.data.problem import Overrides, Problem
from mfabc_hpc.errors import InputError
from mfabc_hpc.report.figures.bands import draw_bands_over_time, draw_fit
from mfabc_hpc.report.figures.posteriors import draw_pairs, draw_posterior, variables_of
from mfabc_hpc.report.figures.simulation import Course, draw_simulation
from mfabc_hpc.report.figures.style import house_style
from mfabc_hpc.results.draws import RunOrFolder, caveat_of, opened, sample_of
from mfabc_hpc.results.pooling import densities, pool_run
from mfabc_hpc.results.summary import own_summaries
from mfabc_hpc.runtime.progress import Reporter
from mfabc_hpc.runtime.storage.files import make_folder, write_atomically

_FORMATS = (".png", ".pdf", ".svg")


def plot_prior_predictive(
    problem: Problem | str | os.PathLike[str], overrides: Overrides = (), *, quiet: bool = False
) -> Figure:
    """Draw the data over what the priors imply. Data beyond the bands call for other priors.

    Args:
        problem: A `Problem`, or a run file.
        overrides: New values for the run file's keys, as for `load_problem`.
        quiet: Show no progress.

    Returns:
        A matplotlib figure, with a panel for each fitted series under each condition.

    Raises:
        InputError: The run file or its data are wrong, or the model cannot be simulated.
    """
    from mfabc_hpc.readers.run_file.problem import load_problem
    from mfabc_hpc.results.bands import prior_bands

    with Reporter(not quiet):
        implied = prior_bands(load_problem(problem, overrides))
    caption = " ".join(["The data over what the priors imply.", *implied.notes])
    with house_style():
        drawing = draw_bands_over_time("prior", caption, implied, only_measured=True)
        return drawing.captioned(implied.caveat)


def plot_simulation(simulated: Simulated, *, cells: bool | None = None) -> Figure:
    """Draw a simulation's mean and spread over time.

    Args:
        simulated: What `simulate` returned.
        cells: Whether to draw some single cells, and histograms. By default they are drawn if the
            simulation kept its cells.

    Returns:
        A matplotlib figure, with panels for each observable under each condition.

    Raises:
        InputError: `simulated` is something else, or cells are asked for and it kept none.
    """
    _expect(simulated, Simulated, "simulate")
    if cells and simulated.cells is None:
        raise InputError("cells: this simulation kept none; call simulate(..., cells=True)")
    conditions, names = simulated.conditions or ("",), simulated.observables
    shape = len(conditions), len(simulated.times), -1, len(names)
    kept = None if simulated.cells is None or cells is False else simulated.cells.reshape(shape)
    mean, variance = (each.reshape(shape)[:, :, 0] for each in (simulated.mean, simulated.variance))

    def course(condition: int, observable: int) -> Course:
        own = np.s_[condition, ..., observable]
        cells = None if kept is None else kept[own]
        return Course(names[observable], conditions[condition], mean[own], variance[own], cells)

    courses = [[course(c, o) for c in range(len(conditions))] for o in range(len(names))]
    with house_style():
        drawing = draw_simulation(simulated.times, courses, simulated.n, simulated.is_tracked)
        return drawing.captioned()


def plot_fit(run: RunOrFolder, *, quiet: bool = False) -> Figure:
    """Draw the data over the posterior's predictive bands, which are simulated for this.

    Args:
        run: A `Run`, or its folder.
        quiet: Show no progress.

    Returns:
        A matplotlib figure, with a panel for each fitted series under each condition.

    Raises:
        InputError: The run cannot be read, or has no draws after burn-in yet.
    """
    from mfabc_hpc.results.bands import FIT_DRAWS, fitted_bands

    run = opened(run)
    draws = sample_of([run], FIT_DRAWS, run.problem.seed)
    with Reporter(not quiet):
        bands = fitted_bands(run.problem, draws)
    with house_style():
        return draw_fit(bands).captioned(f"{caveat_of(run)} {bands.caveat}")


def plot_posterior(run: RunOrFolder, *, pairs: bool = False) -> Figure:
    """Draw the posterior of each parameter over its prior, and that of each derived value.

    Args:
        run: A `Run`, or its folder.
        pairs: Draw the joint posterior of each pair of the first six in their place.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: The run cannot be read, or has no draws after burn-in yet.
    """
    run = opened(run)
    pooled, summaries = pool_run(run), own_summaries(run)
    with house_style():
        if pairs:
            return draw_pairs(pooled, summaries).captioned(caveat_of(run))
        drawing = draw_posterior(variables_of(pooled), densities(pooled, summaries), summaries)
        return drawing.captioned(caveat_of(run))


def plot_prediction(prediction: Predicted) -> Figure:
    """Draw predictive bands, with the data where there are any.

    Args:
        prediction: What `predict` returned.

    Returns:
        A matplotlib figure. The bands are ribbons from 12 times on, and otherwise bars.

    Raises:
        InputError: `prediction` is something else.
    """
    _expect(prediction, Predicted, "predict")
    with house_style():
        drawing = draw_bands_over_time("prediction", " ".join(prediction.notes), prediction)
        return drawing.captioned(prediction.caveat)


def check_figure_path(path: str | os.PathLike[str]) -> None:
    """Refuse a format that cannot be written, before any work is done."""
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(f"{path}: a figure's name must end in .png, .pdf or .svg")


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a command's figure, in the format that its name gives."""
    check_figure_path(path)
    path, image = Path(path), io.BytesIO()
    with house_style():
        figure.savefig(image, format=path.suffix[1:].lower())
    make_folder(path.parent)
    write_atomically(path.resolve(), image.getvalue())


def _expect(given: object, kind: type, maker: str) -> None:
    if not isinstance(given, kind):
        raise InputError(f"expected what {maker} returns, not a {type(given).__name__}")
