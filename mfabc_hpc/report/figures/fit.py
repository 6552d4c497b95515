"""The data beside simulations: example trajectories, and the predictive check."""

import math
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfabc_hpc.analysis.predictive import (
    FitCheck,
    Prediction,
    predictive_bands,
)
from mfabc_hpc.problem.experiment import Experiment
from mfabc_hpc.report.figures.style import (
    COLOURS,
    PAGE_WIDTH,
    Drawing,
    first_of,
    new_figure,
    set_ticks,
    short,
)

MOST_ROWS = 6
MOST_TIME_LABELS = 8


def draw_trajectories(experiment: Experiment, prediction: Prediction, label: str) -> Drawing:
    rows, fine = _series(experiment), _series(prediction.fine)
    figure, grid = _grid(len(rows), len(experiment.kinds))
    times, fine_times, measured = _times(experiment), _times(prediction.fine), experiment.measured
    which = "Accepted simulations" if prediction.trajectories_accepted else "Posterior simulations"
    for row, (subject, by_kind) in zip(grid, rows.items(), strict=False):
        for axes, colour, (kind, own) in zip(row, cycle(COLOURS), by_kind.items()):
            path = fine[subject][kind]
            paths = prediction.trajectories[:, path].T
            for line in axes.plot(fine_times[path], paths, color=colour, lw=0.6, alpha=0.4)[:1]:
                line.set_label(which)
            if (expected := prediction.expected) is not None:
                axes.plot(
                    fine_times[path], expected[path], color="0.4", label="Expected, at the best fit"
                )
            axes.plot(times[own], measured[own], "o", color="black", ms=4, label="Data")
            _name(axes, kind, subject, "Time")
            axes.set_ylim(bottom=min(0, axes.dataLim.ymin))
    _legend(figure, grid[0, 0])
    caption = f"{label}: the data, and the {' and '.join(experiment.kinds)} of {which.lower()}."
    return Drawing("trajectories", caption + first_of(len(grid), len(rows), "rows"), figure)


def draw_predictive_check(
    experiment: Experiment, prediction: Prediction, check: FitCheck | None, label: str
) -> Drawing:
    rows, times = _series(experiment), _times(experiment)
    figure, grid = _grid(len(rows), len(experiment.kinds) + (check is not None))
    measured, bands = experiment.measured, predictive_bands(prediction)
    for row, (subject, by_kind) in zip(grid, rows.items(), strict=False):
        for axes, colour, (kind, own) in zip(row, cycle(COLOURS), by_kind.items()):
            typical = None if check is None else check.typical[own]
            _draw_bands(axes, bands[:, own], measured[own], typical, colour)
            _name(axes, kind, subject, "Time of measurement")
        if check is not None:
            _draw_shares(row[-1], {k: np.nan_to_num(check.shares[i]) for k, i in by_kind.items()})
        labelled = np.arange(0, len(own), math.ceil(len(own) / MOST_TIME_LABELS))
        for axes in row:
            axes.set_xticks(labelled, [f"{time:.4g}" for time in times[own][labelled]])
            axes.tick_params("x", labelrotation=45 if len(labelled) > 5 else 0)
            axes.set(xlabel="Time of measurement", xlim=(-0.6, len(own) - 0.4))
    _legend(figure, grid[0, 0])
    caption = f"{label}: the data beside experiments simulated from the posterior."
    if check is not None:
        caption += " Right: each point's share of the misfit, Σ z², at the best fit."
    return Drawing("predictive_check", caption + first_of(len(grid), len(rows), "rows"), figure)


def _draw_bands(
    axes: Axes, bands: np.ndarray, measured: np.ndarray, typical: np.ndarray | None, colour: str
) -> None:
    places = np.arange(len(measured))
    sides = np.column_stack([places - 0.35, places + 0.35, places * np.nan]).ravel()
    for low, high, alpha, name in ((0, 4, 0.25, "90% band"), (1, 3, 0.5, "50% band")):
        lows, highs = bands[low].repeat(3), bands[high].repeat(3)
        axes.fill_between(sides, lows, highs, color=colour, alpha=alpha, lw=0, label=name)
    if typical is not None:
        axes.plot(sides, typical.repeat(3), color="0.2", lw=0.8, label="Best fit")
    axes.plot(places, measured, "o", color="black", ms=3, label="Data")
    if (measured > 0).any() and not (bands[0] <= 0).any():
        axes.set_yscale("log")
        set_ticks(axes.yaxis, logarithmic=True)


def _draw_shares(axes: Axes, shares: dict[str, np.ndarray]) -> None:
    places = np.arange(len(next(iter(shares.values()))))
    sides = np.column_stack([places - 0.35, places + 0.35, places * np.nan]).ravel()
    levels = np.cumsum([0 * places, *shares.values()], axis=0).repeat(3, axis=1)
    for kind, colour, low, high in zip(shares, cycle(COLOURS), levels, levels[1:]):
        axes.fill_between(sides, low, high, color=colour, lw=0, label=kind.title())
    axes.set(ylabel="Share of the misfit", ylim=(0, 1.25 * levels.max() or 1))
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    set_ticks(axes.yaxis)
    axes.legend(loc="upper center", ncols=2, handlelength=1, borderaxespad=0, columnspacing=1)


def _grid(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    rows = min(rows, MOST_ROWS)
    figure = new_figure(PAGE_WIDTH, 0.3 + 2.3 * rows)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _name(axes: Axes, kind: str, subject: tuple[str, str], time: str) -> None:
    condition, observable = map(short, subject)
    axes.set(title=condition, xlabel=time, ylabel=f"{kind.title()} of {observable}")


def _times(experiment: Experiment) -> np.ndarray:
    return np.array([statistic.point.time for statistic in experiment.statistics])


def _series(experiment: Experiment) -> dict[tuple[str, str], dict[str, list[int]]]:
    """Where the statistics lie in their vector, by condition and observable, then by kind."""
    series: dict[tuple[str, str], dict[str, list[int]]] = {}
    for index, statistic in enumerate(experiment.statistics):
        by_kind = series.setdefault((statistic.point.condition, statistic.point.observable), {})
        by_kind.setdefault(statistic.kind, []).append(index)
    return series
