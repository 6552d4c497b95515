"""The posterior of the parameters and derived values: marginals, pairs, and the chains' traces."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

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
from mfabc_hpc.results.draws import with_derived
from mfabc_hpc.results.pooling import Density, PooledDraws, densities, drawing_edges
from mfabc_hpc.results.summary import ParameterSummary
from mfabc_hpc.runtime.storage.loading import Run

MOST_BARS = 70
MOST_PAIRED = 6
REFERENCE = "Reference value"
_SUBTITLE: dict[str, Any] = {"ha": "center", "color": "0.35", "size": 7.5, "in_layout": False}
DASHES = ("solid", "dashed", "dotted", "dashdot")
MOST_CHAINS, TRACE_POINTS = 4, 600


class Variable(NamedTuple):
    """A parameter or a derived value, as an axis shows it. Only a parameter has a `prior`."""

    name: str
    is_integer: bool
    is_logarithmic: bool
    reference: float | None
    prior: Parameter | None


def variables_of(pooled: PooledDraws) -> list[Variable]:
    """The parameters, and then the derived values, whose references follow from theirs."""
    problem = pooled.group.problem
    priors = {parameter.name: parameter for parameter in problem.parameters}
    stated = {name: np.array(prior.reference, float) for name, prior in priors.items()}
    references = with_derived(problem, stated)
    return [
        Variable(
            name,
            marginal.is_integer,
            marginal.logarithmic,
            float(references[name]) if np.isfinite(references[name]) else None,
            priors.get(name),
        )
        for name, marginal in pooled.marginals.items()
    ]


def draw_posteriors(
    name: str,
    caption: str,
    variables: Sequence[Variable],
    curves: Mapping[str, Mapping[str, Density]],
) -> Drawing:
    """A panel for each variable, with a curve for each label in `curves`."""
    shown = variables[:MOST_PARAMETERS]
    legend_columns = max(1, min(4, 120 // (max(map(len, curves)) + 6)))
    legend_rows = math.ceil((len(curves) + 1) / legend_columns)
    figure, grid = panels(len(shown), 2 if len(shown) == 4 else 3, 2.1, legend_rows)
    for axes, variable in zip(grid, shown, strict=True):
        own = {
            label: each[variable.name] for label, each in curves.items() if variable.name in each
        }
        if own:  # a derived value may be undefined in a group
            _draw_marginals(axes, variable, own)
        axes.set_xlabel(short(variable.name))
        per = "Density per decade" if variable.is_logarithmic else "Density"
        axes.set_ylabel("Probability" if variable.is_integer else per)
    _add_legend(figure, grid, curves, legend_columns)
    return Drawing(name, caption + first_of(len(shown), len(variables), "parameters"), figure)


def draw_posterior(
    variables: Sequence[Variable],
    curves: Mapping[str, Density],
    summaries: Mapping[str, ParameterSummary],
) -> Drawing:
    """One posterior, over its prior and under its median and interval."""
    shown = variables[:MOST_PARAMETERS]
    figure, grid = panels(len(shown), 2 if len(shown) == 4 else 3, 1.9, legend_rows=1)
    for axes, variable in zip(grid, shown, strict=True):
        own = summaries[variable.name]
        low, high, median = rounded(own.q05, own.q95, own.q50, is_integer=variable.is_integer)
        interval = f"{median}  ({interval_text(low, high)})"
        _draw_marginals(axes, variable, {"Posterior": curves[variable.name]})
        if variable.prior is not None:
            _draw_prior(axes, variable.prior, variable.is_logarithmic)
        axes.set_title(wrapped(variable.name, 28, lines=2), pad=15)
        axes.annotate(interval, (0.5, 1), (0, 4), "axes fraction", "offset points", **_SUBTITLE)
        _hide_density(axes)
    figure.get_layout_engine().set(wspace=0.06, hspace=0.08)  # type: ignore[union-attr,call-arg]
    _add_legend(figure, grid, ("Posterior", "Prior"), 3)
    has_derived = any(each.prior is None for each in shown)
    subject = "parameter and derived value" if has_derived else "parameter"
    caption = f"The posterior of each {subject}, with its median and 90% interval."
    if any(each.is_logarithmic for each in shown):
        caption += " Where the prior is logarithmic, so is the axis."
    return Drawing(
        "posteriors", caption + first_of(len(shown), len(variables), "parameters"), figure
    )


def _draw_prior(axes: Axes, prior: Parameter, logarithmic: bool) -> None:
    """In the units of a `Density`, and only where the posterior is drawn."""
    low, high = axes.get_xlim()
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, 200)
    if prior.prior == "integer":
        edges = np.unique(edges.round()) + 0.5
    if prior.lower < prior.upper:
        widths = np.diff(np.log10(edges) if logarithmic else edges)
        heights = np.diff(cumulative(prior, edges)) / widths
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
    """The joint posterior of each pair of the first few variables."""
    variables = variables_of(pooled)
    shown = variables[:MOST_PAIRED]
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
    if any(variable.reference is not None for variable in shown):
        caption += " Dashed lines and crosses mark reference values."
    return Drawing("pairs", caption + first_of(len(shown), len(variables), "parameters"), figure)


def _draw_marginals(axes: Axes, variable: Variable, curves: Mapping[str, Density]) -> None:
    ends = np.concatenate([density.edges for density in curves.values()])
    # Where bars side by side would be hairlines, they touch and overlap as a histogram's do.
    has_room = len(curves) == 1 or np.ptp(ends) * len(curves) <= MOST_BARS
    for place, (label, density) in enumerate(curves.items()):
        colour, edges = COLOURS[place % len(COLOURS)], density.edges
        if variable.is_integer and has_room:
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
    if variable.reference is not None:
        axes.axvline(variable.reference, color="black", ls="--", lw=0.9, label=REFERENCE)
    _scale(axes, "x", variable, [density.edges for density in curves.values()])
    axes.set_ylim(bottom=0)


def _draw_joint(
    axes: Axes,
    pooled: PooledDraws,
    across: Variable,
    down: Variable,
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


def _scale(axes: Axes, direction: str, variable: Variable, edges: Sequence[np.ndarray]) -> None:
    """Fit an axis to the bins and the reference value."""
    logarithmic = variable.is_logarithmic
    ends = np.concatenate(edges)
    if variable.is_integer:
        ends = np.append(ends, [ends.min() - 1, ends.max() + 1])  # or a lone bar fills the panel
    if variable.reference is not None and (variable.reference > 0 or not logarithmic):
        ends = np.append(ends, variable.reference)
    low, high = np.log([ends.min(), ends.max()]) if logarithmic else (ends.min(), ends.max())
    limits = np.array([low, high]) + np.array([-0.04, 0.04]) * (high - low)
    axes.set(**{f"{direction}scale": "log" if logarithmic else "linear"})
    axes.set(**{f"{direction}lim": np.exp(limits) if logarithmic else limits})
    axis = axes.xaxis if direction == "x" else axes.yaxis
    set_ticks(axis, logarithmic=logarithmic, integer=variable.is_integer)


def draw_traces(run: Run, variables: Sequence[Variable], label: str) -> Drawing:
    """Each variable's path along a few of a run's chains."""
    shown, thin = variables[:MOST_PARAMETERS], run.problem.settings.thin
    rows = slice(0, run.rows_written, math.ceil(run.rows_written / TRACE_POINTS))
    steps = thin * np.arange(rows.start, rows.stop, rows.step)
    stored = {name: run.read(f"chains/{name}", rows)[:MOST_CHAINS] for name in run.names}
    chains = with_derived(run.problem, stored)

    figure = new_figure(PAGE_WIDTH, 0.5 + 1.2 * len(shown))
    grid = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, variable in zip(grid, shown, strict=True):
        for chain, colour in zip(chains[variable.name], COLOURS, strict=False):
            axes.plot(steps, chain, color=colour, lw=0.5, alpha=0.8, drawstyle="steps-post")
        axes.axvspan(0, thin * run.header.burn_in_rows, color="0.9", lw=0, zorder=0)
        logarithmic = variable.is_logarithmic
        axes.set(ylabel=short(variable.name), yscale="log" if logarithmic else "linear")
        set_ticks(axes.yaxis, logarithmic=logarithmic, integer=variable.is_integer)
    grid[-1].set(xlabel="Step", xlim=(0, thin * run.rows_written))
    grid[-1].xaxis.set_major_formatter("{x:,.0f}")
    figure.align_ylabels()

    caption = f"{label}: the chains of one run, with burn-in shaded."
    caption += first_of(MOST_CHAINS, run.header.chains, "chains")
    return Drawing("traces", caption + first_of(len(grid), len(variables), "parameters"), figure)
