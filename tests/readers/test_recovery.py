"""A drafted run file, as it stands, finds the rates of data on very different scales."""

import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.cli.main import main
from mfabc_hpc.readers.drafts.models import MODELS

TIMES = [0.25, 0.5, 1, 2, 3, 5]  # in a unit that each case sets
NOT_RATES = ("x0", "burst_size")
# The model, the unit of time, and the rates in that unit.
CASES = [
    ("birth-death", 3600, {"birth": 0.9, "death": 0.5, "x0": 4}),
    ("birth-death", 0.01, {"birth": 0.2, "death": 0.6, "x0": 300}),
    ("constitutive", 3600, {"synthesis": 0.8, "decay": 1}),
    ("constitutive", 0.01, {"synthesis": 400, "decay": 0.3}),
    ("bursty", 3600, {"burst_rate": 0.5, "burst_size": 3, "decay": 1}),
    ("bursty", 0.01, {"burst_rate": 4, "burst_size": 60, "decay": 0.4}),
    ("two-state", 3600, {"k_on": 0.5, "k_off": 1.5, "synthesis": 12, "decay": 1}),
    ("two-state", 0.01, {"k_on": 1.5, "k_off": 0.8, "synthesis": 200, "decay": 0.5}),
    (
        "mrna-protein",
        3600,
        {"transcription": 2, "translation": 3, "rna_decay": 2, "protein_decay": 0.5},
    ),
    (
        "mrna-protein",
        0.01,
        {"transcription": 15, "translation": 10, "rna_decay": 1, "protein_decay": 0.3},
    ),
]


def drafted(folder, name, unit, values):
    """The problem that `init` makes of simulated cells, and the true parameters."""
    truth = {key: value if key in NOT_RATES else value / unit for key, value in values.items()}
    model, keys = MODELS[name], ("equation", "rate", "burst")
    source = mfabc.make_problem(
        model={
            "species": model.genes | dict.fromkeys(model.observable, "x0" if "x0" in truth else 0),
            "reactions": [dict(zip(keys, each, strict=False)) for each in model.reactions],
        },
        parameters={key: {"prior": "uniform", "lower": 1e-9, "upper": 1e6} for key in truth},
        data={
            "time": [1],
            "observable": model.observable[-1:],
            "mean": [1],
            "observe": {species: species for species in model.observable},
            "design": "snapshot" if model.has_steady_state else "tracked",
        },
    )
    times = [unit * time for time in TIMES]
    table, out = folder / "cells.csv", folder / "run.toml"
    table.write_text(mfabc.simulate(source, times, 150, parameters=truth, cells=True).to_csv())
    assert main(["init", str(table), "--model", name, "--out", str(out)]) == 0
    problem = mfabc.load_problem(out)
    assert problem.experiment.design == source.experiment.design
    assert list(problem.experiment.observables) == list(model.observable)
    return problem, truth


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "unit", "values"),
    [case if case is CASES[2] else pytest.param(*case, marks=pytest.mark.long) for case in CASES],
)
def test_the_priors_hold_the_truth_and_a_run_finds_it(tmp_path, name, unit, values):
    problem, truth = drafted(tmp_path, name, unit, values)
    assert set(problem.names) == set(truth)
    found = mfabc.summarise(mfabc.run(problem, tmp_path / "out", quiet=True))
    for prior in problem.parameters:
        true, own = truth[prior.name], found[prior.name]
        print(prior.name, true, own.q05, own.q50, own.q95)
        assert 2 * prior.lower < true < prior.upper / 2
        assert abs(own.mean - true) <= 4 * own.sd
        assert own.q95 / own.q05 < (prior.upper / prior.lower) ** 0.5
