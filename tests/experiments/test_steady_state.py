"""A steady start in both engines, and what becomes of models that have none."""

import json
from dataclasses import replace

import jobs
import numpy as np
import pytest
from differing_cells import loaded
from steady_models import CASES, TIMES, gene, run_file, telegraph

import mfabc_hpc as mfabc
from mfabc_hpc.data.experiment import Point
from mfabc_hpc.data.record import differences, from_record, to_record
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.moments.burn_in import Settled, make_burn_in
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.formula import ONE, Symbol
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import TriggeredEvent
from mfabc_hpc.model.stationary_law import with_drawn_start
from mfabc_hpc.model.steady_state import check_steady_state
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks

N = 10_000
slow = pytest.mark.slow


def worst_scores(problem, moments):
    """The largest |Z| and |Y| of the DSMTS. One of the three seeds may miss by chance."""
    found = [mfabc.simulate(problem, TIMES, N, seed) for seed in range(3)]
    mean, variance = np.array([moments(time) for time in TIMES]).T
    z = [(each.mean[:, 0] - mean) * np.sqrt(N / variance) for each in found]
    y = [(each.variance[:, 0] / variance - 1) * np.sqrt(N / 2) for each in found]
    return np.median(np.abs([z, y]).max(axis=2), axis=1)


def solved(problem):
    experiment = problem.experiment.at((Point(t, "X", N) for t in TIMES), ("mean", "variance"))
    engine = moment_engine(*plan(problem.network, (), experiment), keep_all, True)
    engine.evaluate(1)
    return engine.batch.statistics[0].reshape(-1, 2) + engine.batch.loss[0]


def burn_in(problem, cells):
    found = make_burn_in(Model(problem.network, (), {}), cells, 1e9)
    assert found.find() == Settled.YES
    return found.time[0]


@pytest.mark.parametrize("name", CASES)
def test_simulated_cells_begin_in_the_stationary_law(tmp_path, name):
    case = CASES[name]
    problem = loaded(tmp_path, case.text)
    assert bool(with_drawn_start(Model(problem.network, (), {}), [()])) == case.is_drawn
    z, y = worst_scores(problem, case.moments)
    assert z < 3 and y < 5


@slow
@pytest.mark.parametrize("name", CASES)
def test_the_same_cells_fail_without_a_steady_start(tmp_path, name):
    problem = loaded(tmp_path, CASES[name].text.replace("= true", "= false"))
    assert worst_scores(problem, CASES[name].moments)[1] > 20


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.is_linear])
def test_the_moment_equations_begin_at_the_stationary_moments(tmp_path, name):
    expected = [CASES[name].moments(time) for time in TIMES]
    np.testing.assert_allclose(solved(loaded(tmp_path, CASES[name].text)), expected, rtol=1e-4)


@pytest.mark.parametrize("switching", [1e-8, 1e8])
def test_stationary_moments_where_time_scales_lie_far_apart(tmp_path, switching):
    found = solved(loaded(tmp_path, gene(switching, 3 * switching)))
    np.testing.assert_allclose(found[0], telegraph(switching, 3 * switching, 20, 1), rtol=1e-4)


def test_the_burn_in_leaves_a_tenth_of_the_error_of_a_mean_and_is_not_much_longer(tmp_path):
    problem = loaded(tmp_path, run_file("X = 0", {"-> X": 50, "X ->": 0.5}))
    for cells in (100, 10**6):
        needed = np.log(100 / (0.1 * np.sqrt(100 / cells))) / 0.5
        assert needed <= burn_in(problem, cells) < 1.25 * needed


def test_the_burn_in_has_a_budget_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr("mfabc_hpc.engines.gillespie.layout.find_leaves", lambda _: [])
    text = run_file(
        "X = 0", {"-> X": "rate = 50, burst = 1", "X ->": 1}, "sampler.max_events = 1200"
    )
    assert mfabc.simulate(loaded(tmp_path, text), [10], 100).events > 100 * 1500


_SWITCH = {"-> X": "propensity = '4 + 100 * X^4 / (50^4 + X^4)'", "X ->": 1}
_TOGGLE = {
    "-> X": "propensity = '60 / (1 + (Y / 10)^3)'", "X ->": 1,
    "-> Y": "propensity = '50 / (1 + (X / 10)^3)'", "Y ->": 1,
}  # fmt: skip
# The rate equations have one state of rest, but a gene that is off has next to no X to turn it on.
_HIDDEN = {
    "Off -> On": "propensity = 'Off * (0.002 + 0.5 * X)'", "On -> Off": 2,
    "On -> On + X": 30, "X ->": 1,
}  # fmt: skip
UNSETTLED = {
    "growth": (run_file("X = 0", {"-> X": 3}), "never come to rest"),
    "critical": (run_file("X = 9", {"X -> 2 X": 1, "X ->": 1}), "never come to rest"),
    "explosive": (run_file("X = 9", {"-> X": 1, "X -> 2 X": 2, "X ->": 1}), "never come to rest"),
    "slow growth behind a fast exchange": (
        run_file("X = 500, Y = 0", {"X -> Y": 1e3, "Y -> X": 1e3, "-> X": 1e-3}),
        "never come to rest",
    ),
    "slow": (gene(1e-7, 1e-7), "settle so slowly"),
    "a switch that is off": (run_file("X = 0", _SWITCH), "several states"),
    "a switch that is on": (run_file("X = 100", _SWITCH), "several states"),
    "a toggle": (run_file("X = 0, Y = 0", _TOGGLE), "several states"),
    "extinction": (
        run_file("X = 50", {"X -> 2 X": 2, "X ->": 1, "2 X -> X": 0.02}),
        "several states",
    ),
    "hidden switching": (run_file("Off = 1, On = 0, X = 0", _HIDDEN), "switch too slowly"),
}


@pytest.mark.parametrize("name", UNSETTLED)
def test_simulate_says_why_there_is_no_steady_state(tmp_path, name):
    text, cause = UNSETTLED[name]
    with pytest.raises(InputError, match=f"model.toml: model.steady_state: .*{cause}"):
        mfabc.simulate(loaded(tmp_path, text), TIMES, 1000)


@pytest.mark.parametrize("name", ["critical", "explosive", "a switch that is off"])
def test_the_moment_engine_gives_no_moments_where_there_is_none(tmp_path, name):
    assert np.isnan(solved(loaded(tmp_path, UNSETTLED[name][0]))).all()


def test_a_triggered_event_is_refused_by_name(tmp_path):
    network = loaded(tmp_path, gene(1, 1)).network
    with pytest.raises(InputError, match="the event 'reset'"):
        check_steady_state(replace(network, triggered_events=(TriggeredEvent("reset", ONE, {}),)))


def test_the_key_is_stored_and_a_change_of_it_is_seen(tmp_path):
    problem = loaded(tmp_path, gene(1, 1))
    assert from_record(to_record(problem)).network == problem.network
    other = replace(problem, network=replace(problem.network, steady_state=False))
    assert differences(problem, other) == {"model.steady_state": "was true, now false"}


def fitted(folder, reactions, species, prior, data, method):
    lines = (
        f"parameters.k = {{ prior = 'uniform', lower = {prior[0]}, upper = {prior[1]} }}",
        f"data.time = [0]\ndata.mean = [{data[0]}]\ndata.variance = [{data[1]}]\ndata.n = 200",
        f"sampler = {{ method = '{method}', chains = 2, steps = 600, draws = 50, epsilon = 1 }}",
    )
    (folder / "fit.toml").write_text(run_file(species, reactions, *lines))
    run = mfabc.run(folder / "fit.toml", folder / "out")
    return run.posterior()["k"], json.loads((folder / "out/summary.json").read_text())


_BRANCHING = {"-> X": 1, "X -> 2 X": "k", "X ->": 1}


@slow
@pytest.mark.parametrize("method", ["likelihood", "abc-mcmc", "abc-rejection", "abc-smc"])
def test_proposals_with_no_steady_state_are_rejected_and_counted(tmp_path, method):
    draws, summary = fitted(tmp_path, _BRANCHING, "X = 0", (0, 1.3), (5, 25), method)
    assert abs(np.median(draws) - 0.8) < 0.05 and draws.max() < 1
    if method == "abc-rejection":
        assert summary["runaways"] > 0
        assert any("no steady state" in warning for warning in summary["warnings"])


@slow
def test_a_prior_with_no_steady_state_is_refused(tmp_path):
    with pytest.raises(InputError, match="none of 200 draws from the priors"):
        fitted(tmp_path, _BRANCHING, "X = 0", (1, 2), (5, 25), "abc-mcmc")


@slow
def test_a_run_warns_of_switching_that_the_equations_hide(tmp_path):
    reactions = _HIDDEN | {"On -> On + X": "k"}
    _, summary = fitted(
        tmp_path, reactions, "Off = 1, On = 0, X = 0", (29, 31), (25, 50), "likelihood"
    )
    assert any("switch too slowly" in warning for warning in summary["warnings"])


@slow
def test_a_burn_in_gives_the_same_chains_on_any_number_of_ranks(tmp_path):
    alone, _ = fitted(tmp_path, _BRANCHING, "X = 0", (0, 1.3), (5, 25), "abc-mcmc")
    jobs.completed("run", tmp_path / "fit.toml", "--out", tmp_path / "3", "--team-size", 3, ranks=3)
    np.testing.assert_array_equal(mfabc.load_run(tmp_path / "3").posterior()["k"], alone)


@slow
def test_each_condition_has_its_own_burn_in(tmp_path):
    problem = loaded(tmp_path, run_file("X = 0", {"-> X": "rate = 5, burst = 1", "X ->": 1}))
    source, decay = problem.network.reactions
    network = replace(problem.network, reactions=(source, replace(decay, law=Symbol("g"))))
    conditions = Condition("fast", {"g": 1.0}), Condition("slow", {"g": 0.05})
    points = [Point(time, "X", N, each.name) for each in conditions for time in (0, 1)]
    experiment = replace(problem.experiment, conditions=conditions, design="snapshot")
    engine = SharedEnsembles(Ranks(), *plan(network, (), experiment.at(points, ["mean"])), 10**6)
    engine.evaluate(1)
    mean = np.array([5, 5, 100, 100])
    assert abs((engine.batch.statistics[0] - mean) * np.sqrt(N / mean)).max() < 4
