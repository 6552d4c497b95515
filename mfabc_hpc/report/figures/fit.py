"""The data beside simulations: example trajectories, and the predictive check."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfabc_hpc.analysis.predictive import (
    MOMENTS,
    FitCheck,
    Prediction,
    measured_moments,
    predictive_bands,
)
from mfabc_hpc.problem.statement import Experiment
from mfabc_hpc.report.figures.style import (
    COLOURS,
    PAGE_WIDTH,
    Drawing,
    first_of,
    new_figure,
    set_ticks,
    short,
)

MOST_OBSERVABLES = 6
MOST_TIME_LABELS = 8


def draw_trajectories(experiment: Experiment, prediction: Prediction, label: str) -> Drawing:
    observables = _measured_observables(experiment)
    figure, grid = _rows(observables, columns=2)
    times = np.array([point.time for point in experiment.measurements])
    measured = measured_moments(experiment)
    kind = "Accepted simulations" if prediction.trajectories_accepted else "Posterior simulations"

    for row, observable in zip(grid, observables, strict=False):
        own = _points_of(experiment, observable)
        paths = prediction.trajectories[:, :, prediction.observables.index(observable)]
        for moment, axes in enumerate(row):
            lines = axes.plot(
                prediction.times, paths[:, :, moment].T, color=COLOURS[moment], lw=0.6, alpha=0.4
            )
            for line in lines[:1]:
                line.set_label(kind)
            axes.plot(times[own], measured[own, moment], "o", color="black", ms=4, label="Data")
            axes.set(xlabel="Time", ylabel=f"{MOMENTS[moment].title()} of {short(observable)}")
            axes.set_ylim(bottom=min(0, axes.dataLim.ymin))
    _legend(figure, grid[0, 0])
    caption = f"{label}: the data, and the mean and variance of {kind.lower()}."
    return Drawing("trajectories", caption + _ending(grid, observables), figure)


def draw_predictive_check(
    experiment: Experiment, prediction: Prediction, check: FitCheck | None, label: str
) -> Drawing:
    observables = _measured_observables(experiment)
    figure, grid = _rows(observables, columns=2 if check is None else 3)
    times = np.array([point.time for point in experiment.measurements])
    measured, bands = measured_moments(experiment), predictive_bands(prediction)

    for row, observable in zip(grid, observables, strict=False):
        own = _points_of(experiment, observable)
        for moment, axes in enumerate(row[:2]):
            typical = None if check is None else check.typical[own, moment]
            _draw_bands(axes, bands[:, own, moment], measured[own, moment], typical, moment)
            axes.set_ylabel(f"{MOMENTS[moment].title()} of {short(observable)}")
        if check is not None:
            _draw_shares(row[2], np.nan_to_num(check.shares[own]))
        labelled = np.arange(0, len(own), math.ceil(len(own) / MOST_TIME_LABELS))
        for axes in row:
            axes.set_xticks(labelled, [f"{time:.4g}" for time in times[own][labelled]])
            axes.tick_params("x", labelrotation=45 if len(labelled) > 5 else 0)
            axes.set(xlabel="Time of measurement", xlim=(-0.6, len(own) - 0.4))
    _legend(figure, grid[0, 0])
    caption = f"{label}: the data beside experiments simulated from the posterior."
    if check is not None:
        caption += " Right: each point's share of the distance between the data and the best fit."
    return Drawing("predictive_check", caption + _ending(grid, observables), figure)


def _draw_bands(
    axes: Axes, bands: np.ndarray, measured: np.ndarray, typical: np.ndarray | None, moment: int
) -> None:
    places = np.arange(len(measured))
    sides = np.column_stack([places - 0.35, places + 0.35, places * np.nan]).ravel()
    for low, high, alpha, name in ((0, 4, 0.25, "90% band"), (1, 3, 0.5, "50% band")):
        lows, highs = bands[low].repeat(3), bands[high].repeat(3)
        axes.fill_between(sides, lows, highs, color=COLOURS[moment], alpha=alpha, lw=0, label=name)
    if typical is not None:
        axes.plot(sides, typical.repeat(3), color="0.2", lw=0.8, label="Best fit")
    axes.plot(places, measured, "o", color="black", ms=3, label="Data")
    if (measured > 0).any() and not (bands[0] <= 0).any():
        axes.set_yscale("log")
        set_ticks(axes.yaxis, logarithmic=True)


def _draw_shares(axes: Axes, shares: np.ndarray) -> None:
    places = np.arange(len(shares))
    sides = np.column_stack([places - 0.35, places + 0.35, places * np.nan]).ravel()
    levels = np.cumsum([0 * places, *shares.T], axis=0).repeat(3, axis=1)
    for moment, name in enumerate(MOMENTS):
        low, high = levels[moment : moment + 2]
        axes.fill_between(sides, low, high, color=COLOURS[moment], lw=0, label=name.title())
    axes.set(ylabel="Share of the distance", ylim=(0, 1.25 * levels.max() or 1))
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    set_ticks(axes.yaxis)
    axes.legend(loc="upper center", ncols=2, handlelength=1, borderaxespad=0, columnspacing=1)


def _rows(observables: list[str], columns: int) -> tuple[Figure, np.ndarray]:
    rows = min(len(observables), MOST_OBSERVABLES)
    figure = new_figure(PAGE_WIDTH, 0.3 + 2.3 * rows)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _ending(grid: np.ndarray, observables: list[str]) -> str:
    return first_of(len(grid), len(observables), "observables")


def _measured_observables(experiment: Experiment) -> list[str]:
    return list(dict.fromkeys(point.observable for point in experiment.measurements))


def _points_of(experiment: Experiment, observable: str) -> np.ndarray:
    return np.flatnonzero([point.observable == observable for point in experiment.measurements])
