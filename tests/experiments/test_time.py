"""Rates that vary with time, in both engines, against master equations and closed forms."""

import numpy as np
import pytest
from time_models import CELLS, agrees, expected, master_moments, run_file, solved

from mfabc_hpc import simulate
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.errors import InputError, MfabcError

TIMES = [1, 2, 4, 6, 10]
KNOTS, LEVELS = [0.5, 2, 2.5, 3, 7], [2, 30, 0, 0, 12]
INPUT = f"[inputs]\nu = {{ time = {KNOTS}, value = {LEVELS}, interpolation = '%s' }}"
SPIKE = "[inputs]\nu = { time = [0, 3, 3.00001, 3.00002, 10], value = [1, 1, 2e6, 1, 1] }"
DERIVED = "[parameters]\nk = 'time / (4 + time)'"
slow = pytest.mark.slow


def line(t):
    return np.interp(t, KNOTS, LEVELS)


def step(t):
    return LEVELS[max(0, np.searchsorted(KNOTS, t, "right") - 1)]


def case(name, stated, birth, death=lambda t, x: 0.5, breaks=(), is_linear=True, marks=slow):
    return pytest.param(stated, birth, death, breaks, is_linear, id=name, marks=marks)


CASES = [
    case(
        "smooth",
        {"birth": "30 * exp(-time / 3)", "death": "k", "rest": DERIVED},
        lambda t, x: 30 * np.exp(-t / 3),
        lambda t, x: t / (4 + t),
    ),
    case(
        "linear",
        {"birth": "u", "rest": INPUT % "linear"},
        lambda t, x: line(t),
        breaks=KNOTS,
        marks=(),
    ),
    case(
        "step", {"birth": "u", "rest": INPUT % "step"}, lambda t, x: step(t), breaks=KNOTS, marks=()
    ),
    case(
        "narrow spike in a table",
        {"birth": "u", "rest": SPIKE},
        lambda t, x: np.interp(t, [3, 3.00001, 3.00002], [1, 2e6, 1]),
        breaks=[3, 3.00001, 3.00002],
        marks=(),
    ),
    case(
        "narrow pulse on a slope",
        {"birth": "1 + time + 1e6 * exp(-((time - 3.3) / 1e-5)^2)"},
        lambda t, x: 1 + t + 1e6 * np.exp(-(((t - 3.3) / 1e-5) ** 2)),
        breaks=3.3 + 1e-5 * np.arange(-7, 8),
    ),
    case(
        "narrow triangle",
        {"birth": "1 + max(0, 1e5 - 1e9 * abs(time - 5.1))"},
        lambda t, x: 1 + max(0, 1e5 - 1e9 * abs(t - 5.1)),
        breaks=[5.0999, 5.1, 5.1001],
    ),
    case(
        "square wave",
        {"birth": "20 * (1 - floor(time) + 2 * floor(time / 2))"},
        lambda t, x: 20 * (t % 2 < 1),
        breaks=range(10),
    ),
    case(
        "time mixed with a species",
        {"birth": "40 / (1 + (X / (1 + u))^2) * exp(-time * X / 100)", "rest": INPUT % "linear"},
        lambda t, x: 40 / (1 + (x / (1 + line(t))) ** 2) * np.exp(-t * x / 100),
        breaks=KNOTS,
        is_linear=False,
    ),
    case(
        "a variable that an event sets to the time",
        {
            "birth": "2 + dose * exp(since - time)",
            "model": "events = [{ time = 3, set = { dose = 50, since = 'time' } }]",
            "rest": "[parameters]\ndose = 0\nsince = 0",
        },
        lambda t, x: 2 + 50 * np.exp(3 - t) * (t >= 3),
        breaks=[3],
    ),
]


@pytest.mark.parametrize(("stated", "birth", "death", "breaks", "is_linear"), CASES)
def test_both_engines_follow_the_master_equation(tmp_path, stated, birth, death, breaks, is_linear):
    path, truth = run_file(tmp_path, **stated), master_moments(birth, death, TIMES, breaks)
    simulated = simulate(path, TIMES, CELLS)
    assert agrees(simulated, *truth)
    control = master_moments(lambda t, x: 1.04 * birth(t, x), death, TIMES, breaks)
    assert not agrees(simulated, *control)
    assert solved(path, TIMES).model.is_linear == is_linear
    if is_linear:
        np.testing.assert_allclose(expected(path, TIMES), truth[:2], rtol=1e-5)
        np.testing.assert_allclose(expected(path, TIMES, with_variances=False)[0], truth[0], 1e-3)


@slow
def test_bursts_and_division_beside_a_varying_rate(tmp_path):
    """A burst of mean b adds b to the mean and b(2b − 1) to the variance."""
    path = tmp_path / "bursts.toml"
    path.write_text(
        "[model]\nspecies = { X = 0, Y = 9 }\ndivision = { period = 0.7, species = ['Y'] }\n"
        "reactions = [{ equation = '-> X', rate = '2 * time', burst = 3 }]\n[data]\nobserve = 'X'"
    )
    bursts, sizes = np.array(TIMES) ** 2.0, np.arange(1.0, 400)
    first, second, fourth = (sizes**k @ ((2 / 3) ** sizes / 2) * bursts for k in (1, 2, 4))
    assert agrees(simulate(path, TIMES, CELLS), first, second, fourth + 3 * second**2)


@slow
def test_an_observable_and_an_initial_count_read_the_clock(tmp_path):
    rest = INPUT % "step" + "\n[data]\nobserve = 'X + 100 * time + u'"
    path = run_file(tmp_path, "0", "0", rest, start="'u + time'", model="start_time = 2")
    truth = [32 + 100 * t + step(t) for t in (2, 2.5, 6.9, 7)]
    assert simulate(path, [2, 2.5, 6.9, 7], 10).mean[:, 0] == pytest.approx(truth)
    assert expected(path, [2, 2.5, 6.9, 7])[0] == pytest.approx(truth)


def test_only_real_events_are_counted(tmp_path):
    path = run_file(tmp_path, "u", "0", SPIKE + "\n[sampler]\nmax_events = 70")
    simulated = simulate(path, [10], 1000)
    assert simulated.events == round(1000 * simulated.mean[0, 0])
    with pytest.raises(MfabcError, match="more than 30 events"):
        simulate(path, [10], 1000, overrides=["sampler.max_events=30"])


@slow
def test_a_rate_that_cannot_be_bounded_closely_runs_away(tmp_path):
    path = run_file(tmp_path, "1e30 * (time - time)", rest="[sampler]\nmax_events = 10")
    with pytest.raises(MfabcError, match="attempts to bound"):
        simulate(path, [10], 2)


@pytest.mark.parametrize(
    ("birth", "fault"),
    [
        pytest.param("u", r"is -[\d.e-]+ at time [5-9]\.", id="negative input"),
        pytest.param("1e-9 * (5 - time)", r"is -[\d.e-]+ at time [5-9]\.", marks=slow),
        pytest.param("sqrt(5 - time)", r"is not a number at time [5-9]", marks=slow),
        pytest.param("1 / time", r"is not a number at time 0|is inf|no finite bound", marks=slow),
    ],
)
def test_an_invalid_rate_is_named_with_its_time(tmp_path, birth, fault):
    path = run_file(tmp_path, birth, rest="[inputs]\nu = { time = [0, 10], value = [5, -5] }")
    with pytest.raises(InputError, match=f"reaction 'birth' (has )?({fault})"):
        simulate(path, [10], 100)
    if "/" not in birth:
        engine = solved(path, [10])
        assert engine.batch.outcome[0] == Outcome.FAULTY
        assert "the rate of reaction 'birth' is" in engine.explain_fault(0)


@slow
def test_a_rate_may_fall_to_zero_at_the_last_time(tmp_path):
    path = run_file(tmp_path, "0.3 - 0.1 * time", "0")
    assert simulate(path, [3], CELLS).mean[0, 0] == pytest.approx(0.45, abs=0.025)
    assert expected(path, [3])[0] == pytest.approx(0.45)


@slow
@pytest.mark.parametrize("death", ["0.5", "0.5 + X / 50"], ids=["drawn", "burnt in"])
def test_a_steady_start_holds_the_clock_and_the_inputs(tmp_path, death):
    """The table's values before the start must not count."""
    rest = "[inputs]\nu = { time = [-9, 0, 4], value = [90, 6, 0] }"
    path = run_file(tmp_path, "u + exp(-time)", death, rest, model="steady_state = true")
    crowding, past = ("X" in death) / 50, 60
    truth = master_moments(
        lambda t, x: np.interp(t - past, [0, 4], [6, 0]) + np.exp(-max(0, t - past)),
        lambda t, x: 0.5 + crowding * x,
        [past + time for time in (0, *TIMES)],
        most=60,
    )
    assert agrees(simulate(path, [0, *TIMES], CELLS), *truth)
    if not crowding:
        np.testing.assert_allclose(expected(path, [0, *TIMES]), truth[:2], rtol=1e-5)


@slow
def test_time_mixed_with_a_cell_value(tmp_path):
    """Given its size and its r, a cell's count is Poisson."""
    rest = (
        "[cells]\nsize = { distribution = 'gamma', mean = 1, cv = 1.5 }\n"
        "r = { distribution = 'uniform', lower = 0.2, upper = 1 }"
    )
    path = run_file(tmp_path, "9 * size * exp(-r * time)", "0", rest)
    r, weights = np.polynomial.legendre.leggauss(30)
    r = 0.6 + 0.4 * r
    means = 9 * -np.expm1(-np.outer(TIMES, r)) / r
    of_size = np.cumprod(1 + 1.5**2 * np.arange(4))
    f1, f2, f3, f4 = (of_size[k] * means ** (k + 1) @ weights / 2 for k in range(4))
    m2, m3, m4 = f2 + f1, f3 + 3 * f2 + f1, f4 + 6 * f3 + 7 * f2 + f1
    truth = f1, m2 - f1**2, m4 - 4 * f1 * m3 + 6 * f1**2 * m2 - 3 * f1**4
    assert agrees(simulate(path, TIMES, CELLS), *truth)
    np.testing.assert_allclose(expected(path, TIMES), truth[:2], rtol=1e-4)


@slow
def test_a_stiff_model_follows_an_input(tmp_path):
    """Molecules die so fast that their count is Poisson about the ratio of the rates, lagged."""
    path = run_file(tmp_path, "1e7 * (u + floor(time))", "1e7", INPUT % "linear")
    times = [1.5, 2.25, 5.5, 9.5]
    truth = line(np.array(times) - 1e-7) + np.floor(times)
    np.testing.assert_allclose(expected(path, times), [truth, truth], rtol=1e-5)
