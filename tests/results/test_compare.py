import csv
import json
import math
import shutil
from dataclasses import replace

import pytest
from poisson_models import FREE_DECAY, load

import mfabc_hpc as mfabc
from mfabc_hpc.cli.main import main
from mfabc_hpc.results.model_comparison import data_difference

WIDER = "parameters.k.upper=27000"  # three times as many decades


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, overrides in {"true": [], "wide": [WIDER], "wrong": ["parameters.g=3"]}.items():
        mfabc.run(load(folder, *overrides), folder / name, quiet=True)
    return folder


def edited(runs, folder, **entries):
    shutil.copytree(runs / "true", folder)
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | entries))
    return folder


def test_a_wider_prior_costs_its_factor_and_a_wrong_model_loses(runs, tmp_path, capsys):
    folders = [str(runs / name) for name in ("wrong", "wide", "true")]
    assert main(["compare", *folders, "--out", str(tmp_path)]) == 0
    header, *rows = csv.reader((tmp_path / "comparison.csv").read_text().splitlines())
    assert header == ["run", "log_evidence", "error", "probability"]
    assert [row[0] for row in rows] == ["true", "wide", "wrong"]
    assert [float(row[3]) for row in rows] == pytest.approx([0.75, 0.25, 0], abs=0.06)
    said = capsys.readouterr().out
    assert "This ranking is not to be trusted, because these runs are not:" in said
    assert "wrong: " in said
    assert "does not fit" in said
    assert "widths of the priors" in said
    assert "only for the fitted statistics" in said


@pytest.mark.parametrize(("gap", "is_open"), [(0.2, True), (math.log(20), False)])
def test_errors_may_leave_the_order_open(runs, tmp_path, gap, is_open):
    pair = [
        edited(runs, tmp_path / name / "run", log_evidence=log, log_evidence_error=0.1)
        for name, log in (("a", -900), ("b", gap - 900))
    ]
    ranking = mfabc.compare(pair)
    assert ranking.rows[0].probability == pytest.approx(1 / (1 + math.exp(-gap)))
    expected = "leave the order of b/run and a/run open" if is_open else "by a factor of 20."
    assert expected in ranking.verdict[0]
    assert any("counts twice" in sentence for sentence in ranking.verdict)


def test_a_users_file_is_kept_and_our_own_is_replaced(runs, tmp_path):
    (tmp_path / "comparison.csv").write_text("mine")
    for _ in range(2):
        mfabc.compare([runs / "true", runs / "wide"], tmp_path)
    assert [path.read_text() for path in tmp_path.glob("*.kept-*")] == ["mine"]


def test_refusals(runs, tmp_path):
    other = mfabc.run(load(tmp_path, cells=61), tmp_path / "other", quiet=True)
    for folders, message in [
        ([], "at least two"),
        ([runs / "true"], "named twice"),
        ([edited(runs, tmp_path / "none", log_evidence=None)], "none: this run has no evidence"),
        ([other], "mean of X at time 0.5, n is 60 against 61"),
    ]:
        with pytest.raises(mfabc.InputError, match=message):
            mfabc.compare([runs / "true", *folders], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_each_difference_of_the_data_is_named(tmp_path):
    histogram = 'data.statistics=["mean", "histogram"]'
    base = load(tmp_path, histogram).experiment
    mean, share, *rest = base.statistics
    assert data_difference(base, load(tmp_path, histogram, FREE_DECAY).experiment) is None
    assert "data.design" in data_difference(base, replace(base, design="tracked"))
    for changed, words in [
        ((replace(mean, measured=None), share), "only the first fits the mean of X"),
        ((replace(mean, measured=9.0), share), "the value is"),
        ((replace(mean, scale="signed"), share), "against the signed scale"),
        ((replace(mean, unit=2.0), share), "the unit of the scale"),
        ((mean, replace(share, edge=0.25)), "the edge is"),
    ]:
        assert words in data_difference(base, replace(base, statistics=(*changed, *rest)))
