"""Each parameter's path along a run's chains."""

import math

import numpy as np

from mfabc_hpc.analysis.prior_check import is_logarithmic
from mfabc_hpc.report.figures.style import (
    COLOURS,
    MOST_PARAMETERS,
    PAGE_WIDTH,
    Drawing,
    first_of,
    new_figure,
    set_ticks,
    short,
)
from mfabc_hpc.storage.loading import Run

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
