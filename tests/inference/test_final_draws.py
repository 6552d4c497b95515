"""The final draws where the particles have missed much of the density."""

import numpy as np
import pytest

from mfabc_hpc.inference.samplers.importance import final_draws
from mfabc_hpc.inference.samplers.tempering import Path


def test_particles_that_are_far_too_narrow_still_give_the_density_and_distinct_draws():
    random, size = np.random.default_rng(4), 4

    def normal(positions):
        return -np.square(positions).sum(axis=1) / 2

    path = Path(normal, normal, np.ones(size), np.full(size, 1e-6))
    particles = 0.3 * random.standard_normal((1000, size))
    draws = final_draws(path, particles, path.clusters(particles), 2000, random)

    assert 1 / draws.integral_variance < 1000 < draws.effective
    assert len(np.unique(draws.positions[:, 0])) > 1900
    assert draws.positions.std(axis=0) == pytest.approx(1, abs=4 / np.sqrt(2 * draws.effective))
    error = 4 * np.sqrt(draws.integral_variance)
    assert draws.log_integral == pytest.approx(size / 2 * np.log(2 * np.pi), abs=error)
