"""CTT1 in yeast after salt (Munsky, Li, Fox, Shepherd and Neuert, PNAS 115:7533, 2018)."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import pascal
from time_models import CELLS, agrees, expected

from mfabc_hpc import simulate

pytestmark = pytest.mark.slow
SWITCHES = {"12": 3.755e-3, "23": 5.012e-3, "32": 3.961e-3, "34": 8.969e-3, "43": 4.232e-3}
TRANSCRIPTION, DECAY = np.array([1.111e-3, 0.09836, 0.6059, 0.02602]), 2.1e-3
SALTS = 0.2, 0.4
FITTED_SIGNAL = """
H = "(h / (1 + 46.5114 * h))^5.89009 / 1.07272e-10"
h = "(1 - exp(-6.0945e-3 * u)) * exp(-1.67918e-3 / (salt + 0.040969) * u)"
u = "max(0, time - 207.8)"
"""


def run_file(folder, signal, data=""):
    rates = {f"S{a} -> S{b}": rate for (a, b), rate in SWITCHES.items()}
    rates |= {f"S{i} -> S{i} + RNA": rate for i, rate in enumerate(TRANSCRIPTION, 1)}
    rates |= {"S2 -> S1": "max(0, 0.2337 - 3.462 * H)", "RNA ->": DECAY}
    reactions = "".join(f'{{ equation = "{e}", rate = "{rate}" }},\n' for e, rate in rates.items())
    path = folder / "ctt1.toml"
    path.write_text(
        "[model]\nspecies = { S1 = 1, S2 = 0, S3 = 0, S4 = 0, RNA = 0 }\n"
        f"reactions = [\n{reactions}]\n[data]\nobserve = 'RNA'\n{data}"
        f"[parameters]\nsalt = 0\n{signal}"
    )
    return path


def assert_conditions_match(path, times, truths):
    """Each salt agrees with its own truth in both engines, and not with the other's."""
    simulated = simulate(path, times, CELLS)
    means, variances = expected(path, times).reshape(2, len(truths), -1)
    for index, truth in enumerate(truths):
        own = replace(simulated, mean=simulated.mean[index], variance=simulated.variance[index])
        assert agrees(own, *truth)
        assert not agrees(own, *truths[1 - index])
        np.testing.assert_allclose([means[index], variances[index]], truth[:2], rtol=1e-4)


def test_the_published_model_matches_its_master_equation(tmp_path, external_data):
    reference = json.loads((external_data / "munsky2018_hog1/ctt1_reference.json").read_text())
    rows = {(row["salt"], row["time"]): row for row in reference}
    times, keys = sorted({time for _, time in rows}), ("mean", "variance", "fourth")
    truths = [np.array([[rows[s, t][key] for t in times] for key in keys]) for s in SALTS]
    conditions = "[conditions]\nlow = { salt = 0.2 }\nhigh = { salt = 0.4 }"
    assert_conditions_match(run_file(tmp_path, FITTED_SIGNAL + conditions), times, truths)


def moments_by_state(knots, signal, times):
    """The mean, variance and fourth central moment, from E[RNAᵏ; state] for k up to 4."""
    binomial, orders = pascal(5, "lower") - np.eye(5), np.arange(5)
    dying = np.roll(binomial * (-1.0) ** np.subtract.outer(orders, orders), 1, axis=1)

    def slopes(time, flat):
        moments, switching = flat.reshape(5, 4), np.zeros((4, 4))
        closing = max(0, 0.2337 - 3.462 * np.interp(time, knots, signal))
        for (a, b), rate in (SWITCHES | {"21": closing}).items():
            switching[int(a) - 1, int(b) - 1] = rate
        switching -= np.diag(switching.sum(axis=1))
        change = binomial @ moments * TRANSCRIPTION + DECAY * dying @ moments
        return (moments @ switching + change).ravel()

    solution = solve_ivp(slopes, (0, times[-1]), np.eye(20)[0], t_eval=times, max_step=2, rtol=1e-8)
    _, m1, m2, m3, m4 = solution.y.reshape(5, 4, -1).sum(axis=1)
    return m1, m2 - m1**2, m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4


def test_the_measured_signal_serves_as_an_input(tmp_path, external_data):
    """The table of cells gives the conditions, and each takes its own rows of the signal."""
    folder, times = external_data / "munsky2018_hog1", [120, 240, 480, 900, 1500, 2400]
    stated = f"[inputs]\nH = {{ file = '{folder}/hog1_signal.csv' }}"
    data = f"file = '{folder}/cells.csv'\nconditions = {{ salt = 'salt_M' }}\n"
    data += "columns = { value = 'CTT1_cyt' }\n"
    table = np.loadtxt(folder / "hog1_signal.csv", delimiter=",", skiprows=1)
    truths = [moments_by_state(*table[table[:, 0] == salt, 1:3].T, times) for salt in SALTS]
    assert_conditions_match(run_file(tmp_path, stated, data), times, truths)
