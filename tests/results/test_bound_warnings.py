"""A run whose prior cuts its posterior off says so, with no report."""

import numpy as np
from api.made_up_runs import PLAIN, problem_in, run_at
from experiments.dose_series import FILE

from mfabc_hpc.results.prior_check import prior_findings


def bound_warnings(run):
    return [each.message for each in prior_findings(run.problem, run.posterior())]


def test_only_draws_that_a_bound_cuts_off_are_warned_of(tmp_path):
    problem = problem_in(tmp_path, FILE, PLAIN)
    upper, spread = problem.parameters[0].upper, np.random.default_rng(1).normal(0, 0.01, 1000)
    assert bound_warnings(run_at(tmp_path, problem, upper * (0.5 + spread))) == []
    (warning,) = bound_warnings(run_at(tmp_path, problem, upper * (1 - abs(spread))))
    assert "k presses on its prior's upper bound" in warning
