"""The plots show the right numbers, keep text as text, and leave matplotlib as they found it."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from api.made_up_runs import BRANCHING, BY_NAME, PLAIN, problem_in, run_at
from experiments.dose_series import FILE, MODEL, NAMED, poisson_mean, write
from matplotlib.text import Text
from results.known_runs import store_run

import mfabc_hpc as mfabc
from mfabc_hpc.api.plots import save_figure
from mfabc_hpc.results.bands import prior_bands

AWKWARD = "$\\bad{_$"


def words_of(figure):
    return " ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))


def test_the_fit_shows_the_data_over_the_median(tmp_path):
    rest, table = NAMED.replace("high", f"'{AWKWARD}'") + FILE, BY_NAME.replace("high", AWKWARD)
    run = run_at(tmp_path, problem_in(tmp_path, rest, table))
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30, "lines.linewidth": 9}):
        before = matplotlib.rcParams.copy()
        figure = mfabc.plot_fit(run)
        figure.savefig(io.BytesIO(), dpi=30)
        assert dict.items(matplotlib.rcParams) == dict.items(before)  # [] would pick a back end
    assert max(text.get_fontsize() for text in figure.findobj(Text)) < 10
    assert [axes.get_title() for axes in figure.axes] == ["low", AWKWARD, "", ""]
    (times, median), (at, measured) = (line.get_data() for line in figure.axes[1].lines)
    assert median == pytest.approx(poisson_mean(20, 0.5, times), abs=0.2)
    assert (at[measured > 0], measured[measured > 0]) == (2, 25)
    assert "sampling noise of 50 to 200 cells" in words_of(figure)


def test_the_posterior_lies_over_its_prior_and_says_when_it_is_unfinished(tmp_path):
    figure = mfabc.plot_posterior(store_run(tmp_path, stop=900))
    priors = [next(e for e in axes.lines if e.get_label() == "Prior") for axes in figure.axes]
    assert priors[0].get_ydata() == pytest.approx(1 / 10)
    assert priors[1].get_ydata() == pytest.approx(1 / 101)
    assert "20 (15 to 25)" in words_of(figure)
    assert "unfinished" in words_of(figure)


def test_priors_over_decades_keep_their_fastest_draws(tmp_path):
    wide = BRANCHING.replace("lower = 1, upper = 20", "lower = 1, upper = 1e12")
    problem = problem_in(tmp_path, FILE, PLAIN, wide, max_events=300)
    implied = prior_bands(problem)
    last = [each.kind for each in implied.statistics].index("mean", -2)
    levels = np.log10(implied.quantiles[:, last] / poisson_mean(1, 0.5, 4)) / 12
    assert levels == pytest.approx([0.05, 0.25, 0.5, 0.75, 0.95], abs=2 / implied.draws**0.5)
    assert "could not be simulated" in implied.notes[1]
    assert not implied.caveat
    assert mfabc.plot_prior_predictive(problem).axes[0].get_yscale() == "symlog"


@pytest.mark.slow
def test_the_prior_check_says_how_many_draws_it_lacks(tmp_path):
    model = MODEL.replace("upper = 20", "upper = 1e12").replace('"X ->"', '"2 X ->"')
    figure = mfabc.plot_prior_predictive(problem_in(tmp_path, FILE, PLAIN, model, max_events=300))
    assert "so the priors may reach further" in words_of(figure)


def test_a_simulation_shows_its_cells_and_their_histograms(tmp_path):
    simulated = mfabc.simulate(write(tmp_path, NAMED), [0, 1, 2], 200, cells=True)
    figure = mfabc.plot_simulation(simulated)
    *paths, mean = (line.get_ydata() for line in figure.axes[1].lines)
    assert mean == pytest.approx(simulated.mean[1, :, 0])
    assert np.array_equal(paths[0], simulated.cells[1, :, 0, 0])
    percent, edges, _ = figure.axes[3].patches[-1].get_data()
    assert percent == pytest.approx(np.histogram(simulated.cells[1, 2], edges)[0] / 2)
    assert percent.sum() == pytest.approx(100)
    assert len(mfabc.plot_simulation(simulated, cells=False).axes) == 2
    with pytest.raises(mfabc.InputError, match="must end in"):
        save_figure(figure, tmp_path / "figure.doc")


def test_the_caption_stays_below_the_axes_when_a_notebook_crops_the_figure(tmp_path):
    figure, gaps = mfabc.plot_posterior(store_run(tmp_path)), []

    def measure(_):
        lowest = min(axes.get_tightbbox().y0 for axes in figure.axes)
        gaps.append(lowest - max(text.get_window_extent().y1 for text in figure.texts))

    figure.canvas.mpl_connect("draw_event", measure)
    figure.savefig(io.BytesIO(), bbox_inches="tight")
    assert gaps[-1] > 0


@pytest.mark.slow
def test_a_notebook_can_show_a_figure_without_pyplot(tmp_path):
    program = (
        "import sys, mfabc_hpc\n"
        "image, _ = mfabc_hpc.plot_posterior(sys.argv[1])._repr_png_()\n"
        "assert image.startswith(b'\\x89PNG') and 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program, store_run(tmp_path)], check=True)
