"""SMC's weights against scipy's densities, and checkpoints in their shorter form."""

import numpy as np
import pytest
from posterior_harness import example
from scipy.stats import multivariate_normal

from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.samplers.smc import Smc
from mfabc_hpc.workflows.targets import open_target

EPSILON = 2


@pytest.fixture(scope="module")
def target():
    with open_target(Ranks(), example("birth_death", method="abc-smc", draws=300)) as opened:
        yield opened


def finished(population, effort):
    while not population.finished:
        population.advance(effort)
    return population


@pytest.mark.parametrize("has_shares", [True, False])
def test_weights_undo_the_mixture_that_the_checkpoint_drew_from(target, has_shares):
    state = finished(Smc(target, EPSILON), 10_000).state()
    shares = {2.8: 0.08, 1.4: 0.42, 0.7: 0.5}
    if not has_shares:
        del state["shares"]
        state["counters"], shares = state["counters"][:2], {1.4: 0.5, 0.7: 0.5}
    restored = Smc(target, EPSILON)
    restored.restore(state)

    offsets = restored.draws.position[:, None] - state["centres"]
    covariance = state["factor"] @ state["factor"].T
    density = sum(
        share * multivariate_normal(cov=scale**2 * covariance).pdf(offsets).mean(axis=1)
        for scale, share in shares.items()
    )
    np.testing.assert_allclose(restored.weights(), 1 / density / np.mean(1 / density), rtol=1e-9)


def test_the_size_of_the_pieces_of_work_changes_nothing(target):
    whole, pieces = (finished(Smc(target, EPSILON), effort).draws for effort in (10**6, 333))
    for ours, theirs in zip(pieces, whole, strict=True):
        np.testing.assert_array_equal(ours, theirs)
