"""Derived values are reported like parameters. Here their posterior is known in closed form."""

import csv
import re
from dataclasses import replace

import h5netcdf
import numpy as np
import pytest
from results.known_runs import known_problem, store_run

import mfabc_hpc as mfabc
from mfabc_hpc.model.formula import Number, Symbol, call

K, X0 = Symbol("k"), Symbol("x0")
NAMES = ["k", "x0", "doubled", "total"]
pytestmark = pytest.mark.usefixtures("small_figures")


@pytest.fixture
def stored(monkeypatch, tmp_path):
    """A run in which k is normal(5, 0.5), and x0 is binomial(40, ½)."""

    def store(derived, **settings):
        problem = replace(known_problem(**settings), derived=derived)
        monkeypatch.setattr("results.known_runs.known_problem", lambda **_: problem)
        return mfabc.load_run(store_run(tmp_path / "run", rows=4000))

    return store


@pytest.fixture(params=["abc-mcmc", "abc-smc"])
def run(request, stored):
    return stored({"doubled": call("*", 2, K), "total": call("+", K, X0)}, method=request.param)


def test_each_draw_has_them_after_the_parameters(run):
    draws, frame = run.posterior(100), run.to_dataframe(100)
    assert list(draws) == [name for name in frame if name in NAMES] == NAMES
    assert run.names == ("k", "x0")
    np.testing.assert_array_equal(draws["total"], draws["k"] + draws["x0"])
    np.testing.assert_array_equal(frame["doubled"], 2 * frame["k"])
    posterior = run.to_arviz().posterior
    np.testing.assert_array_equal(posterior["doubled"], 2 * posterior["k"])


def test_their_summaries_honour_the_weights(run):
    summaries = mfabc.summarise(run)
    assert list(summaries.to_dataframe().index) == NAMES
    doubled = summaries["doubled"]
    error = 1 / np.sqrt(doubled.ess)
    assert (doubled.mean, doubled.sd) == pytest.approx((10, 1), abs=4 * error)
    for text in repr(run), repr(summaries), run._repr_html_(), repr(run.problem):
        assert "doubled" in text


def test_they_are_drawn_with_the_references_that_follow_from_the_parameters(run):
    panels = mfabc.plot_posterior(run).axes
    assert [axes.get_title() for axes in panels] == NAMES
    assert [axes.lines[0].get_xdata()[0] for axes in panels] == [5, 20, 10, 25]
    assert ["Prior" in axes.get_legend_handles_labels()[1] for axes in panels] == [1, 1, 0, 0]


def test_a_reduction_has_them_in_its_files_and_on_its_page(stored):
    run = stored(
        {"doubled": call("*", 2, K), "fixed": Number(3.0), "none": call("log", call("-", 5, K))}
    )
    out = mfabc.reduce(run, quiet=True).out
    names = ["k", "x0", "doubled", "fixed"]
    with (out / "posterior_summary.csv").open(encoding="utf-8") as file:
        assert [row["parameter"] for row in csv.DictReader(file)] == names
    with h5netcdf.File(out / "posterior.nc") as file:
        assert set(file["posterior"].variables) == {"chain", "draw", *names}
    page = " ".join(re.sub("<.*?>", " ", (out / "report.html").read_text(), flags=re.S).split())
    assert "doubled = 2 * k 10.0 8.4 to 11.6 fixed = 3 3 3" in page
    assert "We computed doubled and fixed from the parameters of each draw." in page
