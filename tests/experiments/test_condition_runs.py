"""Fitting conditions together: every method, any ranks, a resume, and the report."""

import csv

import h5netcdf
import jobs
import pytest
from dose_series import FILE, MODEL, poisson_mean, write

import mfabc_hpc
from mfabc_hpc.data.methods import METHODS, method_named
from mfabc_hpc.errors import InputError

pytestmark = pytest.mark.slow
ODD = "=$x_$ <b>"
STATED = f"""
own = {{ prior = "log-uniform", lower = 0.2, upper = 5 }}
[conditions]
low = {{}}
'{ODD}' = {{ dose = 5, decay = "own" }}
{FILE}design = "snapshot"
[sampler]
steps = 800
chains = 4
draws = 200
epsilon = 0.3
"""


@pytest.fixture
def path(tmp_path):
    """The data are the exact moments at k = 4 and own = 1.5."""
    rows = [
        f"{name},{time},{mean},{mean},200\n"
        for name, birth, decay in (("low", 4, 0.5), (ODD, 20, 1.5))
        for time in (0.5, 2, 5)
        for mean in [poisson_mean(birth, decay, time)]
    ]
    return write(tmp_path, STATED, "condition,time,mean,variance,n\n" + "".join(rows))


@pytest.mark.parametrize("method", [name for name in METHODS if not method_named(name).fits_cells])
def test_every_method_for_moments_finds_the_shared_value_and_the_conditions_own(path, method):
    problem = mfabc_hpc.load_problem(path, [f"sampler.method={method}"])
    found = mfabc_hpc.run(problem, path.parent / "run", quiet=True).summary["parameters"]
    for name, truth in ("k", 4), ("own", 1.5):
        assert abs(found[name]["mean"] - truth) < found[name]["sd"] < 0.25 * truth


def test_ranks_give_the_same_bits_and_a_changed_condition_is_not_resumed(path):
    folders = [path.parent / name for name in ("one", "three")]
    for ranks, folder in zip((1, 3), folders, strict=True):
        jobs.completed("run", path, "--out", folder, "--team-size", ranks, ranks=ranks)
    jobs.assert_same_chains(*folders)
    changed = mfabc_hpc.load_problem(path, ["conditions.low.dose=2"])
    with pytest.raises(InputError, match=r"conditions: .*dose = 2"):
        mfabc_hpc.run(changed, folders[0], resume=True, quiet=True)


def test_the_reduction_names_each_condition_as_text(path):
    mfabc_hpc.run(path, path.parent / "run", quiet=True)
    out = mfabc_hpc.reduce([path.parent / "run"]).out
    rows = list(csv.reader((out / "predictive_check.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["condition", *["low"] * 6, *[f"'{ODD}"] * 6]
    with h5netcdf.File(out / "posterior.nc", decode_vlen_strings=True) as file:
        assert list(file["observed_data"]["condition"]) == ["low"] * 3 + [ODD] * 3
    page = (out / "report.html").read_text()
    assert "=$x_$ &lt;b&gt;" in page
    assert ODD not in page


@pytest.mark.parametrize("method", ["abc-mcmc", "likelihood"])
def test_a_fault_names_its_condition(path, method):
    path.write_text(MODEL + STATED.replace("dose = 5", "dose = '-k'"))
    problem = mfabc_hpc.load_problem(path, [f"sampler.method={method}"])
    with pytest.raises(InputError, match=r"'birth' is -.*under the condition '=\$x_\$ <b>', at k"):
        mfabc_hpc.run(problem, path.parent / "run", quiet=True)
