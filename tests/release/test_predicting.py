"""Runs that a release stored can be predicted from."""

import csv
import math

import pytest
from release_runs import FINISHED, Stored, unpack

import mfabc_hpc as mfabc


def fitted_statistics(stored):
    count = 0
    for point in stored.header["problem"]["experiment"]["measurements"]:
        count += sum(point.get(kind) is not None for kind in ("mean", "variance"))
        count += sum(len(point.get(kind) or ()) for kind in ("covariance", "histogram"))
    return count


@pytest.mark.slow
@pytest.mark.parametrize("folder", FINISHED)
def test_a_stored_run_gives_bands_for_its_data(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stored, run = Stored(folder), mfabc.load_run(folder)
    rows = csv.DictReader(run.predict(draws=20, quiet=True).to_csv().splitlines())
    measured = [row for row in rows if row["measured"]]
    assert len(measured) == fitted_statistics(stored)
    assert all(float(e["lower_90"]) <= float(e["median"]) <= float(e["upper_90"]) for e in measured)


def test_a_stored_run_predicts_a_new_condition_without_its_run_file(tmp_path, monkeypatch):
    """With no dose, the counts are Poisson with the mean k/g·(1 − exp(−g·t))."""
    monkeypatch.chdir(tmp_path)
    run = mfabc.load_run(unpack("1.1.0/finished/doses"))
    conditions = {"none": {"dose": 0, "k": 3, "g": 0.5}}
    bands = run.predict([2], conditions, n=2000, draws=50, discrepancy=False, quiet=True)
    rows = {row["statistic"]: row for row in csv.DictReader(bands.to_csv().splitlines())}
    for kind in "mean", "variance":
        assert float(rows[kind]["median"]) == pytest.approx(6 * (1 - math.exp(-1)), rel=0.03)
