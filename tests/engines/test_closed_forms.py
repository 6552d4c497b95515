"""Simulated moments against what can be worked out exactly."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy import linalg, special, stats
from simulated_models import FALSE_ALARM, SEED, agrees, model, replicates, with_trigger

from benchmarks.speed import compiling
from mfabc_hpc.api.simulate import simulate

T = np.array([0.0, 0.4, 1.5, 4.0])


def birth_death(*lines, birth=0.5):
    return model("X = 5", {"X -> 2 X": birth, "X ->": 0.4}, *lines)


def birth_death_moments(t):
    growth = np.exp((0.5 - 0.4) * t)
    return 5 * growth, 5 * (0.5 + 0.4) / (0.5 - 0.4) * growth * (growth - 1)


def binomial_moments(count, chance):
    return count * chance, count * chance * (1 - chance)


def moments_of(values, law):
    """Of a distribution with the shape (time, value)."""
    return law @ values, law @ values**2 - (law @ values) ** 2


def master_equation(size, start, jumps):
    """The law at the times T of a chain on 0 … size − 1. `jumps(x)` gives (target, rate) pairs."""
    generator = np.zeros((size, size))
    for x in range(size):
        for target, rate in jumps(x):
            generator[x, np.clip(target, 0, size - 1)] += rate
            generator[x, x] -= rate
    return np.array([linalg.expm(generator * t)[start] for t in T])


@pytest.mark.parametrize("design", ["tracked", "snapshot"])
def test_birth_and_death(design):
    assert agrees(birth_death(f"data.design = '{design}'"), T, *birth_death_moments(T))


@pytest.mark.parametrize(
    "rates", [(0.3, 0.4, 0.1), (0, 0.4, 0.1), (0.3, 0, 0.1), (0.3, 0.4, 0), (0, 0, 0)]
)
def test_a_branching_process_with_any_of_its_rates_zero(rates):
    fixed = model("X = 5", dict(zip(("X -> 2 X", "X ->", "X -> 4 X"), rates, strict=True)))
    drift, spread = np.dot(rates, [1, -1, 3]), np.dot(rates, [1, 1, 9])
    growth = np.exp(drift * T)
    assert agrees(fixed, T, 5 * growth, 5 * spread * growth * T * special.exprel(drift * T))


def test_bursts_beside_single_arrivals():
    fixed = model("X = 0, Y = 0", {"-> X": 1.5, "-> Y": "rate = 2, burst = 3"})
    assert agrees(fixed, T, [1.5 * T, 2 * 3 * T], [1.5 * T, 2 * stats.geom(1 / 3).moment(2) * T])


def test_several_kinds_of_burst_keep_their_own_sizes():
    reactions = {"-> X": "rate = 1, burst = 2", "X ->": 0.5, "-> Y": "rate = 2, burst = 7"}
    fixed = model("X = 0, Y = 0", reactions | {"-> 2 Y": "rate = 0.5, burst = 3"})
    x, squares = 4 * (1 - np.exp(-0.5 * T)), stats.geom(1 / np.array([2, 7, 3])).moment(2)
    variances = x + (squares[0] - 2) * (1 - np.exp(-T)), (2 * squares[1] + 0.5 * 4 * squares[2]) * T
    assert agrees(fixed, T, [x, (2 * 7 + 0.5 * 2 * 3) * T], variances)


def test_the_comparison_rejects_a_rate_or_a_variance_that_is_slightly_off():
    mean, variance = birth_death_moments(T)
    assert not agrees(birth_death(birth=0.5 * 1.02), T, mean, variance)
    assert not agrees(birth_death(), T, mean, variance * 1.05)


@pytest.mark.parametrize("n", [2, 3, 385])
def test_the_variance_is_that_of_a_sample(n):
    """Among zeros and ones the mean fixes the variance, and n − 1 shows."""
    mean, variance = replicates(model("X = 1", {"X ->": 0.7}), [1], n).squeeze().T
    assert variance.any()
    assert variance == pytest.approx(mean * (1 - mean) * n / (n - 1))


@pytest.mark.parametrize(("burst", "gain"), [(1, 1), (4, 1), (2.5, 2)])
def test_geometric_bursts(burst, gain):
    fixed = model("X = 0", {f"-> {gain} X": f"rate = 2, burst = {burst}", "X ->": 0.5})
    size = stats.geom(1 / burst)
    first, second = gain * burst, gain**2 * (size.moment(2) if burst > 1 else 1)
    mean = 2 * first * (1 - np.exp(-0.5 * T)) / 0.5
    assert agrees(fixed, T, mean, mean + 2 * (second - first) * (1 - np.exp(-T)))


def test_a_burst_multiplies_only_the_gain():
    fixed = model("M = 3, P = 0", {"M -> P": "rate = 1e3, burst = 50"})
    assert agrees(fixed, [1], [[0], [3 * 50]], [[0], [3 * 50 * 49]])


@pytest.mark.parametrize("count", [1, 64, 65, 1000])
def test_division_thins_binomially_from_a_uniform_phase(count):
    division = "model.division = { period = 1.25, species = ['X'] }"
    fixed = model(f"X = {count}, Gene = 2", {"X ->": 0}, division)
    cycles, one_more = np.divmod(T / 1.25, 1)
    (a, a_variance), (b, b_variance) = (
        binomial_moments(count, 0.5 ** (cycles + k)) for k in (0, 1)
    )
    mean = a + one_more * (b - a)
    variance = a_variance + one_more * (b_variance - a_variance + (1 - one_more) * (a - b) ** 2)
    assert agrees(fixed, T, [mean, 2 + 0 * T], [variance, 0 * T])


def test_production_with_division_settles_to_a_mixture_of_poissons():
    """At the age a, the count is Poisson with the mean k (τ + a)."""
    fixed = model("X = 0", {"-> X": 3}, "model.division.period = 2")
    assert agrees(fixed, [40], [1.5 * 6], [1.5 * 6 + 6**2 / 12], n=1500)


@pytest.mark.parametrize(
    ("species", "equation", "combinations"),
    [
        ("X = 2", "2 X ->", 1),
        ("X = 3", "2 X ->", 3),
        ("X = 3", "X + X ->", 3),
        ("X = 1", "2 X ->", 0),
        ("X = 5", "3 X ->", 10),
        ("X = 3, Y = 4", "2 X + Y ->", 12),
    ],
)
def test_mass_action_counts_combinations(species, equation, combinations):
    """Each reaction can fire only once, which Done records."""
    fixed = model(f"{species}, Done = 0", {f"{equation} Done": 0.2}, "data.observe = 'Done'")
    assert agrees(fixed, T[:3], *binomial_moments(1, 1 - np.exp(-0.2 * combinations * T[:3])))


def test_a_sample_averages_its_cells():
    mean, variance = birth_death_moments(T)
    assert agrees(birth_death("data.cells_per_sample = 7"), T, mean, variance / 7, n=1000)


@pytest.mark.parametrize(("design", "correlation"), [("tracked", np.exp(-0.5)), ("snapshot", 0)])
def test_only_tracked_samples_are_correlated_in_time(design, correlation):
    fixed = model("X = 4", {"-> X": 4, "X ->": 1}, f"data.design = '{design}'")
    means = replicates(fixed, [8, 8.5], n=20, count=400)[:, 0, :, 0]
    assert stats.pearsonr(*means.T).statistic == pytest.approx(
        correlation, abs=stats.norm.isf(FALSE_ALARM / 2) / np.sqrt(len(means))
    )


@pytest.mark.parametrize("design", ["tracked", "snapshot"])
def test_cells_settle_from_the_start_time_until_a_drug_stops_production(design):
    lines = "model.start_time = -2", "model.events = [{ time = 1, set = { k = 0 } }]"
    fixed = model(
        "X = 0",
        {"-> X": "'k'", "X ->": 0.5},
        "parameters.k = 5",
        f"data.design = '{design}'",
        *lines,
    )
    mean = 10 * (1 - np.exp(-0.5 * (np.minimum(T, 1) + 2))) * np.exp(-0.5 * np.maximum(T - 1, 0))
    assert agrees(fixed, T, mean, mean)


def test_a_measurement_at_the_time_of_an_event_sees_it():
    fixed = model("X = 9", {"X ->": 0.5}, "model.events = [{ time = 1.5, set = { X = 20 } }]")
    survival = np.exp(-0.5 * np.where(T < 1.5, T, T - 1.5))
    assert agrees(fixed, T, *binomial_moments(np.where(T < 1.5, 9, 20), survival))


def test_timed_events_go_by_time_then_by_order_and_are_rounded():
    events = [(2, "X / 3"), (1, "X + 1"), (1, "X * 10"), (-1, "X + 2")]
    tables = ", ".join(f"{{ time = {time}, set.X = '{value}' }}" for time, value in events)
    fixed = model("X = 2", {"X ->": 0}, f"model.events = [{tables}]")
    assert simulate(fixed, [0, 1, 2], n=3).mean[:, 0].tolist() == [4, 50, 17]


def test_a_triggered_reset_wraps_a_poisson_count():
    fixed = with_trigger(model("X = 0", {"-> X": 3}), "X", 5, X="0")
    arrivals = np.arange(80)
    assert agrees(fixed, T, *moments_of(arrivals % 5, stats.poisson.pmf(arrivals, 3 * T[:, None])))


def test_a_trigger_fires_only_as_it_turns_true():
    fixed = with_trigger(model("X = 0, Hits = 0", {"-> X": 2}), "X", 2, Hits="Hits + 1")
    mean, variance = binomial_moments(1, stats.poisson.sf(1, 2 * T))
    assert agrees(fixed, T, [2 * T, mean], [2 * T, variance])


def test_formula_propensities_and_observables_follow_the_master_equation():
    fixed = model(
        "X = 6",
        {
            "-> X": "propensity = '12 / (1 + (X / 4)^2.5)'",
            "X ->": "propensity = '3 * (1 - exp(-X / 5))'",
            "2 X ->": 0.05,
        },
        "data.observe = { count = 'X', signal = 'sqrt(X) / 3 - 1' }",
    )
    law = master_equation(
        60,
        6,
        lambda x: [
            (x + 1, 12 / (1 + (x / 4) ** 2.5)),
            (x - 1, 3 * (1 - np.exp(-x / 5))),
            (x - 2, 0.05 * x * (x - 1) / 2),
        ],
    )
    counts = np.arange(60)
    moments = [moments_of(values, law) for values in (counts, np.sqrt(counts) / 3 - 1)]
    assert agrees(fixed, T, *zip(*moments, strict=True))


def test_a_long_chain_of_conversions_is_multinomial():
    """So many species that the kernel takes its narrowest layout."""
    steps = np.arange(44)
    species = ", ".join(f"S{step} = {0 if step else 3}" for step in range(45))
    shown = steps[16:27:5]
    observe = "data.observe = { " + ", ".join(f"S{step} = 'S{step}'" for step in shown) + " }"
    fixed = model(species, {f"S{step} -> S{step + 1}": 10 for step in steps}, observe)
    assert agrees(fixed, [2], *binomial_moments(3, stats.poisson.pmf(shown[:, None], 20)), n=500)


def test_a_network_of_two_hundred_reactions_starts_at_its_stated_rates(tmp_path):
    """Over a short time, the count of events is Poisson with the total initial propensity."""
    (tmp_path / "large.toml").write_text(compiling.network(200))
    made = sum(20 + index / 10 for index in range(100)) / (1 + (20 / 30) ** 2)
    joined = sum(0.04 + index / 1e4 for index in range(1, 100, 2)) * 20**2
    decayed = sum(0.5 + index / 1e3 for index in range(0, 100, 2)) * 20
    expected = (made + joined + decayed) * 1e-3 * 10_000
    with patch("mfabc_hpc.engines.gillespie.layout.find_leaves", return_value=[]):
        simulated = simulate(tmp_path / "large.toml", [1e-3], n=10_000, seed=SEED)
    assert simulated.events == pytest.approx(expected, abs=5 * np.sqrt(expected))
