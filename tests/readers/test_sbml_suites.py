"""Published models: the DSMTS, by the rule in `tests/dsmts.py`, and two from BioModels."""

import dsmts
import numpy as np
import pytest

from mfabc_hpc.api.simulate import simulate

pytest.importorskip("libsbml")

QUICK = ("00001", "00019", "00033")  # plain, with a rule, and with an event


@pytest.mark.parametrize(
    "case", [c if c in QUICK else pytest.param(c, marks=pytest.mark.slow) for c in dsmts.CASES]
)
def test_dsmts(external_data, case):
    for model in dsmts.read_levels(external_data / "dsmts", case):
        scores = dsmts.objective(external_data / "dsmts", case, model)
        assert scores.passes, str(scores)


@pytest.mark.parametrize("factor", [dsmts.WRONG_SPEED, 2 - dsmts.WRONG_SPEED])
@pytest.mark.parametrize("case", ["00007", "00021", "00031"])
def test_the_rule_rejects_rates_that_are_two_percent_off(external_data, case, factor):
    (model,) = dsmts.read_levels(external_data / "dsmts", case)
    assert not dsmts.objective(external_data / "dsmts", case, dsmts.sped_up(model, factor)).passes


def test_the_kurtosis_that_scales_y():
    survival = np.exp(-1)
    binomial = (1 - 6 * survival * (1 - survival)) / (10 * survival * (1 - survival))
    assert dsmts.birth_death_kurtosis(10, 1e-7, 1, time=1) == pytest.approx(binomial, rel=1e-4)
    poisson = 1 / (3 * (1 - survival))
    assert dsmts.batch_kurtosis(1, 3, 1, time=1) == pytest.approx(poisson)


def test_the_repressilator_fires_its_genes_in_turn(external_data):
    simulated = simulate(external_data / "sbml/BIOMD0000000012.xml", np.arange(0, 200, 5), n=32)
    proteins = simulated.mean[:, [simulated.observables.index(p) for p in ("PX", "PY", "PZ")]]
    assert set(proteins[1:].argmax(axis=1)) == {0, 1, 2}
    assert proteins.max() > 500


def test_vilars_oscillator_keeps_one_copy_of_each_gene_and_oscillates(external_data):
    simulated = simulate(external_data / "sbml/BIOMD0000000035.xml", np.arange(41), n=32)
    mean = dict(zip(simulated.observables, simulated.mean.T, strict=True))
    assert np.all(mean["DA"] + mean["DAp"] == 1) and np.all(mean["DR"] + mean["DRp"] == 1)
    # The published period is about a day.
    assert mean["R"][:20].max() > 1000 and mean["R"][30:].max() > 1000
    assert mean["R"][20:30].min() < 500
