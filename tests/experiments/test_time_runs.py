"""Fitting a model with an input: every method, any ranks, and a resume."""

import json

import jobs
import numpy as np
import pytest
from time_models import master_moments, run_file

import mfabc_hpc
from mfabc_hpc.data.methods import METHODS, method_named
from mfabc_hpc.errors import InputError

pytestmark = pytest.mark.slow
TIMES, KNOTS, LEVELS = [1, 3, 5, 8], [0, 2, 4, 8], [0, 3, 1, 0.5]


@pytest.fixture
def path(tmp_path):
    """The data are the exact moments at k = 10."""
    mean, variance, _ = master_moments(
        lambda t, x: 10 * np.interp(t, KNOTS, LEVELS), lambda t, x: np.exp(-t / 5), TIMES, KNOTS
    )
    rest = (
        "[parameters]\nk = { prior = 'log-uniform', lower = 2, upper = 50 }\n"
        f"[inputs]\nu = {{ time = {KNOTS}, value = {LEVELS} }}\n"
        f"[data]\ntime = {TIMES}\nmean = {mean.tolist()}\nvariance = {variance.tolist()}\nn = 100\n"
        "[sampler]\nsteps = 600\nchains = 4\ndraws = 200\nepsilon = 0.1"
    )
    return run_file(tmp_path, "k * u", "exp(-time / 5)", rest)


@pytest.mark.parametrize("method", [name for name in METHODS if not method_named(name).fits_cells])
def test_every_method_for_moments_finds_the_rate(path, method):
    problem = mfabc_hpc.load_problem(path, [f"sampler.method={method}"])
    found = mfabc_hpc.run(problem, path.parent / "run", quiet=True).summary["parameters"]["k"]
    assert abs(found["mean"] - 10) < found["sd"] < 1.5


def test_ranks_give_the_same_bits_and_a_changed_table_is_not_resumed(path):
    folders = [path.parent / name for name in ("one", "three")]
    for ranks, folder in zip((1, 3), folders, strict=True):
        jobs.completed("run", path, "--out", folder, "--team-size", ranks, ranks=ranks)
    jobs.assert_same_chains(*folders)
    assert json.loads((folders[1] / "summary.json").read_text())["proposals"]["screened_out"] > 0
    changed = mfabc_hpc.load_problem(path, ["inputs.u.value=[0, 3, 2, 0.5]"])
    with pytest.raises(InputError, match=r"inputs\.u"):
        mfabc_hpc.run(changed, folders[0], resume=True, quiet=True)
