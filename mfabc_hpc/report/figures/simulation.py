"""A simulation: its mean and spread over time, and its cells' paths and histograms."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from mfabc_hpc.report.figures.style import (
    COLOURS,
    MOST_TIMES,
    NARROW_WIDTH,
    PAGE_WIDTH,
    Drawing,
    colours_of_times,
    evenly_spaced,
    first_of,
    in_even_rows,
    name_condition,
    new_figure,
    set_ticks,
    wrapped,
)

_MOST_ROWS, _MOST_COLUMNS = 12, 6
_PATHS, _DOTS, _MOST_BINS = 5, 25, 40


class Course(NamedTuple):
    """One observable under one condition. `cells` is (time, cell), if they were kept."""

    observable: str
    condition: str
    mean: np.ndarray
    variance: np.ndarray
    cells: np.ndarray | None


def draw_simulation(
    times: np.ndarray, courses: Sequence[Sequence[Course]], n: int, is_tracked: bool
) -> Drawing:
    """A simulation of `n` samples, whose `courses` are by observable and then by condition."""
    rows = _rows(courses)
    shown, columns = rows[:_MOST_ROWS], max(map(len, rows))
    height = 2.8 if len(shown) == 1 else 1.9 if columns <= 4 else 1.6
    figure = new_figure(PAGE_WIDTH if columns > 1 else NARROW_WIDTH, 0.5 + height * len(shown))
    by_name = {own[0].observable: own for own in courses}
    sharing: dict[tuple[str, bool], Axes] = {}
    for number, row in enumerate(shown):
        for column, (course, is_histogram) in enumerate(row):
            first = sharing.get((course.observable, is_histogram))
            place = len(shown), columns, number * columns + column + 1
            axes = figure.add_subplot(*place, sharex=first, sharey=first)
            sharing.setdefault((course.observable, is_histogram), axes)
            alike = by_name[course.observable]
            if is_histogram:
                _draw_histograms(axes, times, course, alike)
                axes.set(xlabel=wrapped(course.observable, 84 // columns), ylabel="% of samples")
            else:
                index = [each.condition for each in alike].index(course.condition)
                _draw_course(axes, times, course, COLOURS[index % len(COLOURS)], is_tracked)
                axes.set(xlabel="Time", ylabel=wrapped(course.observable, round(9 * height)))
                if number == 0 or len(alike) > columns:
                    name_condition(axes, course.condition, columns)
            if len(alike) > 1 and column:
                axes.tick_params(labelleft=False)
                axes.set_ylabel("")
            elif is_histogram:
                axes.legend(fontsize="small", handlelength=1, borderaxespad=0)
    for (_, is_histogram), axes in sharing.items():
        if is_histogram:
            axes.set_ylim(bottom=0)
        set_ticks(axes.xaxis, spans=3 if columns > 4 else 4)
        set_ticks(axes.yaxis)
    figure.align_ylabels()
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=3)
    caption = f"A simulation of {n:,} samples." + first_of(len(shown), len(rows), "rows")
    return Drawing("simulation", caption, figure)


def _rows(courses: Sequence[Sequence[Course]]) -> list[Sequence[tuple[Course, bool]]]:
    """Each panel's course, and whether it shows histograms."""
    views = (False,) if courses[0][0].cells is None else (False, True)
    if len(courses[0]) == 1:
        panels = [(own[0], view) for own in courses for view in views]
        return in_even_rows(panels, 2 if len(views) == 2 or len(panels) == 4 else 3)
    return [
        [(course, view) for course in part]
        for own in courses
        for part in in_even_rows(own, _MOST_COLUMNS)
        for view in views
    ]


def _draw_course(
    axes: Axes, times: np.ndarray, course: Course, colour: str, is_tracked: bool
) -> None:
    sd, is_joined = np.sqrt(np.maximum(course.variance, 0)), len(times) > 1
    ends = course.mean - sd, course.mean + sd
    if is_joined:
        axes.fill_between(times, *ends, color=colour, alpha=0.2, lw=0, label="± 1 sd")
    else:
        axes.vlines(times, *ends, color=colour, alpha=0.2, lw=14, label="± 1 sd")
    if course.cells is not None and is_tracked and is_joined:
        paths = axes.plot(times, course.cells[:, :_PATHS], color="0.25", lw=0.5, alpha=0.6)
        paths[0].set_label("Single cells")
    elif course.cells is not None:  # each time has other cells, so no line may join them
        dots = course.cells[:, : max(3, min(_DOTS, 150 // len(times)))]
        across = times.repeat(dots.shape[1])
        axes.plot(across, dots.ravel(), ".", color="0.25", ms=2, alpha=0.5, label="Single cells")
    style = "-" if is_joined else "_"
    axes.plot(times, course.mean, style, color=colour, lw=1.8, ms=14, mew=1.8, label="Mean")


def _draw_histograms(
    axes: Axes, times: np.ndarray, course: Course, alike: Sequence[Course]
) -> None:
    """At a few times, with the same bins under every condition."""
    every = np.stack([each.cells for each in alike if each.cells is not None])
    varies = np.ptp(every, axis=2).any(axis=0)  # a start that all share would be one tall bar
    shown = evenly_spaced(np.flatnonzero(varies | ~varies.any()), MOST_TIMES + 1)
    shown = shown[-MOST_TIMES:]
    edges = _edges(every[:, shown])
    assert course.cells is not None
    for index, colour in zip(shown, colours_of_times(len(shown)), strict=True):
        percent = 100 * np.histogram(course.cells[index], edges)[0] / every.shape[2]
        axes.stairs(percent, edges, fill=True, color=colour, alpha=0.15, lw=0)
        axes.stairs(percent, edges, color=colour, lw=1.1, label=f"Time {times[index]:.4g}")


def _edges(values: np.ndarray) -> np.ndarray:
    """Bins of counts hold equally many whole numbers, or the histogram would have teeth."""
    low, high = float(values.min()), float(values.max())
    bins = int(np.clip(math.sqrt(values.shape[-1]), 8, _MOST_BINS))
    if low == high or (values == values.round()).all():
        width = math.ceil((high - low + 1) / bins)
        return low - 0.5 + width * np.arange(math.ceil((high - low + 1) / width) + 1)
    return np.linspace(low, high, bins + 1)
