"""Figures and tables show the right numbers, and keep a user's text as text."""

import csv
import math

import numpy as np
import pytest
from results.known_runs import pools_of, store_run
from scipy.stats import binom

from mfabc_hpc.report.figures.posteriors import draw_pairs, draw_posteriors, variables_of
from mfabc_hpc.report.figures.style import house_style
from mfabc_hpc.report.tables import Table, number, write_csv
from mfabc_hpc.report.templates import render
from mfabc_hpc.results.conclusion import summarise_group


def test_integers_are_bars_of_their_probability_and_references_are_marked(tmp_path):
    (pool,) = pools_of(store_run(tmp_path, rows=10_000))
    curves = {"ABC": summarise_group(pool, {}).densities}
    with house_style():
        figure = draw_posteriors("name", "", variables_of(pool), curves).figure
    heights, sides, _ = figure.axes[1].patches[0].get_data()
    centres = sides.reshape(-1, 2).mean(axis=1)
    assert centres == pytest.approx(centres.round())
    assert heights[::2] == pytest.approx(binom.pmf(centres.round(), 40, 0.5), abs=0.007)
    assert not heights[1::2].any()
    assert [axes.lines[0].get_xdata()[0] for axes in figure.axes] == [5, 20]
    assert [text.get_text() for text in figure.legends[0].texts] == ["ABC", "Reference value"]


def test_the_pair_plot_honours_weights(tmp_path):
    (pool,) = pools_of(store_run(tmp_path, method="abc-smc", mean=3, rows=10_000))
    with house_style():
        mesh = draw_pairs(pool, summarise_group(pool, {}).summaries).figure.axes[1].collections[0]
    edges, mass = mesh.get_coordinates()[0, :, 0], mesh.get_array().sum(axis=0)
    variance = np.average(((edges[1:] + edges[:-1]) / 2 - 3) ** 2, weights=mass)
    assert variance == pytest.approx(0.25, rel=0.1)


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", "\t=1"])
def test_a_spreadsheet_runs_no_cell(tmp_path, text):
    write_csv(tmp_path / "a.csv", [{"a": text, "b": 'x,"y"\n', "c": -0.1, "d": math.nan}])
    with (tmp_path / "a.csv").open(newline="") as file:
        assert list(csv.reader(file))[1] == [f"'{text}", 'x,"y"\n', "-0.1", ""]


def test_numbers_show_their_significant_digits():
    values = [0.1, 4.9996, 99.97, 5.0, 12345.6, 2e-7, 3e12, None]
    assert " ".join(map(number, values)) == "0.100 5.00 100 5 12,346 2.00e-07 3.00e+12 –"


def test_names_are_not_markup():
    table = Table("T", ["Name", "k_on"], [["<b>|__a__\n\x1b[2J", "1"]])
    assert table.markdown().splitlines()[2:] == [
        r"| Name                   | k_on |",
        r"| ---------------------- | ---: |",
        r"| \<b\>\|\_\_a\_\_ ?\[2J |    1 |",
    ]
    assert table.text().splitlines()[-1] == "  <b>|__a__ ?[2J     1"
    assert "&lt;b&gt;" in render("notebook.html", parts=[table])
