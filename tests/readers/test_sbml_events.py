"""SBML's events and switches in time, as they turn out when simulated."""

import numpy as np
import pytest
from sbml_files import (
    compartment,
    event,
    initial,
    math,
    parameter,
    reaction,
    rule,
    save,
    sbml,
    species,
    tag,
)

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.errors import MfabcError


@pytest.fixture
def course(tmp_path):
    """The counts of A and B at each time, where only events change them."""

    def run(*events, times=(0, 1, 2, 3), overrides=(), level=3, **lists):
        still = {
            "species": [species("A", 1), species("B", 2)],
            "reactions": [reaction("never", [], ["A"], 0, level=level)],
        }
        path = save(tmp_path, sbml(level, events=events, **still | lists))
        simulated = simulate(path, times, n=5, overrides=overrides)
        assert not simulated.variance.any()
        return simulated.mean.T.tolist()

    return run


@pytest.mark.parametrize(
    ("trigger", "expected"),
    [
        ("time >= 2", [1, 1, 9, 9]),
        ("time > 2", [1, 1, 1, 9]),
        ("1 <= time / 2", [1, 1, 9, 9]),
        ("3 - time <= 4 * k", [1, 9, 9, 9]),
        ("time == 1", [1, 9, 9, 9]),
        ("time >= 1 && B > 1", [1, 9, 9, 9]),
        ("time >= 1 && B > 2", [1, 1, 1, 1]),
        ("time < 2", [1, 1, 1, 1]),
    ],
)
def test_triggers_on_time(course, trigger, expected):
    assert course(event("e", trigger, {"A": 9}))[0] == expected


@pytest.mark.parametrize("trigger", ["time >= 0", "B > 1"])
def test_a_trigger_that_is_true_from_the_start_fires_only_if_it_began_false(course, trigger):
    assert course(event("e", trigger, {"A": 9}, initialValue=False))[0] == [9] * 4
    assert course(event("e", trigger, {"A": 9}, initialValue=True))[0] == [1] * 4
    assert course(event("e", trigger, {"A": 9}, level=2), level=2)[0] == [1] * 4


def test_an_override_moves_an_event(course):
    assert course(event("e", "time >= k", {"A": "4 * time"}))[0] == [1, 2, 2, 2]
    moved = course(event("e", "time >= k", {"A": "4 * time"}), overrides=["parameters.k=2"])
    assert moved[0] == [1, 1, 8, 8]


def test_a_delay_of_zero_is_no_delay(course):
    assert course(event("e", "time >= 2", {"A": 9}, tag("delay", math(0))))[0] == [1, 1, 9, 9]


def test_the_assignments_of_an_event_happen_at_once(course):
    assert course(event("swap", "time >= 1", {"A": "B", "B": "A"}), times=[1]) == [[2], [1]]


@pytest.mark.parametrize(("from_trigger_time", "expected"), [(True, 1), (False, 9)])
def test_which_values_an_event_reads(course, from_trigger_time, expected):
    first = event("first", "time >= 1", {"A": 9})
    second = event("second", "time >= 1", {"B": "A"}, from_trigger_time=from_trigger_time)
    assert course(first, second, times=[1]) == [[9], [expected]]


@pytest.mark.parametrize(("persistent", "expected"), [(True, 7), (False, 2)])
def test_only_a_persistent_event_outlives_its_trigger(course, persistent, expected):
    first = event("first", "time >= 1 && A < 5", {"A": 9})
    second = event("second", "time >= 1 && A < 5", {"B": 7}, persistent=persistent)
    assert course(first, second, times=[1]) == [[9], [expected]]


def test_one_event_sets_off_another(course):
    chain = event("second", "A > 5", {"B": "A + 1"}), event("first", "time >= 2", {"A": 9})
    assert course(*chain) == [[1, 1, 9, 9], [2, 2, 10, 10]]


def test_an_event_sets_a_concentration_or_a_boundary_species(course):
    kinds = [species("A", 1, hasOnlySubstanceUnits=False), species("B", 2, boundaryCondition=True)]
    dose = event("dose", "time >= 1", {"A": 3, "B": 0.25})
    counts = course(dose, times=[0, 1], species=kinds, compartments=[compartment(size=4)])
    assert counts == [[1, 12], [2, 0.25]]


def test_the_clock_begins_at_the_start_time(course):
    events = event("missed", "time >= -9", {"A": 7}), event("dose", "time >= -2", {"A": "A + 3"})
    counts = course(
        *events, times=[-5, 0], overrides=["model.start_time=-5"], initial=[initial("B", "-time")]
    )
    assert counts == [[1, 4], [5, 5]]


PULSE = "piecewise(20, time >= 1 && time < 3, 0)"
ARRIVALS = {
    "law": {"reactions": [reaction("arrive", [], ["X"], PULSE)]},
    "rule": {"rules": [rule("k", PULSE)]},
    "events": {"events": [event("on", "time >= 1", {"k": 20}), event("off", "time > 3", {"k": 0})]},
    "compartment": {
        "compartments": [compartment(size=1e-30, constant=False)],
        "reactions": [reaction("arrive", [], ["X"], "10 * cell")],
        "events": [event("on", "time > 1", {"cell": 2}), event("off", "time > 3", {"cell": 1e-30})],
    },
}


@pytest.mark.parametrize("way", ARRIVALS)
def test_a_rate_that_changes_in_steps_gives_a_poisson_count(tmp_path, way):
    lists = {
        "species": [species("X")],
        "parameters": [parameter("k", 0, constant=False)],
        "reactions": [reaction("arrive", [], ["X"], "k")],
    }
    n, expected = 10_000, np.array([0, 20, 40, 40])
    simulated = simulate(save(tmp_path, sbml(**lists | ARRIVALS[way])), [1, 2, 3, 9], n)
    assert np.all(abs(simulated.mean[:, 0] - expected) <= 5 * np.sqrt(expected / n))
    variance_error = np.sqrt((expected + 2 * expected**2) / n)
    assert np.all(abs(simulated.variance[:, 0] - expected) <= 5 * variance_error)


def moving(**values):
    return {"parameters": [parameter(name, value, False) for name, value in values.items()]}


@pytest.mark.parametrize(
    ("trigger", "assignments", "start", "expected"),
    [
        ("time >= due", {"due": "due + 2"}, 2, [1, 2, 2, 3, 51]),
        ("time > due", {"due": "time + 2"}, 2, [1, 1, 2, 2, 50]),
        ("time >= due", {"due": "due + 2"}, 0, [2, 3, 3, 4, 52]),
        ("time - due >= 2 && due < 6", {"due": "time"}, 0, [1, 2, 2, 3, 4]),
        ("time >= 2^due", {"due": "due + 1"}, 1, [1, 2, 2, 3, 7]),
        ("time >= due", {"due": "due / 0 * 0"}, 2, [1, 2, 2, 2, 2]),
    ],
)
def test_an_event_moves_its_own_time(course, trigger, assignments, start, expected):
    dose = event("dose", trigger, {"A": "A + 1"} | assignments, initialValue=False)
    assert course(dose, times=[1, 2, 3, 4, 100], **moving(due=start))[0] == expected


def test_events_set_each_others_times(course):
    events = event("on", "go > 0", {"due": "time + 1"}), event("off", "time >= due", {"A": 9})
    go = "model.events=[{time=1.5, set={go=1}}]"
    counts = course(*events, times=[2.4, 2.5], overrides=[go], **moving(go=0, due=99))
    assert counts[0] == [1, 9]


def test_doses_that_come_ever_faster_end_at_the_limit_of_events(course):
    dose = event("dose", "time >= due", {"due": "due + 1e-12"})
    with pytest.raises(MfabcError, match="more than 1,000 events"):
        course(dose, overrides=["sampler.max_events=1000"], **moving(due=1))


def test_repeated_doses_decay_and_open_a_window_for_a_law(tmp_path):
    text = sbml(
        species=[species("X"), species("Y")],
        reactions=[
            reaction("lose", ["X"], [], "X / 2"),
            reaction("arrive", [], ["Y"], "piecewise(8, time > due - 0.5, 0)"),
        ],
        events=[event("dose", "time >= due", {"X": "X + 10", "due": "due + 2"})],
        **moving(due=2),
    )
    n, expected = 10_000, np.array([10 * (np.exp(-1.5) + np.exp(-0.5)), 8])
    simulated = simulate(save(tmp_path, text), [1, 5], n)
    assert np.all(abs(simulated.mean[1] - expected) < 5 * np.sqrt(expected / n))
