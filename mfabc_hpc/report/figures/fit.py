"""The predictive check: the data beside simulated trajectories, bands and histograms."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mfabc_hpc.data.experiment import Experiment, Point
from mfabc_hpc.report.figures.style import (
    COLOURS,
    PAGE_WIDTH,
    Drawing,
    first_of,
    in_even_rows,
    new_figure,
    set_ticks,
    short,
    wrapped,
)
from mfabc_hpc.results.bands import BAND_LEVELS
from mfabc_hpc.results.predictive_check import PredictiveCheck

MOST_TIME_LABELS = 8
MOST_ROWS, MOST_PAGES = 6, 8  # a fit with many series is divided among figures
_HISTOGRAM_COLUMNS, _HISTOGRAM_ROWS = 7, 12
_TALLEST = 10.2  # inches, for a page

Rows = dict[tuple[str, str], dict[str, list[int]]]  # see `series_of`


def draw_trajectories(
    experiment: Experiment,
    kinds: Sequence[str],
    rows: Rows,
    predictive: PredictiveCheck,
    label: str,
) -> Drawing:
    """The data over a few dozen simulated experiments, through time."""
    fine = series_of(predictive.fine, kinds)
    figure, grid = _grid(len(rows), len(kinds))
    times, fine_times, measured = _times(experiment), _times(predictive.fine), experiment.measured
    which = "Accepted simulations" if predictive.trajectories_accepted else "Posterior simulations"
    for row, (subject, by_kind) in zip(grid, rows.items(), strict=False):
        for axes, (kind, own) in zip(row, by_kind.items(), strict=False):
            path, colour = fine[subject][kind], _colour(experiment, kind)
            _draw_paths(axes, fine_times[path], predictive.trajectories[:, path], colour, which)
            style = "-" if len(path) > 1 else "_"
            draw = partial(axes.plot, fine_times[path], ms=12)
            if (expected := predictive.expected) is not None and np.isfinite(expected[path]).any():
                draw(expected[path], style, color="0.4", label="Expected, at the best fit")
            axes.plot(times[own], measured[own], "o", color="black", ms=4, label="Data")
            _name(axes, kind, subject, "Time")
    _share_scales(grid, rows)
    _add_legend(figure, grid[0, 0])
    caption = f"{label}: the data, and the {' and '.join(kinds)} of {which.lower()}."
    return Drawing("trajectories", caption, figure)


def _draw_paths(axes: Axes, times: np.ndarray, paths: np.ndarray, colour: str, label: str) -> None:
    """Draw many trajectories as one artist, which is far quicker than a line for each."""
    across = np.broadcast_to(times, paths.shape)
    if len(times) > 1:
        lines = list(np.stack([across, paths], axis=-1))
        axes.add_collection(LineCollection(lines, colors=colour, lw=0.6, alpha=0.4, label=label))
    else:  # a control may be measured only at the start
        axes.plot(across, paths, "_", ms=12, color=colour, alpha=0.4, label=label)


def draw_predictive_check(
    experiment: Experiment,
    kinds: Sequence[str],
    rows: Rows,
    predictive: PredictiveCheck,
    label: str,
) -> Drawing:
    """The data beside the predictive bands at each time, and their shares of the misfit."""
    times, check = _times(experiment), predictive.check
    figure, grid = _grid(len(rows), len(kinds) if check is None else len(kinds) + 1)
    measured, bands = experiment.measured, predictive.quantiles
    for row, (subject, by_kind) in zip(grid, rows.items(), strict=False):
        for axes, (kind, own) in zip(row, by_kind.items(), strict=False):
            typical = None if check is None else check.typical[own]
            _draw_bands(axes, bands[:, own], measured[own], typical, _colour(experiment, kind))
            if all(experiment.statistics[index].scale == "log" for index in own):
                _prefer_logarithms(axes, bands[0, own], measured[own])
            _name(axes, kind, subject, "Time of measurement")
        if check is not None:
            _draw_shares(row[-1], experiment, own, np.nan_to_num(check.misfit_shares))
        labelled = np.arange(0, len(own), math.ceil(len(own) / MOST_TIME_LABELS))
        labels = [f"{time:.4g}" for time in times[own][labelled]]
        for axes in row:
            axes.set_xticks(labelled, labels)
            axes.tick_params("x", labelrotation=45 if sum(map(len, labels)) > 18 else 0)
            axes.set(xlabel="Time of measurement", xlim=(-0.6, len(own) - 0.4))
    _add_legend(figure, grid[0, 0])
    caption = f"{label}: the data beside experiments simulated from the posterior."
    if check is not None:
        caption += " Right: each point's share of the misfit, Σ z², at the best fit."
    return Drawing("predictive_check", caption, figure)


def _share_scales(grid: np.ndarray, rows: Rows) -> None:
    """An observable has the same axes under every condition, so that they can be compared."""
    subjects = np.array([subject for _, subject in rows])
    for subject in dict.fromkeys(subjects):
        for first, *others in grid[subjects == subject].T:
            for axes in others:
                axes.sharex(first)
                axes.sharey(first)
            first.autoscale_view()
            lowest = min(axes.dataLim.ymin for axes in (first, *others))
            first.set_ylim(bottom=0 if lowest >= 0 else None)
            set_ticks(first.xaxis)
            set_ticks(first.yaxis)


def _draw_bands(
    axes: Axes,
    bands: np.ndarray | None,
    measured: np.ndarray,
    typical: np.ndarray | None,
    colour: str,
    width: float = 0.7,
) -> None:
    sides = _sides(len(measured), width)
    for low, high, alpha, name in ((0, 4, 0.25, "90% band"), (1, 3, 0.5, "50% band")):
        if bands is not None:
            lows, highs = bands[low].repeat(3), bands[high].repeat(3)
            axes.fill_between(sides, lows, highs, color=colour, alpha=alpha, lw=0, label=name)
    if typical is not None:
        axes.plot(sides, typical.repeat(3), color="0.2", lw=0.8, label="Best fit")
    axes.plot(measured, "o", color="black", ms=3, label="Data")


def _prefer_logarithms(axes: Axes, lowest: np.ndarray, measured: np.ndarray) -> None:
    if (measured > 0).any() and not (lowest <= 0).any():
        axes.set_yscale("log")
        set_ticks(axes.yaxis, logarithmic=True)


def _draw_shares(axes: Axes, experiment: Experiment, series: list[int], shares: np.ndarray) -> None:
    """Stack each kind's share of the misfit at this series' points, whichever figure shows it."""
    places = {experiment.statistics[index].point: place for place, index in enumerate(series)}
    by_kind: dict[str, np.ndarray] = {}
    for statistic, share in zip(experiment.statistics, shares, strict=True):
        if (place := places.get(statistic.point)) is not None:
            by_kind.setdefault(statistic.kind, np.zeros(len(places)))[place] += share
    sides = _sides(len(places), 0.7)
    levels = np.cumsum([np.zeros(len(places)), *by_kind.values()], axis=0).repeat(3, axis=1)
    for kind, low, high in zip(by_kind, levels, levels[1:], strict=False):
        colour = _colour(experiment, kind)
        axes.fill_between(sides, low, high, color=colour, lw=0, label=kind.title())
    headroom = 1.1 + 0.15 * math.ceil(len(by_kind) / 2)
    axes.set(ylabel="Share of the misfit", ylim=(0, headroom * levels.max() or 1))
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    set_ticks(axes.yaxis)
    axes.legend(loc="upper center", ncols=2, handlelength=1, borderaxespad=0, columnspacing=1)


def _sides(count: int, width: float) -> np.ndarray:
    """The left and right sides of a bar at each place, with NaN for the gap after it."""
    places = np.arange(count)
    return np.column_stack([places - width / 2, places + width / 2, places * np.nan]).ravel()


def _colour(experiment: Experiment, kind: str) -> str:
    return COLOURS[experiment.kinds.index(kind) % len(COLOURS)]


def _grid(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = new_figure(PAGE_WIDTH, 0.3 + min(2.3 * rows, _TALLEST))
    return figure, figure.subplots(rows, columns, squeeze=False)


def _add_legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _name(axes: Axes, kind: str, subject: tuple[str, str], time: str) -> None:
    condition, observable = subject
    axes.set(xlabel=time, ylabel=wrapped(f"{kind.title()} of {observable}", 22))
    axes.set_title(wrapped(condition))


def _times(experiment: Experiment) -> np.ndarray:
    return np.array([statistic.point.time for statistic in experiment.statistics])


def series_of(experiment: Experiment, kinds: Sequence[str]) -> Rows:
    """Where these kinds lie in their vector, by condition and observable, then by kind."""
    series: Rows = {}
    for index, statistic in enumerate(experiment.statistics):
        if statistic.kind in kinds:
            by_kind = series.setdefault((statistic.point.condition, statistic.point.subject), {})
            by_kind.setdefault(statistic.kind, []).append(index)
    return series


def draw_histograms(
    experiment: Experiment, kind: str, series: Rows, predictive: PredictiveCheck, label: str
) -> Drawing:
    """The share of the samples in each bin, at each time, beside its predictive bands."""
    places: dict[Point, list[int]] = {}
    for index in chain(*(own[kind] for own in series.values())):
        places.setdefault(experiment.statistics[index].point, []).append(index)
    rows = _rows(list(places))
    shown = rows[:_HISTOGRAM_ROWS]
    figure = new_figure(PAGE_WIDTH, 0.5 + 1.45 * len(shown))
    grid = figure.subplots(len(shown), max(map(len, shown)), squeeze=False)
    measured, check = experiment.measured, predictive.check
    replicates = predictive.replicates[np.isfinite(predictive.replicates).all(axis=1)]
    for row, points in zip(grid, shown, strict=True):
        for axes, point in zip(row, points, strict=False):
            own = places[point]
            binned = _binned(replicates[:, own])
            bands = np.quantile(binned, BAND_LEVELS, axis=0) if len(binned) else None
            typical = None if check is None else _binned(check.typical[own])
            _draw_bands(axes, bands, _binned(measured[own]), typical, COLOURS[0], width=0.9)
            _label(axes, point, [experiment.statistics[index].edge or 0.0 for index in own])
        for axes in row[len(points) :]:
            axes.set_axis_off()
        row[0].set_ylabel(f"{short(points[0].subject)}\n{wrapped(points[0].condition, 20)}".strip())
    _add_legend(figure, grid[0, 0])
    figure.supxlabel("Edges of the bins", fontsize="medium")
    figure.supylabel("Percent of the samples", fontsize="medium")
    caption = (
        f"{label}: the {kind} at each time, beside experiments simulated from the posterior. The "
        "edges lie near the data's quantiles, so the bins are not equally wide."
    )
    caption += first_of(len(shown), len(rows), "rows")
    return Drawing(f"predictive_check_{kind}", caption, figure)


def _rows(points: list[Point]) -> list[list[Point]]:
    """Lay out the histograms. Each series begins a row, and takes as many as it needs."""
    each = [list(own) for _, own in groupby(points, lambda p: (p.condition, p.subject))]
    columns = len(in_even_rows(max(each, key=len), _HISTOGRAM_COLUMNS)[0])
    return [own[first : first + columns] for own in each for first in range(0, len(own), columns)]


def _binned(cdf: np.ndarray) -> np.ndarray:
    return np.diff(cdf, prepend=0.0, append=1.0)


def _label(axes: Axes, point: Point, edges: list[float]) -> None:
    axes.set_xticks(np.arange(len(edges)) + 0.5, [f"{edge:.4g}" for edge in edges])
    axes.tick_params(labelsize=6, length=2, pad=1)
    axes.tick_params("x", labelrotation=90)
    axes.set(title=f"Time {point.time:.4g}", xlim=(-0.6, len(edges) + 0.6), ylim=(0, None))
    set_ticks(axes.yaxis)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}")


class Page(NamedTuple):
    """The series that share one figure. `remark` says if others had no room at all."""

    number: int
    rows: Rows
    remark: str

    def naming(self, drawing: Drawing, suffix: str = "") -> Drawing:
        name = drawing.name + suffix + (f"_{self.number}" if self.number > 1 else "")
        return replace(drawing, name=name, caption=drawing.caption + self.remark)


def pages_of(experiment: Experiment, kinds: Sequence[str]) -> list[Page]:
    """Divide the series among figures, with an observable's conditions together where they fit.

    An experiment with no conditions has one page.
    """
    series, by_subject = series_of(experiment, kinds), defaultdict(list)
    for condition, subject in series:
        by_subject[subject].append((condition, subject))
    pages: list[list[tuple[str, str]]] = []
    for keys in by_subject.values():
        for first in range(0, len(keys), MOST_ROWS):
            part = keys[first : first + MOST_ROWS]
            if not pages or len(pages[-1]) + len(part) > MOST_ROWS:
                pages.append([])
            pages[-1] += part
    pages = pages[: MOST_PAGES if experiment.has_conditions else 1]
    remark = first_of(sum(map(len, pages)), len(series), "rows")
    return [
        Page(number, {key: series[key] for key in keys}, remark if number == len(pages) else "")
        for number, keys in enumerate(pages, start=1)
    ]
