"""Runs and other results as frames, as ArviZ's objects, and as they show themselves."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.findings import Finding

FILE = Path(__file__).parents[2] / "inputs" / "birth_death.toml"
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def chains(tmp_path_factory):
    sampler = {"epsilon": np.float64(1), "steps": np.int64(300), "chains": 3}
    out = tmp_path_factory.mktemp("chains")
    return mfabc.run(mfabc.load_problem(FILE), out, overrides={"sampler": sampler}, quiet=True)


@pytest.fixture(scope="module")
def weighted(tmp_path_factory):
    sampler = {"method": "abc-smc", "epsilon": 2, "draws": 300}
    return mfabc.run(
        FILE, tmp_path_factory.mktemp("smc"), overrides={"sampler": sampler}, quiet=True
    )


def test_chains_give_their_draws_after_burn_in(chains):
    frame = chains.to_dataframe()
    assert list(frame) == ["chain", "draw", *chains.names]
    by_chain = frame.pivot(index="chain", columns="draw", values="nu")
    np.testing.assert_array_equal(by_chain, chains.read("chains/nu")[:, 30:])
    assert len(chains.to_dataframe(np.int64(30))) == 30
    np.testing.assert_array_equal(chains.to_arviz().posterior["nu"], by_chain)


def test_weighted_draws_keep_their_weights_and_are_resampled_for_arviz(weighted):
    frame, draws = weighted.to_dataframe(), weighted.to_arviz()
    assert list(frame) == [*weighted.names, "weight"]
    assert frame["weight"].max() > 3 * frame["weight"].min()
    assert frame["nu"] @ frame["weight"] == pytest.approx(mfabc.summarise(weighted)["nu"].mean)
    copies = (draws.posterior["nu"].values == frame[["nu"]].to_numpy()).sum(axis=1)
    worth = frame.groupby("nu")["weight"].transform("sum") * len(frame)
    assert (abs(copies - worth) < frame.groupby("nu")["nu"].transform("size")).all()
    np.testing.assert_allclose(draws.weighted_posterior["weight"][0], frame["weight"])
    assert "sample_mean" in draws.observed_data


def test_a_summary_is_still_a_dictionary_and_gives_a_frame(chains):
    summary = mfabc.summarise(chains.folder)
    assert isinstance(summary, dict) and summary == mfabc.summarise(chains)
    assert summary.to_dataframe().to_dict("index") == chains.summary["parameters"]


def test_a_run_stands_for_its_folder(chains):
    assert Path(chains) == mfabc.load_run(chains).folder == chains.folder
    with pytest.raises(mfabc.InputError, match=r"is a run; give its problem"):
        mfabc.simulate(chains, [1], 9)


def test_what_is_shown_has_the_estimates_and_the_warnings(chains):
    assert chains.warnings
    for shown in chains, mfabc.summarise(chains):
        for text in " ".join(repr(shown).split()), shown._repr_html_():
            assert f"{chains.summary['parameters']['nu']['mean']:#.3g}" in text
            assert f"Warning: {chains.warnings[0][:40]}" in text


def test_a_users_text_stays_text_and_a_long_table_is_cut():
    problem = mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": {"prior": "uniform", "lower": 0, "upper": 9, "reference": 2}},
        data={"observe": {MARKUP: "X"}, "time": range(1, 2001), "mean": range(1, 2001), "n": 9},
    )
    simulated = mfabc.simulate(problem, range(2000), 2)
    problem = replace(problem, findings=(Finding("any", "warning", "", f"{MARKUP}\x1b[2J"),) * 500)
    for shown in problem, simulated:
        text, page = repr(shown), shown._repr_html_()
        assert MARKUP in text and "\x1b" not in text and "1,9" in text and len(text) < 3000
        assert "<img" not in page and "&lt;img" in page and len(page) < 10_000


def test_looking_at_a_run_imports_no_heavy_library_and_a_missing_one_is_explained(chains):
    script = (
        "import sys, mfabc_hpc as mfabc\n"
        "sys.modules.update(dict.fromkeys(['pandas', 'arviz', 'numba', 'mpi4py']))\n"
        "run = mfabc.load_run(sys.argv[1])\n"
        "repr(run), run._repr_html_(), repr(run.problem), repr(mfabc.summarise(run))\n"
        "for method in run.to_dataframe, run.to_arviz:\n"
        "    try: method()\n"
        "    except ImportError as error: print(error)\n"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, chains.folder], text=True)
    assert "pip install pandas" in printed and "pip install arviz" in printed


def test_a_problem_is_not_taken_for_its_run(chains):
    with pytest.raises(mfabc.InputError, match="must be a Run or its folder, not a Problem"):
        mfabc.compare([chains, chains.problem])
