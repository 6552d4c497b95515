"""Bands against closed forms. With 1,000 draws, the level of a quantile has an sd below 0.016."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from api.made_up_runs import BRANCHING, BY_DOSE, BY_NAME, PLAIN, problem_in, run_at
from experiments.dose_series import BY_COLUMN, FILE, MODEL, NAMED, poisson_mean
from results.known_runs import DISTRUST, store_run
from scipy import stats

import mfabc_hpc as mfabc

LEVELS = {"lower_90": 0.05, "lower_50": 0.25, "median": 0.5, "upper_50": 0.75, "upper_90": 0.95}


def rows_of(predicted, statistic="mean"):
    rows = csv.DictReader(predicted.to_csv().splitlines())
    return [row for row in rows if row["statistic"] == statistic]


def assert_band(row, cumulative, step=0.0):
    """`step` is that between the values of a discrete law."""
    for column, level in LEVELS.items():
        value, tolerance = float(row[column]), 4 * np.sqrt(level * (1 - level) / 1000)
        assert cumulative(value - step) - tolerance < level < cumulative(value + step) + tolerance


def assert_poisson(row, birth, decay=0.5):
    n = int(row["n"])
    total = stats.poisson(n * poisson_mean(birth, decay, float(row["time"])))
    assert_band(row, lambda mean: total.cdf(n * mean), step=0.51 / n)


@pytest.mark.parametrize("method", ["abc-mcmc", "abc-smc", "likelihood"])
def test_bands_hold_the_posterior_by_its_weights_and_without_burn_in(tmp_path, method):
    predicted = mfabc.predict(store_run(tmp_path, method=method, rows=20_000), [3, 30])
    for row, time in zip(rows_of(predicted), (3, 30), strict=True):
        start, sd = np.arange(41), np.sqrt((0.5 * time) ** 2 + 5 * time / 100)
        law, chances = stats.norm(start + 5 * time, sd), stats.binom.pmf(start, 40, 0.5)
        assert_band(row, lambda mean, law=law, chances=chances: chances @ law.cdf(mean))


def test_bands_hold_the_noise_of_as_many_cells_as_were_measured(tmp_path):
    run = run_at(tmp_path, problem_in(tmp_path, FILE, PLAIN))
    rows = rows_of(run.predict([0.7 + 0.1 + 0.1 + 0.1, 3, 20]))
    assert [(row["n"], row["measured"]) for row in rows] == [
        ("50", "3.1"),
        ("200", ""),
        ("200", ""),
    ]
    for row in (*rows, *rows_of(run.predict(2, n=5))):
        assert_poisson(row, 4)
    (row,) = rows_of(run.predict(20, n=2000), "variance")
    assert_band(row, stats.norm(8, np.sqrt((8 + 2 * 8**2) / 2000)).cdf)


@pytest.mark.parametrize("sd", [0.0, 0.15])
def test_bands_hold_the_discrepancy_and_its_uncertainty(tmp_path, sd):
    found = {"mean": {"mean": 0.3, "sd": sd}}
    run = run_at(tmp_path, problem_in(tmp_path, FILE, PLAIN), discrepancy=found)
    sizes = stats.gamma(4, scale=0.075).ppf(np.linspace(0.001, 0.999, 500)) if sd else 0.3
    law = stats.norm(np.log(8), np.sqrt(np.square(sizes) + 1 / (8 * 200)))
    predicted = run.predict(20)
    assert_band(rows_of(predicted)[0], lambda mean: law.cdf(np.log(mean)).mean())
    assert "discrepancy in the means" in predicted.notes[0]
    plain = run.predict(20, discrepancy=False)
    assert_poisson(rows_of(plain)[0], 4)
    assert rows_of(plain, "variance") == rows_of(predicted, "variance")


@pytest.mark.parametrize(
    ("rest", "table", "fitted"),
    [(FILE, PLAIN, []), (BY_COLUMN, BY_DOSE, [5]), (NAMED + FILE, BY_NAME, ["high"])],
)
def test_new_conditions_need_only_the_stored_run(tmp_path, rest, table, fitted):
    run = run_at(tmp_path, problem_in(tmp_path, rest, table))
    (tmp_path / "model.toml").unlink()
    (tmp_path / "table.csv").unlink()
    rows = rows_of(run.predict(2, [{"=new": {"dose": np.int64(10)}}, *fitted]))
    assert (rows[0]["condition"], rows[0]["measured"]) == ("'=new", "")
    assert_poisson(rows[0], 40)
    for row in rows[1:]:
        assert row["measured"] == "25"
        assert_poisson(row, 20)


@pytest.mark.slow
def test_a_new_condition_may_set_anything_that_a_run_file_may(tmp_path):
    model = MODEL.replace("k * dose", "k * dose * light")
    light = "[inputs]\nlight = { time = [0, 9], value = [2, 2] }\n"
    run = run_at(tmp_path, problem_in(tmp_path, light + FILE, PLAIN, model))
    bright = {"light": {"time": [0, 9], "value": [3, 3]}}
    rows = rows_of(run.predict(3, {"a": {"k": "k / 2", "decay": 2}, "b": bright}))
    assert_poisson(rows[0], 4, decay=2)
    assert_poisson(rows[1], 12)


def test_a_run_that_kept_no_tables_reads_its_file_again_and_refuses_a_changed_one(tmp_path):
    run = run_at(tmp_path, replace(problem_in(tmp_path, FILE, PLAIN), stated=""))
    high, path = {"high": {"dose": 10}}, tmp_path / "model.toml"
    expected = run.predict(2, high).to_csv()
    moved = path.rename(tmp_path / "moved.toml")
    assert run.predict(2, high, problem=moved).to_csv() == expected
    path.write_text(moved.read_text().replace("decay = 0.5", "decay = 0.6"))
    with pytest.raises(mfabc.InputError, match="reactions has changed since the run"):
        run.predict(2, high)


def test_a_seed_fixes_the_table_whatever_other_conditions_there_are(tmp_path):
    run = run_at(tmp_path, problem_in(tmp_path, BY_COLUMN, BY_DOSE), k=[3, 4, 5])
    both, alone = run.predict(), run.predict(conditions="dex_nM = 5")
    assert [row["time"] for row in rows_of(both)] == ["1", "4", "2"]
    assert rows_of(both)[2:] == rows_of(alone) != rows_of(run.predict(conditions=5, seed=2))
    frame = pytest.importorskip("pandas") and both.to_dataframe()
    assert list(frame) == both.to_csv().splitlines()[0].split(",")
    assert frame.measured.tolist() == [3.1, 3.3, 7, 6.5, 25, 24]


@pytest.mark.parametrize(("every", "has_band"), [(25, True), (2, False)])
def test_failed_draws_are_counted_and_spare_the_earlier_times(tmp_path, every, has_band):
    problem = problem_in(tmp_path, FILE, PLAIN, BRANCHING, max_events=3000)
    run = run_at(tmp_path, problem, k=np.sort(np.resize([200, *[4] * (every - 1)], 1000)))
    predicted = run.predict([0.1, 50], n=10)
    early, late = rows_of(predicted)
    assert float(early["failed"]) == 0
    assert float(late["failed"]) == pytest.approx(1 / every, abs=0 if has_band else 0.3)
    assert bool(late["median"]) == has_band
    assert "more than 3,000 events" in predicted.warnings[-1]
    if not has_band:
        with pytest.raises(mfabc.MfabcError, match="Nothing can be predicted"):
            run.predict(50, n=10)


def test_doubts_about_a_run_reach_its_predictions(tmp_path, capsys):
    unfinished = mfabc.predict(store_run(tmp_path / "a", stop=500), draws=20)
    assert "unfinished" in unfinished.warnings[0]
    assert "unfinished" in capsys.readouterr().err
    distrusted = mfabc.predict(store_run(tmp_path / "b", warnings=[DISTRUST]), draws=20)
    assert DISTRUST in repr(distrusted)
    with pytest.raises(mfabc.InputError, match="no draws after burn-in"):
        mfabc.predict(store_run(tmp_path / "c", stop=50))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": [-1, 2]}, "times: -1 is before the model starts"),
        ({"times": [np.nan]}, "only finite"),
        ({"times": "soon"}, "times: must be numbers"),
        ({"times": np.array([1], "timedelta64[h]")}, "times: must be numbers"),
        ({"times": np.arange(1e6)}, "too many"),
        ({"conditions": "hihg"}, "did you mean 'high'"),
        ({"conditions": {"dose": 3}}, "must be a condition's name"),
        ({"conditions": {"a": {"doze": 3}}}, "conditions.a.doze: .* did you mean 'dose'"),
        ({"conditions": {"a": {"decay": -1}}}, "conditions.a: .* cannot be negative"),
        ({"conditions": []}, "conditions: give from 1"),
        ({"n": 1}, "n: must be from 2"),
        ({"draws": 2.5}, "draws: must be a whole number"),
    ],
)
def test_bad_arguments_are_named(tmp_path, given, message):
    with pytest.raises(mfabc.InputError, match=message):
        run_at(tmp_path, problem_in(tmp_path, NAMED + FILE, BY_NAME)).predict(**given)
