"""The README's figure: two rows of the receptor's predictive bands, with the cells left out.

python -m benchmarks.validation.receptor_figure RUN

RUN is a finished run of the receptor example.
"""

import sys

import numpy as np
import pandas as pd

import mfabc_hpc as mfabc
from benchmarks import ROOT

DOSES = 1, 10, 100
ROWS = {"Mean of nucGR": "mean", "Variance of nucGR": "var"}


def main(run: str) -> None:
    times = np.arange(0, 181, 5)
    figure = mfabc.plot_prediction(mfabc.predict(run, times, DOSES))
    drawn = np.reshape(figure.axes, (-1, len(DOSES)))
    by_title = {" ".join(row[0].get_ylabel().split()): row for row in drawn}
    for artist in [*figure.axes, *figure.texts]:
        artist.set(visible=False, in_layout=False)

    left_out = pd.read_csv(ROOT / "inputs" / "receptor.csv").query("fitted == 0")
    samples = left_out.groupby(["dex_nM", "time_min"])["nucGR"]
    grid = figure.add_gridspec(len(ROWS), len(DOSES))
    for row, (title, statistic) in enumerate(ROWS.items()):
        for column, (axes, dose) in enumerate(zip(by_title[title], DOSES, strict=True)):
            axes.set(visible=True, in_layout=True, subplotspec=grid[row, column])
            axes.plot(samples.agg(statistic)[dose], "o", ms=4, mec="black", mfc="white", mew=0.7)
            axes.tick_params(labelbottom=row > 0)
            axes.set_title("" if row else f"{dose} nM of dexamethasone", size=9)
            axes.set_xlabel("Minutes" if row else "", size=8)
        by_title[title][0].set_ylabel(title.replace(" of nucGR", " in\nthe nucleus"), size=8)

    outer, inner = axes.collections
    median, fitted, not_fitted = axes.lines
    figure.legends.clear()
    figure.legend(
        [fitted, not_fitted, median, inner, outer],
        ["Fitted cells", "Cells left out", "Median", "50% band", "90% band"],
        loc="outside upper center",
        ncols=5,
        frameon=False,
        fontsize=8,
    )
    figure.set_figheight(3.2)
    figure.get_layout_engine().set(rect=(0, 0, 1, 1))
    figure.savefig(ROOT / "docs" / "figures" / "receptor_fit.png", dpi=200)


if __name__ == "__main__":
    main(*sys.argv[1:])
