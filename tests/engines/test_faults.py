"""A model that cannot be simulated says why, and never hangs."""

import pytest
from simulated_models import model, with_trigger

from mfabc_hpc.api.simulate import simulate
from mfabc_hpc.errors import InputError, MfabcError

LIMIT = "sampler.max_events = 2000"
READ = {"2 X ->": 0}  # so that X is simulated event by event


@pytest.mark.parametrize(
    ("law", "value"), [("2.5 - X", "-0.5"), ("sqrt(2.5 - X)", "nan"), ("1 / (3 - X)", "(nan|inf)")]
)
def test_a_bad_propensity_names_its_reaction_and_the_counts(law, value):
    """The sound reaction is so fast that the total propensity stays positive."""
    fixed = model("X = 0, Y = 0", {"-> Y": 10, "-> X": f"propensity = '{law}', name = 'growth'"})
    with pytest.raises(InputError, match=f"reaction 'growth' is {value} when X = 3"):
        simulate(fixed, [20], n=50)


def test_a_bad_propensity_in_a_state_that_is_never_reached_is_harmless():
    fixed = model("X = 0", {"-> X": "propensity = '3 - X'"})
    assert simulate(fixed, [100], n=50).mean.item() == 3


def test_a_reaction_that_takes_a_missing_molecule_is_named():
    fixed = model("X = 2", {"X ->": "propensity = 1, name = 'export'"})
    with pytest.raises(InputError, match="X became -1, because reaction 'export' fired"):
        simulate(fixed, [50], n=50)


def test_an_event_that_makes_a_count_negative_is_named():
    event = "model.events = [{ name = 'wash', time = 1, set.X = 'X - 5' }]"
    with pytest.raises(InputError, match="X became -3, because event 'wash' set it"):
        simulate(model("X = 2", {"X ->": 0}, event), [2], n=50)


def test_an_event_that_makes_a_rate_negative_names_the_reaction():
    lines = "parameters.k = 1", "model.events = [{ time = 1, set.k = 'k - 2' }]"
    with pytest.raises(InputError, match="reaction '-> X' is -1 when k = -1"):
        simulate(model("X = 2", {"-> X": "'k'"}, *lines), [2], n=50)


def test_an_observable_that_is_not_finite_is_an_error():
    with pytest.raises(InputError, match=r"observable '.*' is (nan|inf) when X = "):
        simulate(model("X = 1", {"X ->": 1}, "data.observe = '1 / X'"), [5], n=50)


RUNAWAYS = {
    "growth": lambda: model("X = 5", {"X -> 2 X": 0.5}, LIMIT),
    "explosion": lambda: model("X = 5", {"2 X -> 3 X": 1}, LIMIT),
    "too fast for the clock to move": lambda: model("X = 0", {"-> X": 1e300}, LIMIT),
    "division": lambda: model("X = 5", READ, "model.division.period = 1e-300", LIMIT),
    "dividing too much": lambda: model("X = 2e9", READ, "model.division.period = 1", LIMIT),
    "events that set each other off": lambda: with_trigger(
        with_trigger(model("X = 0", {"-> X": 1}, LIMIT), "X", 3, X="0"), "-X", 0, X="3"
    ),
}


@pytest.mark.parametrize("cause", RUNAWAYS)
def test_a_runaway_stops_at_max_events(cause):
    with pytest.raises(MfabcError, match=r"more than 2,000 events.*sampler\.max_events"):
        simulate(RUNAWAYS[cause](), [100], n=50)


@pytest.mark.parametrize("times", [[100], [0.5, 1, 100]])
def test_max_events_is_exact_and_spans_the_whole_trajectory(times):
    assert simulate(model("X = 2000", {"X ->": 1} | READ, LIMIT), times, n=50).events == 50 * 2000
    with pytest.raises(MfabcError, match="more than 2,000 events"):
        simulate(model("X = 2001", {"X ->": 1} | READ, LIMIT), times, n=50)
