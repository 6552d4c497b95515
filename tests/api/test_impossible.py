"""Draws at which the model is undefined, points that it cannot give, and gross misfits."""

import re

import pytest
from scipy import stats

import mfabc_hpc as mfabc
from mfabc_hpc.inference.preparation import open_target, read_problem
from mfabc_hpc.runtime.mpi.ranks import Ranks

DEATH = {"equation": "X ->", "rate": "g"}
DECAY = {"time": [0, 1, 2], "mean": [20.1, 12.2, 7.3], "variance": [0.3, 4.9, 4.5], "n": 100}
NORMAL = {"prior": "normal", "mean": 0.5, "sd": 0.5}


def decay(prior=NORMAL, reaction=DEATH, method="likelihood", **data):
    problem = mfabc.make_problem(
        model={"species": {"X": 20}, "reactions": [reaction]},
        parameters={"g": prior},
        data=DECAY | data,
        sampler={"method": method, "epsilon": 0.5, "steps": 500, "chains": 4, "draws": 100}
        | {"mean_first": reaction is DEATH},
    )
    return read_problem(Ranks(), problem, ())


@pytest.mark.parametrize("method", ["likelihood", "abc-mcmc", "abc-smc", "abc-rejection"])
def test_a_negative_rate_has_no_weight(tmp_path, method):
    run = mfabc.run(decay(method=method), tmp_path, quiet=True)
    assert run.posterior()["g"].mean() == pytest.approx(0.5, abs=0.1)
    assert run.summary["warnings"][0].startswith("Left out of the fit: X at time 0 has the var")
    assert "predictive-misfit" not in [each.code for each in run.findings]
    (share,) = re.findall(r"About ([\d.]+)% of the prior", " ".join(run.problem.notes))
    assert float(share) / 100 == pytest.approx(stats.norm.cdf(-1), abs=0.012)
    if method == "abc-rejection":
        counts = run.summary["proposals"]
        assert counts["prior_rejected"] / counts["total"] == pytest.approx(0.16, abs=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["30 * g * X / (15 + X)", "g * X + X / 1000"])
def test_a_negative_value_inside_a_propensity_has_no_weight(tmp_path, law):
    problem = decay(reaction={"equation": "X ->", "propensity": law}, method="abc-rejection")
    run = mfabc.run(problem, tmp_path, quiet=True)
    assert run.posterior()["g"].min() > 0
    assert run.summary["proposals"]["prior_rejected"] > 0


def test_a_prior_that_is_nearly_all_invalid_is_refused():
    with pytest.raises(mfabc.InputError, match=r"nearly all of the prior: the rate of .* is -"):
        decay(NORMAL | {"mean": -5})


@pytest.mark.parametrize(
    "data",
    [
        {"variance": [4, 4.9, 4.5]},
        {"mean": [35, 12.2, 7.3]},
        {"time": [0], "mean": [20.1], "variance": [0.3]},
    ],
)
def test_a_start_that_is_far_from_the_model_is_still_refused(data):
    with (
        pytest.raises(mfabc.InputError, match=r"X at time 0 .* the same in every cell"),
        open_target(Ranks(), decay(**data)),
    ):
        pass


def test_the_likelihood_leaves_out_a_mean_that_has_no_variance():
    with open_target(Ranks(), decay(variance=[0, 4.9, 4.5])) as target:
        assert "X at time 0 needs a variance" in target.objective.findings()[0].message


@pytest.mark.parametrize("method", ["likelihood", "abc-smc"])
def test_a_run_warns_of_a_gross_misfit(tmp_path, method):
    run = mfabc.run(decay(method=method, mean=[20, 9, 9.5]), tmp_path, quiet=True)
    assert sum("The model is far from these data" in warning for warning in run.warnings) == 1
