"""SBML's time symbol in laws, rules and assignments."""

import numpy as np
import pytest
from sbml_files import event, function, parameter, reaction, rule, save, sbml, species, with_law

from mfabc_hpc import simulate
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.run_file.simulation import load_model

TIMES, CELLS = np.array([0.5, 1, 2, 3]), 10_000
VARIABLE = [parameter("k", 0.5, constant=False)]


def z_of_survival(simulated, hazard):
    """Each of ten molecules is left with the probability exp(−hazard)."""
    left = np.exp(-hazard)
    return np.abs(simulated.mean[:, 0] - 10 * left) / np.sqrt(10 * left * (1 - left) / CELLS)


@pytest.mark.parametrize(
    ("document", "hazard"),
    [
        pytest.param(with_law("X * time"), TIMES**2 / 2, marks=pytest.mark.slow),
        (
            sbml(parameters=VARIABLE, rules=[rule("k", "1 + sin(5 * time)")]),
            TIMES + (1 - np.cos(5 * TIMES)) / 5,
        ),
        pytest.param(
            with_law("X * piecewise(exp(1 - time), time > 1, 0.5)"),
            np.where(TIMES > 1, 1.5 - np.exp(1 - TIMES), TIMES / 2),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["law", "rule", "piecewise"],
)
def test_molecules_decay_at_a_rate_that_follows_time(tmp_path, document, hazard):
    simulated = simulate(save(tmp_path, document), TIMES, CELLS)
    assert z_of_survival(simulated, hazard).max() < 3.5
    assert z_of_survival(simulated, 1.05 * hazard).max() > 5


@pytest.mark.slow
def test_an_event_that_a_count_triggers_stores_its_time(tmp_path):
    """The one molecule's lifetime is exponential, with mean 2."""
    document = sbml(
        species=[species("X", 1)],
        parameters=[parameter("k", 0.5), parameter("died", 0, constant=False)],
        reactions=[reaction("decay", ["X"], [], "k * X")],
        events=[event("stamp", "X < 1", {"died": "time"})],
    )
    simulated = simulate(save(tmp_path, document), [60], CELLS, overrides=["data.observe='died'"])
    assert simulated.mean[0, 0] == pytest.approx(2, abs=3.5 * 2 / CELLS**0.5)


def test_steps_in_time_need_no_clock(tmp_path):
    document = with_law("X * piecewise(1, time > 1, 0.5)")
    assert not load_model(save(tmp_path, document)).network.reads_time


def test_an_input_takes_a_parameters_place_but_not_in_a_trigger(tmp_path):
    given = ["inputs.k={ time = [0, 3], value = [0, 3] }"]
    assert load_model(save(tmp_path, sbml()), given).network.inputs == ("k",)
    with pytest.raises(InputError, match="the trigger of event 'e' varies with time"):
        load_model(save(tmp_path, sbml(events=[event("e", "X < k", {"X": 9})])), given)


@pytest.mark.parametrize("relation", [">=", ">"])
def test_cells_settle_before_a_switch_at_the_start(tmp_path, relation):
    made = reaction("make", [], ["X"], f"piecewise(11, time {relation} 0, 1)")
    path = save(tmp_path, sbml(reactions=[made, reaction("decay", ["X"], [], "X")]))
    simulated = simulate(path, [0, 1, 2], CELLS, overrides={"model.steady_state": True})
    expected = 11 - 10 * np.exp(-np.arange(3.0))
    assert (np.abs(simulated.mean[:, 0] - expected) < 4 * np.sqrt(expected / CELLS)).all()


def test_a_file_keeps_its_own_meaning_of_the_names_of_formulas(tmp_path):
    law = "<apply><times/><pi/><ci>pi</ci><apply><ci>sin</ci><ci>ifelse</ci></apply></apply>"
    document = with_law(
        law,
        parameters=[parameter("pi", 2), parameter("ifelse", 3)],
        functions=[function("sin", "lambda(x, 10 * x)")],
    )
    model = load_model(save(tmp_path, document), {"data.observe": "pi + cos(0)"})
    assert model.network.reactions[0].law.value == pytest.approx(60 * np.pi)
    assert [each.value for each in model.experiment.observables.values()] == [3]


def test_a_run_files_trigger_may_not_upset_a_schedule(tmp_path):
    document = sbml(
        parameters=[parameter("k", 0.5), parameter("due", 1, constant=False)],
        events=[event("dose", "time >= due", {"X": "X + 5", "due": "due + 2"})],
    )
    overrides = {"model.events": [{"trigger": "X < 2", "set": {"due": 0}}]}
    with pytest.raises(InputError, match="keep a schedule"):
        load_model(save(tmp_path, document), overrides)
