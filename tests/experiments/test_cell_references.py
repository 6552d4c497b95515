"""Fits with delays and with measured values, beside the posteriors given every cell."""

import json

import numpy as np
import pytest

import mfabc_hpc


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "kinds"), [("captured", ["histogram"]), ("delayed", [])], ids=["captured", "delayed"]
)
def test_statistics_give_a_wider_posterior_in_the_same_place(external_data, tmp_path, name, kinds):
    folder = external_data / "cells"
    settings = {
        "sampler.method": "synthetic-likelihood",
        "data.statistics": ["mean", "variance", *kinds],
    }
    run = mfabc_hpc.run(folder / f"{name}.toml", tmp_path, overrides=settings, quiet=True)
    reference = json.loads((folder / f"{name}_reference.json").read_text())["cells"]
    for parameter, draws in run.posterior().items():
        exact, logs = reference[parameter], np.log10(draws)
        assert abs(logs.mean() - exact["mean"]) < 2 * logs.std()
        assert 0.9 < logs.std() / exact["sd"] < 4
