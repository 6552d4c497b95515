import shutil
import subprocess
import sys
import tracemalloc

import arviz
import numpy as np
import pytest
import xarray
from results.known_runs import pools_of, store_run

from mfabc_hpc.errors import InputError
from mfabc_hpc.report.export import write_posterior
from mfabc_hpc.results import summary
from mfabc_hpc.results.baselines import choose_baselines, compare
from mfabc_hpc.results.conclusion import summarise_group
from mfabc_hpc.results.pooling import summarise_pooled
from mfabc_hpc.runtime.storage.loading import load_run


def test_analysing_a_run_imports_neither_mpi_nor_numba(tmp_path):
    script = """
import sys
from mfabc_hpc import kl_divergence, load_run, load_sweep, summarise
run = load_run(sys.argv[1])
print(round(summarise(run)["k"].mean), kl_divergence(*[run.posterior()["k"]] * 2))
print(sys.modules.keys() & {"mpi4py", "numba", "llvmlite", "matplotlib"})
"""
    output = subprocess.check_output([sys.executable, "-c", script, store_run(tmp_path)], text=True)
    assert output.split() == ["5", "0.0", "set()"]


def test_mean_and_sd_use_every_draw_of_every_repeat(tmp_path, monkeypatch):
    monkeypatch.setattr(summary, "MAX_DRAWS", 1000)
    folders = [
        store_run(tmp_path / "a", mean=4),
        store_run(tmp_path / "b", mean=6, seed=2, rows=1500, stop=1400),
    ]
    draws = np.hstack([load_run(folder).posterior()["k"] for folder in folders])
    (pool,) = pools_of(*folders)
    pooled = summarise_pooled(pool)["k"]
    assert pool.marginals["k"].draws.size <= 1000
    assert (pooled.mean, pooled.sd) == pytest.approx((draws.mean(), draws.std()))
    assert pooled.r_hat > 1.5


def test_a_slightly_longer_repeat_costs_no_draws(tmp_path):
    (pool,) = pools_of(store_run(tmp_path / "a"), store_run(tmp_path / "b", seed=2, rows=1101))
    assert pool.marginals["k"].draws.shape == (8, 1000)


def test_memory_grows_neither_with_repeats_nor_with_length(tmp_path, monkeypatch):
    monkeypatch.setattr(summary, "MAX_DRAWS", 40_000)
    folders = [store_run(tmp_path / str(seed), seed=seed, rows=10_100) for seed in range(6)]

    def peak(*given):
        tracemalloc.start()
        summarise_group(*pools_of(*given), {})
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    limit = 1.3 * peak(folders[0])
    assert peak(*folders) < limit
    assert peak(store_run(tmp_path / "long", rows=100_100)) < limit


@pytest.mark.parametrize("method", ["abc-rejection", "abc-smc"])
def test_weights_shape_everything_that_is_reported(tmp_path, method):
    weighted = [
        store_run(tmp_path / str(seed), method=method, seed=seed, mean=3, rows=20_000)
        for seed in (1, 2)
    ]
    exact, pool = pools_of(store_run(tmp_path / "exact", method="likelihood", mean=3), *weighted)
    result = summarise_group(pool, {"likelihood": exact})
    rate, density = result.summaries["k"], result.densities["k"]
    assert (rate.mean, rate.sd, rate.q95) == pytest.approx((3, 0.5, 3.822), abs=0.03)
    assert rate.ess == pytest.approx(40_000 * np.sqrt(np.pi) / 10, rel=0.05)
    assert density.heights.max() == pytest.approx(1 / np.sqrt(np.pi / 2), rel=0.12)
    assert result.comparison.divergences["likelihood"]["k"].kl < 0.04
    assert result.findings == []
    assert pool.sample(1000)[:, 0].mean() == pytest.approx(3, abs=0.06)

    write_posterior(tmp_path / "posterior.nc", pool)
    with xarray.open_datatree(tmp_path / "posterior.nc") as tree:
        kept = tree["weighted_posterior"]
        assert float(tree["posterior"]["k"].mean()) == pytest.approx(rate.mean, abs=0.01)
        assert float((kept["k"] * kept["weight"]).sum()) == pytest.approx(rate.mean)


def test_arviz_finds_our_diagnostics_in_the_exported_file(tmp_path):
    (pool,) = pools_of(store_run(tmp_path / "a"), store_run(tmp_path / "b", seed=2, mean=5.1))
    write_posterior(tmp_path / "posterior.nc", pool)
    with arviz.rc_context({"data.load": "eager"}):
        data = arviz.from_netcdf(tmp_path / "posterior.nc")
    assert dict(data.posterior.sizes) == {"chain": 8, "draw": 1000}
    assert data.posterior["x0"].dtype.kind == "i"
    assert data.observed_data["sample_mean"].values.tolist() == [25.2, 29.9, 40.3]
    for name, ours in summarise_pooled(pool).items():
        assert ours.ess == pytest.approx(float(arviz.ess(data)[name]), rel=1e-9)
        assert ours.r_hat == pytest.approx(float(arviz.rhat(data)[name]), rel=1e-9)


@pytest.mark.parametrize(
    ("names", "exported"),
    [
        (("chain", "draw"), {"chain_", "draw_"}),
        (("chain", "chain_"), {"chain__", "chain_"}),
        (("λ", "weight"), {"λ", "weight"}),
        (("_nc4_non_coord_k", "k"), {"_NC4_NON_COORD_k", "k"}),
    ],
)
def test_any_name_is_exported(tmp_path, names, exported):
    (pool,) = pools_of(store_run(tmp_path, names=names, method="abc-smc"))
    write_posterior(tmp_path / "posterior.nc", pool)
    with xarray.open_datatree(tmp_path / "posterior.nc") as tree:
        assert set(tree["posterior"].data_vars) == exported
        assert len(tree["weighted_posterior"].data_vars) == 3


def test_table_has_known_divergences_and_costs(tmp_path):
    folders = [
        store_run(tmp_path / "likelihood", method="likelihood", rows=20_000),
        store_run(tmp_path / "bare", mean_first=False, mean=5.25, rows=20_000, seed=4),
        *(store_run(tmp_path / str(seed), mean=5.5, rows=20_000, seed=seed) for seed in (2, 3)),
    ]
    likelihood, bare, screened = pools_of(*folders)
    chosen = choose_baselines([likelihood.group, bare.group, screened.group])
    assert chosen == {"likelihood": likelihood.group, "bare_abc": bare.group}

    row = compare(screened, {"likelihood": likelihood, "bare_abc": bare})
    far, near = row.divergences["likelihood"]["k"], row.divergences["bare_abc"]["k"]
    assert (far.kl, near.kl) == pytest.approx((1 / 2, 1 / 8), rel=0.06)
    assert 0 < far.sd < 0.04
    assert near.noise_floor == pytest.approx(49 / 40_000, rel=0.6)  # (bins − 1) / draws in a half
    assert row.divergences["bare_abc"]["x0"].kl < 0.002
    assert tuple(vars(row.cost).values()) == pytest.approx((250, 0.3, 400, 0.5, 5))


def test_groups_differ_by_whatever_shapes_the_posterior(tmp_path):
    variants = [
        {"epsilon": 2, "screen_fraction": 0.5},
        {"epsilon": 2},
        {"epsilon": 2, "seed": 2, "steps": 777},
        {"mean_first": False},
        {"method": "likelihood", "likelihood": "as-published"},
        {"method": "likelihood"},
    ]
    pools = pools_of(*(store_run(tmp_path / str(i), **own) for i, own in enumerate(variants)))
    assert [(pool.group.label, len(pool.group.runs)) for pool in pools] == [
        ("Likelihood", 1),
        ("Likelihood as published", 1),
        ("Bare ABC, ε = 0.5", 1),
        ("Mean-first ABC, ε = 2, screen_fraction = 0.5", 1),
        ("Mean-first ABC, ε = 2, screen_fraction = 1", 2),
    ]


def test_refuses_what_are_not_independent_runs_of_one_problem(tmp_path):
    first = store_run(tmp_path / "first")
    with pytest.raises(InputError, match=r"(?s)different problems.*parameters.k: was upper = 10"):
        pools_of(first, store_run(tmp_path / "wider", upper=20, seed=2))
    with pytest.raises(InputError, match="given twice"):
        pools_of(first, first / ".." / "first")
    with pytest.raises(InputError, match="not independent repeats"):
        pools_of(first, shutil.copytree(first, tmp_path / "copy"))
