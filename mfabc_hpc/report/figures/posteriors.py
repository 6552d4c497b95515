"""Marginal posteriors by method and by ε, and the pair plot."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfabc_hpc.common.rounding import interval_text, rounded
from mfabc_hpc.model.priors import Parameter, cumulative
from mfabc_hpc.report.figures.style import (
    COLOURS,
    MOST_PARAMETERS,
    PAGE_WIDTH,
    Drawing,
    first_of,
    new_figure,
    panels,
    set_ticks,
    short,
    wrapped,
)
from mfabc_hpc.results.pooling import Density, PooledDraws, densities, drawing_edges
from mfabc_hpc.results.prior_check import is_logarithmic
from mfabc_hpc.results.summary import ParameterSummary
from mfabc_hpc.runtime.storage.loading import Run

MOST_BARS = 70
MOST_PAIRED = 6
REFERENCE = "Reference value"
_SUBTITLE: dict[str, Any] = {"ha": "center", "color": "0.35", "size": 7.5, "in_layout": False}
DASHES = ("solid", "dashed", "dotted", "dashdot")


def draw_posteriors(
    name: str,
    caption: str,
    parameters: Sequence[Parameter],
    curves: Mapping[str, Mapping[str, Density]],
) -> Drawing:
    """A panel for each parameter, with a curve for each label in `curves`."""
    shown = parameters[:MOST_PARAMETERS]
    legend_columns = max(1, min(4, 120 // (max(map(len, curves)) + 6)))
    legend_rows = math.ceil((len(curves) + 1) / legend_columns)
    figure, grid = panels(len(shown), 2 if len(shown) == 4 else 3, 2.1, legend_rows)
    for axes, parameter in zip(grid, shown, strict=True):
        _draw_marginals(axes, parameter, {key: own[parameter.name] for key, own in curves.items()})
        axes.set_xlabel(short(parameter.name))
        per = "Density per decade" if is_logarithmic(parameter) else "Density"
        axes.set_ylabel("Probability" if parameter.prior == "integer" else per)
    _add_legend(figure, grid, curves, legend_columns)
    return Drawing(name, caption + first_of(len(shown), len(parameters), "parameters"), figure)


def draw_posterior(
    parameters: Sequence[Parameter],
    curves: Mapping[str, Density],
    summaries: Mapping[str, ParameterSummary],
) -> Drawing:
    """One posterior, over its prior and under its median and interval."""
    shown = parameters[:MOST_PARAMETERS]
    figure, grid = panels(len(shown), 2 if len(shown) == 4 else 3, 1.9, legend_rows=1)
    for axes, parameter in zip(grid, shown, strict=True):
        own, is_integer = summaries[parameter.name], parameter.prior == "integer"
        low, high, median = rounded(own.q05, own.q95, own.q50, is_integer=is_integer)
        interval = f"{median}  ({interval_text(low, high)})"
        _draw_marginals(axes, parameter, {"Posterior": curves[parameter.name]})
        _draw_prior(axes, parameter)
        axes.set_title(wrapped(parameter.name, 28, lines=2), pad=15)
        axes.annotate(interval, (0.5, 1), (0, 4), "axes fraction", "offset points", **_SUBTITLE)
        _hide_density(axes)
    figure.get_layout_engine().set(wspace=0.06, hspace=0.08)  # type: ignore[union-attr,call-arg]
    _add_legend(figure, grid, ("Posterior", "Prior"), 3)
    caption = "The posterior of each parameter, with its median and 90% interval."
    if any(map(is_logarithmic, shown)):
        caption += " Where the prior is logarithmic, so is the axis."
    return Drawing(
        "posteriors", caption + first_of(len(shown), len(parameters), "parameters"), figure
    )


def _draw_prior(axes: Axes, parameter: Parameter) -> None:
    """In the units of a `Density`, and only where the posterior is drawn."""
    (low, high), logarithmic = axes.get_xlim(), is_logarithmic(parameter)
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, 200)
    if parameter.prior == "integer":
        edges = np.unique(edges.round()) + 0.5
    if parameter.lower < parameter.upper:
        widths = np.diff(np.log10(edges) if logarithmic else edges)
        heights = np.diff(cumulative(parameter, edges)) / widths
        middles = (edges[1:] + edges[:-1]) / 2
        axes.plot(middles, heights, color="0.55", lw=1, label="Prior", scaley=False, zorder=3)


def _hide_density(axes: Axes) -> None:
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _add_legend(figure: Figure, grid: Sequence[Axes], labels: Iterable[str], columns: int) -> None:
    handles = {artist.get_label(): artist for axes in grid[::-1] for artist in axes.get_children()}
    shown = [handles[label] for label in (*labels, REFERENCE) if label in handles]
    figure.legend(handles=shown, loc="outside upper center", ncols=columns)


def draw_pairs(pooled: PooledDraws, summaries: Mapping[str, ParameterSummary]) -> Drawing:
    parameters = pooled.group.problem.parameters
    shown = parameters[:MOST_PAIRED]
    side = min(PAGE_WIDTH, 0.8 + 1.6 * len(shown))
    figure = new_figure(side, side)
    label_size = "small" if len(shown) > 4 else "medium"  # or a long name would leave the page
    marginals = densities(pooled, summaries)
    edges = {
        name: drawing_edges(marginal, summaries[name], most=40)
        for name, marginal in pooled.marginals.items()
    }
    for row, down in enumerate(shown):
        for column, across in enumerate(shown[: row + 1]):
            axes = figure.add_subplot(len(shown), len(shown), row * len(shown) + column + 1)
            if row == column:
                _draw_marginals(axes, across, {"": marginals[across.name]})
                _hide_density(axes)
            else:
                _draw_joint(axes, pooled, across, down, edges)
                axes.tick_params(labelleft=column == 0)
                axes.set_ylabel(short(down.name) if column == 0 else "", size=label_size)
            _scale(axes, "x", across, [marginals[across.name].edges])
            axes.tick_params(labelbottom=down is shown[-1])
            axes.tick_params("x", labelrotation=45 if len(shown) > 3 else 0)
            axes.set_xlabel(short(across.name) if down is shown[-1] else "", size=label_size)
    caption = f"{pooled.group.label}: joint posteriors, darker where more probable."
    if any(parameter.reference is not None for parameter in shown):
        caption += " Dashed lines and crosses mark reference values."
    return Drawing("pairs", caption + first_of(len(shown), len(parameters), "parameters"), figure)


def _draw_marginals(axes: Axes, parameter: Parameter, curves: Mapping[str, Density]) -> None:
    ends = np.concatenate([density.edges for density in curves.values()])
    # Where bars side by side would be hairlines, they touch and overlap as a histogram's do.
    has_room = len(curves) == 1 or np.ptp(ends) * len(curves) <= MOST_BARS
    for place, (label, density) in enumerate(curves.items()):
        colour, edges = COLOURS[place % len(COLOURS)], density.edges
        if parameter.prior == "integer" and has_room:
            # One filled outline draws all the bars, far faster than a rectangle for each.
            width = 0.8 * np.diff(edges) / len(curves)
            lefts = edges[:-1] + 0.1 * np.diff(edges) + place * width
            sides = np.column_stack([lefts, lefts + width]).ravel()
            heights = np.column_stack([density.heights, 0 * density.heights]).ravel()[:-1]
            axes.stairs(heights, sides, fill=True, color=colour, linewidth=0, label=label)
        else:
            dashes = DASHES[place // len(COLOURS) % len(DASHES)]
            axes.stairs(density.heights, edges, fill=True, color=colour, alpha=0.12, linewidth=0)
            axes.stairs(density.heights, edges, color=colour, lw=1.1, ls=dashes, label=label)
    if parameter.reference is not None:
        axes.axvline(parameter.reference, color="black", ls="--", lw=0.9, label=REFERENCE)
    _scale(axes, "x", parameter, [density.edges for density in curves.values()])
    axes.set_ylim(bottom=0)


def _draw_joint(
    axes: Axes,
    pooled: PooledDraws,
    across: Parameter,
    down: Parameter,
    edges: Mapping[str, np.ndarray],
) -> None:
    bins = [edges[across.name], edges[down.name]]
    counts, *_ = np.histogram2d(
        pooled.marginals[across.name].draws.ravel(),
        pooled.marginals[down.name].draws.ravel(),
        bins,
        weights=None if pooled.weights is None else pooled.weights.ravel(),
    )
    darkest = np.quantile(counts[counts > 0], 0.98) if counts.any() else 1  # not one heavy draw
    shown = np.ma.masked_equal(counts.T, 0)
    axes.pcolormesh(*bins, shown, cmap="Blues", vmin=-darkest / 8, vmax=darkest, rasterized=True)
    if across.reference is not None and down.reference is not None:
        axes.plot(across.reference, down.reference, "+", color=COLOURS[1], ms=8, mew=1.3)
    _scale(axes, "y", down, [edges[down.name]])


def _scale(axes: Axes, direction: str, parameter: Parameter, edges: Sequence[np.ndarray]) -> None:
    """Fit an axis to the bins and the reference value."""
    logarithmic = is_logarithmic(parameter)
    ends = np.concatenate(edges)
    if parameter.prior == "integer":
        ends = np.append(ends, [ends.min() - 1, ends.max() + 1])  # or a lone bar fills the panel
    if parameter.reference is not None and (parameter.reference > 0 or not logarithmic):
        ends = np.append(ends, parameter.reference)
    low, high = np.log([ends.min(), ends.max()]) if logarithmic else (ends.min(), ends.max())
    limits = np.array([low, high]) + np.array([-0.04, 0.04]) * (high - low)
    axes.set(**{f"{direction}scale": "log" if logarithmic else "linear"})
    axes.set(**{f"{direction}lim": np.exp(limits) if logarithmic else limits})
    axis = axes.xaxis if direction == "x" else axes.yaxis
    set_ticks(axis, logarithmic=logarithmic, integer=parameter.prior == "integer")


# MERGED: Each parameter's path along a run's chains.


MOST_CHAINS = 4
POINTS = 600


def draw_traces(run: Run, label: str) -> Drawing:
    parameters = run.problem.parameters[:MOST_PARAMETERS]
    thin = run.problem.settings.thin
    rows = slice(0, run.rows_written, math.ceil(run.rows_written / POINTS))
    steps = thin * np.arange(rows.start, rows.stop, rows.step)

    figure = new_figure(PAGE_WIDTH, 0.5 + 1.2 * len(parameters))
    grid = figure.subplots(len(parameters), sharex=True, squeeze=False)[:, 0]
    for axes, parameter in zip(grid, parameters, strict=True):
        chains = run.read(f"chains/{parameter.name}", rows)[:MOST_CHAINS]
        for chain, colour in zip(chains, COLOURS, strict=False):
            axes.plot(steps, chain, color=colour, lw=0.5, alpha=0.8, drawstyle="steps-post")
        axes.axvspan(0, thin * run.header.burn_in_rows, color="0.9", lw=0, zorder=0)
        logarithmic = is_logarithmic(parameter)
        axes.set(ylabel=short(parameter.name), yscale="log" if logarithmic else "linear")
        set_ticks(axes.yaxis, logarithmic=logarithmic, integer=parameter.prior == "integer")
    grid[-1].set(xlabel="Step", xlim=(0, thin * run.rows_written))
    grid[-1].xaxis.set_major_formatter("{x:,.0f}")
    figure.align_ylabels()

    caption = f"{label}: the chains of one run, with burn-in shaded."
    caption += first_of(MOST_CHAINS, run.header.chains, "chains")
    return Drawing("traces", caption + first_of(len(grid), len(run.names), "parameters"), figure)
