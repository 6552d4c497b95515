"""Values that were measured for each cell, from the table to both engines."""

import re

import numpy as np
import pytest
from scipy import stats

from mfabc_hpc import InputError, make_problem, simulate
from mfabc_hpc.data.record import differences, from_record, to_record
from mfabc_hpc.engines.batch import KEY, PARAMETERS, keep_all
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.inference.likelihood.likelihood import Likelihood
from mfabc_hpc.inference.synthetic.batches import BatchStatistics
from mfabc_hpc.results.mock_data import MockData
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks

RATE = 40.0
CAPTURED = {"X": {"distribution": "binomial", "n": "X", "p": "v"}}
ITSELF = {"X": "v + 0 * X", "Y": "2 * v"}  # so that a sample shows which cells it has


def stated(table, observe=CAPTURED, rates=("k", 1), data=None, **tables):
    reactions = [{"equation": "-> X", "rate": rates[0]}, {"equation": "X ->", "rate": rates[1]}]
    source = {"table": table} if isinstance(table, dict) else {"file": str(table)}
    return make_problem(
        model={"species": {"X": 0}, "reactions": reactions, "steady_state": True},
        parameters={"k": {"prior": "uniform", "lower": 1, "upper": 99, "reference": RATE}},
        cells={"v": {"column": "size"}} | tables.pop("cells", {}),
        data=source | {"observe": observe, "design": "snapshot"} | (data or {}),
        **tables,
    )


def two_samples(low=0.05, n=60):
    """The cells of the second time have larger values."""
    random = np.random.default_rng(1)
    size = np.concatenate([np.geomspace(low, 0.4, n), random.uniform(0.3, 1, n)])
    return {"time": np.repeat([0, 1], n), "X": random.poisson(RATE * size), "size": size}


def with_gaps():
    """Two replicates of tracked cells, whose values are missing here and there."""
    random = np.random.default_rng(2)
    replicate, time, cell = np.indices((2, 3, 40)).reshape(3, -1)
    size = (random.uniform(1, 2, (2, 40)) * [[1], [3]])[replicate, cell]
    table = {"replicate": replicate, "time": time, "cell": cell, "size": size}
    table |= {"X": np.where(random.random(240) < 0.3, np.nan, size)}
    table |= {"Y": np.where(random.random(240) < 0.3, np.nan, 2 * size)}
    is_kept = random.random(240) < 0.9
    return {title: column[is_kept] for title, column in table.items()}


def simulated(problem, experiment=None, count=1):
    planned = plan(problem.network, problem.names, experiment or problem.experiment)
    engine = SharedEnsembles(Ranks(), *planned, 10**6, capacity=count)
    engine.batch.proposals[:, PARAMETERS] = RATE
    engine.batch.proposals.view(np.int64)[:, KEY] = np.arange(count) * 7919
    engine.evaluate(count)
    return engine.batch.statistics


def solved(problem, with_variances=True):
    planned = plan(problem.network, problem.names, problem.experiment)
    engine = moment_engine(*planned, keep_all, with_variances)
    return next(engine.in_batches(np.array([[RATE]])))[2][0]


@pytest.mark.parametrize("design", ["tracked", "snapshot"])
def test_every_sample_has_exactly_its_own_cells(design):
    data = {"design": design, "statistics": ["mean", "variance", "covariance"]}
    problem = stated(with_gaps(), ITSELF, data=data)
    np.testing.assert_allclose(simulated(problem)[0], problem.experiment.measured, rtol=1e-9)
    np.testing.assert_allclose(solved(problem), problem.experiment.measured, rtol=1e-6)


def test_replicates_that_are_fitted_apart_have_their_own_cells():
    sampler = {"method": "synthetic-likelihood", "discrepancy": "auto"}
    problem = stated(with_gaps(), ITSELF, data={"design": "tracked"}, sampler=sampler)
    experiment = BatchStatistics(problem).experiment
    assert len(experiment.conditions) == 2
    np.testing.assert_allclose(simulated(problem, experiment)[0], experiment.measured, rtol=1e-9)


@pytest.mark.parametrize(
    ("low", "tables", "mean_of", "extra"),
    [
        (0.05, {}, lambda v: RATE * v, 0),
        (0.002, {"observe": "X", "rates": ("k", "1 / sqrt(v)")}, lambda v: RATE * v**0.5, 0),
        (
            0.05,
            {
                "observe": "X",
                "rates": ("k * own", 1),
                "cells": {"own": {"distribution": "gamma", "mean": "v", "cv": 0.2}},
            },
            lambda v: RATE * v,
            0.04,
        ),
    ],
    ids=["capture", "a wide range in a rate", "the mean of a drawn value"],
)
def test_both_engines_give_the_moments_given_the_values(low, tables, mean_of, extra):
    table = two_samples(low)
    problem, means = stated(table, **tables), mean_of(table["size"]).reshape(2, -1)
    within = (means + extra * means**2).mean(axis=1)
    exact = np.column_stack([means.mean(axis=1), within + means.var(axis=1, ddof=1)]).ravel()
    np.testing.assert_allclose(solved(problem), exact, rtol=1e-4)
    np.testing.assert_allclose(solved(problem, False)[::2], exact[::2], rtol=1e-3)
    found = simulated(problem, count=2000)
    assert (abs(found.mean(axis=0) - exact) < 4.5 * found.std(axis=0) / 2000**0.5).all()
    # Had each experiment drawn its values afresh, its mean would vary by the whole variance.
    np.testing.assert_allclose(found[:, ::2].var(axis=0) * 60, within, rtol=0.14)
    assert (exact[1::2] > 1.5 * within).all()


def test_the_likelihood_leaves_out_of_the_noise_what_the_values_explain():
    table = two_samples()
    problem = stated(table, sampler={"method": "likelihood"})
    means, counts = (RATE * table["size"]).reshape(2, -1), table["X"].reshape(2, -1)
    within, between = means.mean(axis=1), means.var(axis=1, ddof=1)
    shape = 59 * (within + between) ** 2 / (2 * within**2 + 4 * within * between)
    exact = stats.norm.logpdf(counts.mean(axis=1), within, (within / 60) ** 0.5).sum()
    exact += stats.gamma.logpdf(
        counts.var(axis=1, ddof=1), shape, 0, (within + between) / shape
    ).sum()
    loss = Likelihood(problem, None).engine.losses(np.array([[RATE]]))
    assert -loss[0] == pytest.approx(exact, abs=1e-4)


def test_other_times_and_sizes_take_cells_that_stand_for_the_tables():
    table = two_samples()
    problem, size = stated(table, {"X": "v + 0 * X"}), table["size"]
    stored = from_record(to_record(problem))
    for source in (problem, stored):
        found = simulate(source, [1, 5], 120, cells=True, quiet=True).cells[..., 0]
        np.testing.assert_array_equal(np.sort(found), np.sort([np.tile(size[60:], 2), size]))
    few = simulate(problem, [5], 20, overrides={"seed": 2}, quiet=True).mean[0, 0]
    assert few == pytest.approx(size.mean(), abs=size.std() / 20**0.5 / 2)


def test_mock_data_keep_the_values_that_they_were_simulated_with():
    sampler = {"method": "synthetic-likelihood", "discrepancy": 1e-9}
    problem = stated(with_gaps(), ITSELF, data={"design": "tracked"}, sampler=sampler)
    _, mock = MockData(problem).draw(np.random.default_rng(1))
    for snapshot in mock.experiment.snapshots:
        x, size = snapshot.cells.values["X"], snapshot.cells.columns["size"]
        assert np.nanstd(x / size) < 1e-9  # a batch has one gain
        assert ((size > 2.5) == (snapshot.replicate == "1")).all()


def test_changed_values_are_noticed_but_the_order_of_rows_is_not():
    table = two_samples()
    problem = stated(table)
    backwards = stated({title: column[::-1] for title, column in table.items()})
    assert not differences(problem, backwards)
    np.testing.assert_array_equal(simulated(problem), simulated(backwards))
    swapped = stated(table | {"size": table["size"][::-1]})
    assert "at time 0 are not those" in differences(problem, swapped)["data"]
    assert not differences(problem, from_record(to_record(problem)))


@pytest.mark.parametrize(
    ("last_row", "tables", "message"),
    [
        ("1,2,4,", {}, "cells.csv, row 5: 'size' has no value"),
        ("1,2,4,big", {}, "cells.csv, row 5, column 'size'"),
        ("1,2,4,1.5", {}, "cells.csv, row 5: v = 1.5 is impossible, since data.observe.X.p"),
        ("1,2,4,-1", {"observe": "X", "rates": ("k * v", 1)}, "row 5: v = -1 is impossible"),
        ("1,2,4,0", {"observe": "X", "rates": ("k / v", 1)}, "row 5: v = 0 is impossible"),
        ("1,2,4,0.2", {"cells": {"v": {"column": "X"}}}, "'X' as its column of the value"),
        ("1,2,4,0.9", {"data": {"design": "tracked"}}, "rows 3, 5: 'size' changes from 0.2 to 0.9"),
        ("1,3,4,0.9", {"data": {"cells_per_sample": 2}}, "together with data.cells_per_sample"),
        ("1,2,4,0.2", {"cells": {"v": {"column": "sise"}}}, "no column 'sise'; did you mean"),
        ("1,2,4,0.2", {"cells": {"v": {"column": "size", "cv": 1}}}, "cells.v.cv: cannot be"),
        ("1,2,4,0.2", {"cells": {"v": {}}}, "cells.v.distribution: is missing"),
    ],
)
def test_bad_values_are_refused_with_their_rows(tmp_path, last_row, tables, message):
    path = tmp_path / "cells.csv"
    path.write_text(f"time,cell,X,size\n0,1,3,0.1\n0,2,5,0.2\n1,1,2,0.1\n{last_row}\n")
    with pytest.raises(InputError, match=re.escape(message)):
        stated(path, **tables)


def test_a_table_of_moments_is_refused():
    table = {"time": [0, 1], "mean": [3, 4], "variance": [3, 4], "n": [9, 9], "size": [0.1, 0.2]}
    with pytest.raises(InputError, match="needs a row for each cell"):
        stated(table)
