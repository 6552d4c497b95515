"""The master equation at its default settings, against posteriors that were computed apart."""

import json
from pathlib import Path

import numpy as np
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.inference.fit import fit

PROBLEMS = Path(__file__).parent / "problems"
EXACT = {"sampler.method": "master-equation", "sampler.discrepancy": 0}
# The ends of the 90% intervals, given every cell.
SWITCHES = {
    "rare_state": {"a": (1.84, 1.99), "b": (78.2, 88.8), "K": (17.2, 18.8)},
    "bistable": {"a": (2.88, 3.09), "b": (17.5, 20.5), "K": (11.9, 13.2)},
}

pytestmark = pytest.mark.slow


def fitted(name, **more):
    return fit(mfabc.load_problem(PROBLEMS / f"{name}.toml", EXACT | more))


@pytest.mark.parametrize(
    "name", ["two_state", "repressed", "abundant", "captured", "delayed", "tracked"]
)
def test_it_gives_the_posterior_and_the_evidence_of_every_cell(name):
    """The limits are over five standard errors of 2,000 draws beside the reference's 4,700."""
    posterior = fitted(name)
    exact = json.loads((PROBLEMS / f"{name}_reference.json").read_text())["cells"]
    for parameter, draws in posterior.draws.posterior().items():
        mean, sd = exact[parameter]["mean"], exact[parameter]["sd"]
        assert np.log10(draws).mean() == pytest.approx(mean, abs=0.15 * sd)
        assert np.log10(draws).std() == pytest.approx(sd, rel=0.1)
    if "log_evidence" in exact:
        assert posterior.log_evidence == pytest.approx(exact["log_evidence"], abs=0.25)
    assert not [each for each in posterior.findings if each.severity == "distrust"]


@pytest.mark.parametrize("name", SWITCHES)
def test_it_finds_a_switch_whose_moment_equations_are_far_off(name):
    for parameter, draws in fitted(name).draws.posterior().items():
        ends = np.quantile(draws, [0.05, 0.95])
        assert ends == pytest.approx(SWITCHES[name][parameter], abs=0.25 * draws.std())


def test_a_rare_state_is_not_taken_for_wrong_cells():
    posterior = fitted("rare_state", **{"sampler.method": "auto", "sampler.discrepancy": "auto"})
    assert "wrong-cells" not in {each.code for each in posterior.findings}
    low, high = np.quantile(posterior.draws.posterior()["b"], [0.05, 0.95])
    assert 60 < low < 83 < high < 110
