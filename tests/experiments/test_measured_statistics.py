"""What a table's cells give, on which scale, and what the scores make of it."""

import csv
import json
from dataclasses import replace

import h5py
import jobs
import numpy as np
import pytest
from scipy import stats

from mfabc_hpc.data.distance import distance_of, rough_sd
from mfabc_hpc.data.experiment import Point
from mfabc_hpc.data.measurement import Measurement, X, sample_mean
from mfabc_hpc.data.record import differences, from_record, to_record
from mfabc_hpc.data.statistics import STATISTICS, SummaryStatistic, choose_edges
from mfabc_hpc.errors import InputError
from mfabc_hpc.inference.likelihood.likelihood import Likelihood
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.inference.samplers.search import MomentAnnealing
from mfabc_hpc.model.formula import call
from mfabc_hpc.readers.run_file.problem import make_problem
from mfabc_hpc.runtime.mpi.ranks import Ranks

EVERY = ["mean", "variance", "covariance", "histogram"]
ZEROS = {"time": [1, 2], "mean": [0, 3], "variance": [0, 2], "n": [100, 100], "observe": "A"}


def stated(sampler=None, **data):
    """A is Poisson with mean k·t, and so is B, which has every second molecule of A."""
    reactions = [{"equation": e, "rate": "k / 2"} for e in ("-> A", "-> B", "-> A + B")]
    return make_problem(
        model={"species": {"A": 0, "B": 0}, "reactions": reactions},
        parameters={"k": {"prior": "uniform", "lower": 0, "upper": 20}},
        data={"design": "snapshot"} | data,
        sampler=sampler,
    )


def of_table(folder, header, rows, sampler=None, **data):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    (folder / "cells.csv").write_text("\n".join(lines))
    data = {"observe": {"A": "A", "B": "B"}, "statistics": EVERY} | data
    return stated(sampler, file=folder / "cells.csv", **data)


def cells(n=300, k=6, times=(1, 2), seed=1):
    random = np.random.default_rng(seed)
    parts = [(t, *random.poisson(k * t / 2, 3)) for t in times for _ in range(n)]
    return np.array([(t, a + both, b + both) for t, a, b, both in parts], float)


def of_kind(problem, kind):
    return [each for each in problem.experiment.statistics if each.kind == kind]


def edges_of(values):
    values = np.asarray(values, float)
    point = Point(0.0, "A", len(values))
    return choose_edges(Measurement(point, {}, cells={X: values}, weights=np.ones(len(values))))


def test_a_covariance_takes_the_rows_that_have_both(tmp_path):
    rows = cells(times=[1])
    rows[:20, 1] = rows[20:50, 2] = np.nan
    problem = of_table(tmp_path, "time,A,B", rows)
    (covariance,) = of_kind(problem, "covariance")
    assert covariance.point == Point(1, "A", 250, partner="B")
    assert covariance.measured == pytest.approx(np.cov(rows[50:, 1:].T)[0, 1])
    assert covariance.unit == pytest.approx(rows[50:, 1:].std(axis=0, ddof=1).prod())
    for empirical_cdf in of_kind(problem, "histogram"):
        values = rows[:, 1 + (empirical_cdf.point.observable == "B")]
        assert empirical_cdf.measured == pytest.approx(
            np.mean(values[~np.isnan(values)] <= empirical_cdf.edge)
        )


def test_a_frequency_table_and_shuffled_rows_give_the_same_statistics(tmp_path):
    rows = cells()
    expected = of_table(tmp_path, "time,A,B", rows).experiment
    shuffled = np.random.default_rng(0).permutation(rows)
    assert of_table(tmp_path, "time,A,B", shuffled).experiment == expected
    counted = np.column_stack(np.unique(rows, axis=0, return_counts=True))
    found = of_table(tmp_path, "time,A,B,frequency", counted).experiment
    assert list(map(str, found.statistics)) == list(map(str, expected.statistics))
    assert found.measured == pytest.approx(expected.measured)


@pytest.mark.parametrize("kind", ["covariance", "histogram"])
def test_a_kind_is_refused_by_name_where_it_cannot_serve(tmp_path, kind):
    with pytest.raises(InputError, match=f"the {kind} needs .* a row for each cell"):
        stated(**ZEROS, statistics=["mean", kind])
    problem = of_table(tmp_path, "time,A,B", cells(), statistics=["mean", kind])
    with pytest.raises(InputError, match=f"likelihood cannot describe the {kind}"):
        Likelihood(problem, None)


def test_cells_that_differ_are_refused_where_the_model_has_none(tmp_path):
    rows = cells() - [1, 0, 0]
    problem = of_table(tmp_path, "time,A,B", rows, statistics=["histogram"])
    with pytest.raises(InputError, match="on both sides of"), open_target(Ranks(), problem):
        pass


def test_a_new_kind_is_measured_from_the_cells(tmp_path, monkeypatch):
    monkeypatch.setitem(STATISTICS, "variance", SummaryStatistic(sample_mean(call("^", X, 3))))
    rows = cells(times=[1])
    first, _ = of_kind(of_table(tmp_path, "time,A,B", rows), "variance")
    assert first.measured == pytest.approx(np.mean(rows[:, 1] ** 3))
    with pytest.raises(InputError, match="needs single cells"):
        of_table(tmp_path, "time,A,B", rows, cells_per_sample=2)


def test_edges_lie_between_values_and_give_distinct_shares():
    random = np.random.default_rng(2)
    for _ in range(200):
        n = int(2 * 1000 ** random.random())
        values = random.poisson(10 ** random.uniform(-2, 3), n) * (
            random.random(n) < random.random()
        )
        values = values * random.choice([1, -0.37])
        edges = edges_of(values)
        shares = [0, *(np.mean(values <= edge) for edge in edges), 1]
        assert len(edges) <= 10
        assert (np.diff(shares) > 0).all()
        assert not np.isin(edges, values).any()
    levels = 0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95  # of the 300 cells that do not hold 0
    assert edges_of([0] * 700 + [*range(1, 301)]) == [round(300 * each) + 0.5 for each in levels]


def test_edges_at_the_quantiles_leave_no_bias_on_the_scale_of_shares():
    """A uniform value's edge is its true share. The control puts each edge on a value."""
    random, n = np.random.default_rng(3), 50
    samples = np.sort(random.random((3000, n)))
    measured = np.mean(samples[0][:, None] <= edges_of(samples[0]), axis=0)

    def bias(edges):
        simulated = random.binomial(n, edges) / n
        return 2 * (np.arcsin(simulated**0.5) - np.arcsin(measured**0.5)).mean(axis=0) * n**0.5

    assert abs(bias(np.array([edges_of(sample) for sample in samples]))).max() < 0.1
    assert abs(bias(samples[:, (measured * n).round().astype(int) - 1])).max() > 0.2


def test_a_zero_is_fitted_only_in_a_file_that_asks_for_more_than_the_paper():
    plain, asked = stated(**ZEROS), stated(**ZEROS, statistics=["mean", "variance"])
    assert plain.experiment.measured.tolist() == [3, 2]
    assert "the mean is 0, and is left out of the fit" in plain.notes[0]
    assert "data.zeros" in plain.warnings[0]
    assert asked.experiment.measured.tolist() == [0, 0, 3, 2]
    assert distance_of(asked).is_logarithmic.tolist() == [False, False, True, True]
    one_molecule = distance_of(asked).terms(np.array([0.01, 0.01, 3, 2]))
    assert one_molecule == pytest.approx([0.01, 0.01, 0, 0], rel=0.01)


@pytest.mark.parametrize(
    "data",
    [
        {"mean": [-0.2, 0.1]},
        {"mean": [0.2, 0.1], "observe": {"D": "A - B"}, "statistics": ["mean", "variance"]},
        {"mean": [0.2, 0.1], "observe": {"D": {"distribution": "normal", "mean": "A", "sd": 2}}},
    ],
)
def test_every_mean_of_an_observable_that_can_be_negative_is_signed(data):
    distance = distance_of(stated(**ZEROS | {"variance": [4, 4]} | data))
    simulated = np.array([-0.1, 4, -0.1, 4])
    assert distance.terms(simulated)[2] == pytest.approx(0.01, rel=0.01)
    assert distance.unscaled(distance.scaled(simulated)) == pytest.approx(simulated)


def test_the_likelihood_of_a_negative_mean_is_normal():
    data = {"observe": {"D": "A - B"}, "time": [2], "mean": [-0.3], "variance": [7], "n": [40]}
    (loss,) = Likelihood(stated({"method": "likelihood"}, **data), None).engine.losses([[3.0]])
    expected = stats.norm.logpdf(-0.3, 0, (6 / 40) ** 0.5) + stats.chi2.logpdf(7, 39, scale=6 / 39)
    assert -loss == pytest.approx(expected)


def test_the_likelihood_leaves_out_zeros_that_have_no_spread():
    plain = Likelihood(stated(**ZEROS), None)
    asked = Likelihood(stated(**ZEROS, statistics=["mean", "variance"]), None)
    assert asked.engine.losses([[2.0]]) == plain.engine.losses([[2.0]])
    assert "leaves out the measured zeros" in asked.findings()[0].message


def test_the_record_keeps_pairs_edges_and_scales(tmp_path):
    problem = of_table(tmp_path, "time,A,B", cells())
    assert from_record(json.loads(json.dumps(to_record(problem)))) == problem
    *same, last = problem.experiment.statistics
    changed = replace(problem.experiment, statistics=(*same, replace(last, unit=2.0)))
    assert "unit = 2" in differences(problem, replace(problem, experiment=changed))["data"]


def test_the_compiled_distance_and_its_noise_are_those_that_the_data_foretell(tmp_path):
    problem = of_table(tmp_path, "time,A,B", cells(), {"mean_first": False})
    distance, count = distance_of(problem), 400
    values, keys = np.full((count, 1), 6.0), np.arange(count)
    with open_target(Ranks(), problem) as target:
        simulated = target.objective.statistics(values, keys)
        found = target.objective.evaluate(
            values, keys, np.full(count, np.inf), np.ones(count, bool)
        )
    assert found.loss == pytest.approx(distance.terms(simulated).sum(axis=1))
    scaled = distance.scaled(simulated)
    assert scaled.std(axis=0) == pytest.approx(rough_sd(problem.experiment), rel=0.25)
    assert abs((scaled.mean(axis=0) - distance.scaled_measured) / scaled.std(axis=0)).max() < 4


def test_annealing_on_the_moments_is_not_held_up_by_shares(tmp_path):
    problem = of_table(tmp_path, "time,A,B", cells(), {"epsilon": 0.3})
    with open_target(Ranks(), problem) as target:
        search = MomentAnnealing(target, target.objective.screen, 4)
        while not search.finished:
            search.advance(10)
    assert search.has_succeeded
    assert target.coordinates.values(search.state.starts.position) == pytest.approx(6, rel=0.25)


RUN_FILE = """
[model]
species = { A = 0, B = 0 }
reactions = [
  { equation = "-> A", rate = "k / 2" },
  { equation = "-> B", rate = "k / 2" },
  { equation = "-> A + B", rate = "k / 2" },
]
[parameters]
k = { prior = "uniform", lower = 0, upper = 20 }
[data]
file = "cells.csv"
observe = { A = "A", B = "B * 0.7 - 5" }
design = "snapshot"
statistics = ["mean", "variance", "covariance", "histogram"]
"""


@pytest.mark.slow
@pytest.mark.parametrize("each", [pytest.param(1, marks=pytest.mark.long), 4])
def test_every_kind_gives_the_same_bits_on_any_ranks_and_finds_the_rate(tmp_path, each):
    rows = cells(n=50 * each).reshape(-1, each, 3).mean(axis=1) * [1, 1, 0.7] - [0, 0, 5]
    of_table(tmp_path, "time,A,B", rows)
    (tmp_path / "run.toml").write_text(f"{RUN_FILE}cells_per_sample = {each}")
    options = jobs.sampler(steps=300, chains=4, epsilon=1.2)
    for ranks in (1, 3):
        out = "--out", tmp_path / str(ranks), "--team-size", ranks
        jobs.completed("run", tmp_path / "run.toml", *out, *options, ranks=ranks)
    jobs.assert_same_chains(tmp_path / "1", tmp_path / "3")
    k = json.loads((tmp_path / "1" / "summary.json").read_text())["parameters"]["k"]
    assert abs(k["mean"] - 6) < 2 * k["sd"] < 2


@pytest.mark.slow
def test_a_reduction_shows_pairs_and_edges(tmp_path):
    problem = of_table(tmp_path, "time,A,B", cells(n=50))
    (tmp_path / "run.toml").write_text(RUN_FILE.replace("B * 0.7 - 5", "B"))
    options, out = jobs.sampler(steps=300, chains=4, epsilon=1.2), tmp_path / "out"
    jobs.completed("run", tmp_path / "run.toml", "--out", out, *options)
    jobs.completed("reduce", out, "--out", out)
    with (out / "predictive_check.csv").open() as file:
        rows = [(row["moment"], row["partner"], row["edge"]) for row in csv.DictReader(file)]
    statistics = problem.experiment.statistics
    assert rows == [(each.kind, each.point.partner, str(each.edge or "")) for each in statistics]
    with h5py.File(out / "posterior.nc") as file:
        observed = {name: values[:] for name, values in file["observed_data"].items()}
    for kind in EVERY:
        values = observed[f"sample_{kind}"]
        assert values[~np.isnan(values)].tolist() == [s.measured for s in of_kind(problem, kind)]
    figures = {path.stem for path in out.glob("figures/*.png")}
    assert {"trajectories_covariance", "predictive_check_histogram"} < figures
