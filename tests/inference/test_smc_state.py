"""SMC's weights against scipy's densities, and its work in pieces."""

import numpy as np
import pytest
from posterior_harness import example
from scipy.stats import multivariate_normal

from mfabc_hpc.inference.abc.smc import Smc
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.storage.checkpoint import from_arrays, to_arrays


@pytest.fixture(scope="module")
def target():
    problem = example("birth_death", method="abc-smc", draws=300, epsilon=2)
    with open_target(Ranks(), problem) as opened:
        yield opened


def finished(smc, effort):
    while not smc.finished:
        smc.advance(effort)
    return smc


def test_weights_undo_the_mixture_that_the_checkpoint_drew_from(target):
    stored = to_arrays(finished(Smc(target), 10_000).state)
    restored = Smc(target)
    restored.state = from_arrays(restored.state, stored)
    draws, shares = restored.result(), {2.8: 0.08, 1.4: 0.42, 0.7: 0.5}

    offsets = draws.position[:, None] - stored["mixture/centres"]
    covariance = stored["mixture/factor"] @ stored["mixture/factor"].T
    density = sum(
        share * multivariate_normal(cov=scale**2 * covariance).pdf(offsets).mean(axis=1)
        for scale, share in shares.items()
    )
    np.testing.assert_allclose(draws.weight, 1 / density / np.mean(1 / density), rtol=1e-9)


def test_the_size_of_the_pieces_of_work_changes_nothing(target):
    whole, pieces = (finished(Smc(target), effort).result() for effort in (10**6, 333))
    for ours, theirs in zip(pieces, whole, strict=True):
        np.testing.assert_array_equal(ours, theirs)
