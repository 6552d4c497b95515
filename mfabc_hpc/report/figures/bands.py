"""The data over predictive bands: a panel for each series under each condition."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mfabc_hpc.common.wording import printable
from mfabc_hpc.data.experiment import Statistic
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
from mfabc_hpc.results.bands import PredictiveBands

MOST_ROWS = 12
_MOST_COLUMNS = 6
_FEWEST_JOINED = 12  # times: a ribbon through fewer would show what was not predicted
_LONGEST_LINEAR = 30  # times the typical value
_OUTER, _INNER = 0.22, 0.4  # the opacity of each band


class Series(NamedTuple):
    """What one panel shows under each condition: a statistic over time, or an empirical CDF."""

    kind: str
    observable: str
    partner: str
    is_cdf: bool


Panel = tuple[Series, str]  # with its condition


def draw_fit(predicted: PredictiveBands, most_rows: int = MOST_ROWS) -> Drawing:
    """The figure of the fit: what was measured, over the posterior's bands."""
    caption = " ".join(["The data over the fitted model.", *predicted.notes])
    return draw_bands_over_time("fit", caption, predicted, only_measured=True, most_rows=most_rows)


def draw_bands_over_time(
    name: str,
    caption: str,
    predicted: PredictiveBands,
    *,
    only_measured: bool = False,
    most_rows: int = MOST_ROWS,
) -> Drawing:
    """Any predictive bands, with the data. A row shares its axes, to compare its conditions."""
    places = _places(predicted.statistics, only_measured)
    conditions = list(dict.fromkeys(each.point.condition for each in predicted.statistics))
    rows = _rows(list(places), conditions)
    shown, columns = rows[:most_rows], max(map(len, rows))
    height = {1: 2.8, 2: 2.1}.get(len(shown), 1.7 if len(conditions) == 1 else 1.3)
    figure = new_figure(PAGE_WIDTH if columns > 1 else NARROW_WIDTH, 0.7 + height * len(shown))
    grid = figure.subplots(len(shown), columns, squeeze=False)
    for axes in grid.flat:
        axes.set_visible(False)
    at = {(r, c): panel for r, row in enumerate(shown) for c, panel in enumerate(row)}
    shades = _shades(predicted.statistics)
    sharing: dict[Series, list[Axes]] = {}
    for (row, column), (series, condition) in at.items():
        axes, own = grid[row, column], places.get((series, condition), [])
        axes.set_visible(True)
        sharing.setdefault(series, []).append(axes)
        colour = COLOURS[conditions.index(condition) % len(COLOURS)]
        _draw_panel(axes, predicted, own, colour, shades)
        if row == 0 or (row - 1, column) not in at or at[row - 1, column][1] != condition:
            name_condition(axes, condition, columns)
        if column == 0 or len(conditions) == 1:
            axes.set_ylabel(_title(series, round(11 * height)))
        axes.tick_params(labelleft=bool(axes.get_ylabel()))
        if series.is_cdf:
            axes.set_xlabel(wrapped(series.observable, 84 // columns))
        elif (row + 1, column) not in at or at[row + 1, column][0].is_cdf:
            axes.set_xlabel("Time")
        elif len(conditions) > 1 and at[row + 1, column][1] == condition:
            axes.tick_params(labelbottom=False)  # the panel below has the same times
    for series, sharers in sharing.items():
        own = [index for each in conditions for index in places.get((series, each), [])]
        _set_scales(sharers, predicted, own)
        for axes in sharers:
            set_ticks(axes.xaxis, spans=3 if columns > 4 else 4)
    has_data = any(each.measured is not None for each in predicted.statistics)
    keys = _keys(len(conditions), has_data)
    if any(series.is_cdf for series in sharing):
        keys += [Line2D([], [], color=own, label=f"Time {t:.4g}") for t, own in shades.items()]
    figure.legend(handles=keys, loc="outside upper center", ncols=7, columnspacing=1.2)
    figure.align_ylabels()
    return Drawing(name, caption + first_of(len(shown), len(rows), "rows"), figure)


def _places(statistics: Sequence[Statistic], only_measured: bool) -> dict[Panel, list[int]]:
    places: dict[Panel, list[int]] = {}
    measured = set()
    for index, each in enumerate(statistics):
        series = Series(each.kind, each.point.observable, each.point.partner, each.edge is not None)
        places.setdefault((series, each.point.condition), []).append(index)
        if each.measured is not None or not only_measured:
            measured.add(series)
    return {panel: own for panel, own in places.items() if panel[0] in measured}


def _rows(panels: Sequence[Panel], conditions: Sequence[str]) -> list[list[Panel]]:
    """Conditions go across, with means first. With only one, an observable's kinds go across."""
    series = list(dict.fromkeys(each for each, _ in panels))
    if len(conditions) == 1:
        series.sort(key=lambda each: bool(each.partner))
        subjects = [each[1:3] for each in series]
        series.sort(key=lambda each: subjects.index(each[1:3]))
        kinds = subjects.count(subjects[0])
        columns = kinds if kinds in (2, 3) else 2 if len(series) <= 4 else 3
        own = [(each, conditions[0]) for each in series]
        return [own[first : first + columns] for first in range(0, len(own), columns)]
    order = list(dict.fromkeys(each.kind for each in sorted(series, key=lambda s: s.is_cdf)))
    series.sort(key=lambda each: order.index(each.kind))
    parts = in_even_rows(conditions, _MOST_COLUMNS)
    return [[(each, condition) for condition in part] for each in series for part in parts]


def _title(series: Series, width: int) -> str:
    if series.is_cdf:
        return wrapped("Share at or below", width)
    subject = " and ".join(filter(None, series[1:3]))
    title = f"{series.kind.title()} of {subject}"
    if len(title) <= width:
        return printable(title)
    return f"{series.kind.title()} of\n{wrapped(subject, width, lines=3)}"


def _shades(statistics: Sequence[Statistic]) -> dict[float, str]:
    """The few times whose empirical CDFs are drawn, each with its colour."""
    times = np.unique([each.point.time for each in statistics if each.edge is not None])
    shown = evenly_spaced(times, MOST_TIMES).tolist() if len(times) else []
    return dict(zip(shown, colours_of_times(len(shown)), strict=True))


def _draw_panel(
    axes: Axes, predicted: PredictiveBands, own: list[int], colour: str, shades: dict[float, str]
) -> None:
    statistics = [predicted.statistics[index] for index in own]
    bands, times = predicted.quantiles[:, own], np.array([each.point.time for each in statistics])
    measured = np.array([each.measured for each in statistics], float)
    if not own or statistics[0].edge is None:
        _draw_series(axes, times, bands, colour, is_joined=len(own) >= _FEWEST_JOINED)
        _draw_data(axes, times, measured, "black")
        return
    edges = np.array([each.edge for each in statistics])
    for time, shade in shades.items():
        at = times == time
        _draw_series(axes, edges[at], bands[:, at], shade, is_joined=at.sum() > 1)
        _draw_data(axes, edges[at], measured[at], shade)


def _draw_series(
    axes: Axes, across: np.ndarray, bands: np.ndarray, colour: str, is_joined: bool
) -> None:
    for low, high, alpha in ((0, 4, _OUTER), (1, 3, _INNER)):
        if is_joined:
            axes.fill_between(across, bands[low], bands[high], color=colour, alpha=alpha, lw=0)
        else:
            axes.vlines(across, bands[low], bands[high], color=colour, alpha=alpha, lw=7)
    axes.plot(across, bands[2], "-" if is_joined else "_", color=colour, ms=7, mew=1.2)


def _draw_data(axes: Axes, across: np.ndarray, measured: np.ndarray, colour: str) -> None:
    size = 4.5 if np.isfinite(measured).sum() <= 25 else 2.5
    axes.plot(across, measured, "o", color=colour, ms=size, mec="white", mew=size / 12)


def _set_scales(sharers: Sequence[Axes], predicted: PredictiveBands, own: list[int]) -> None:
    """Values that span decades, as a prior's do, get a logarithmic axis."""
    statistics, bands = [predicted.statistics[index] for index in own], predicted.quantiles[:, own]
    measured = np.array([each.measured for each in statistics], float)
    across = np.array([each.point.time if each.edge is None else each.edge for each in statistics])
    values = np.append(bands, measured)
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    typical = _nonzero(measured) if len(_nonzero(measured)) else _nonzero(bands[2])
    low, high = float(values.min()), float(values.max())
    scale: dict[str, Any] = {"value": "linear"}
    if len(typical) and max(high, -low) > _LONGEST_LINEAR * np.median(typical):
        knee = 10 ** math.floor(math.log10(typical.min()))
        if low <= 0:
            scale = {"value": "symlog", "linthresh": knee}
        else:
            scale = {"value": "log"}
            low = max(low, knee / 100)
    elif 0 < low < high / 2:
        low = 0.0
    for axes in sharers:
        axes.set_yscale(**scale)
        axes.set(xlim=_with_margin(axes.xaxis, across.min(), across.max()))
        axes.set(ylim=_with_margin(axes.yaxis, low, high))
        set_ticks(axes.yaxis, logarithmic=scale["value"] != "linear")


def _nonzero(values: np.ndarray) -> np.ndarray:
    return np.abs(values[np.isfinite(values) & (values != 0)])


def _with_margin(axis: Axis, low: float, high: float) -> np.ndarray:
    transform = axis.get_transform()
    ends = transform.transform([low, high])
    margin = 0.05 * (np.ptp(ends) or abs(ends[0]) or 1)
    return transform.inverted().transform(ends + np.array([-margin, margin]))


def _keys(conditions: int, has_data: bool) -> list[Artist]:
    colour = COLOURS[0] if conditions == 1 else "0.3"
    data = Line2D([], [], marker="o", ls="", color="black", ms=4, label="Data")
    bands = [
        Patch(color=colour, alpha=alpha, lw=0, label=name)
        for alpha, name in ((_OUTER + _INNER * (1 - _OUTER), "50% band"), (_OUTER, "90% band"))
    ]
    keys: list[Artist] = [Line2D([], [], color=colour, label="Median"), *bands]
    return [data, *keys] if has_data else keys
